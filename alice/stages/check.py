"""The checking stage: before she says anything of the key, Alice weighs the defects of both sites' data."""

import math

from keymend.common.entropy import binary_entropy
from keymend.common.errors import TooShort
from keymend.common.session.attempt import Attempt
from keymend.common.session.findings import read_defect, tell_defect
from keymend.common.session.forecast import forecast_for
from keymend.common.session.key_length import hashed_bits
from keymend.common.session.session import AliceTurn, Steps
from keymend.common.wire.transcript import Role

# On a short block of n bits, `ldpc` discloses about so many times the root of n beyond the Shannon limit.
_SHORT_BLOCK_EXCESS = 3


def check(attempt: Attempt, turn: AliceTurn) -> Steps:
    """Hears Bob's defect and tells Alice's. It fails a block that is unsound, or too short for a key."""
    if not attempt.block.is_checked:
        return
    account, prepared = attempt.account, attempt.prepared
    with_bobs = attempt.findings.adding(Role.BOB, read_defect(turn.heard), account)
    yield tell_defect(with_bobs, prepared.defect, account, turn.reply)
    attempt.findings.judge(account)
    if prepared.objection:
        raise prepared.objection
    account.charge(feedback=prepared.closing_feedback_bits)
    if not prepared.soft:  # Without a QBER, only the first answer will show what correction costs.
        _require_hope(attempt)


def _require_hope(attempt: Attempt) -> None:
    """Ends a block that correction would leave no key, while it can still be joined to others."""
    # The key basis may be far cleaner than the test basis, so the lowest of what is known is taken.
    known, size = [forecast_for(attempt).qber, attempt.measured.test_qber], attempt.prepared.key.size
    qber = min((each for each in known if each is not None), default=0)
    hashed_bits(attempt)
    try:
        hashed_bits(attempt, math.floor(size * binary_entropy(qber) + _SHORT_BLOCK_EXCESS * size**0.5))
    except TooShort as error:
        at = f", at a QBER of {qber:.1%}; if its key's is lower, give that as qber_hint" * bool(qber)
        raise TooShort(f"{error.problem}, once it is corrected{at}") from None
