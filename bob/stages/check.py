"""The checking stage: before anything is said of the key, Bob weighs the defects of both sites' data."""

from keymend.common.session.attempt import Attempt
from keymend.common.session.findings import read_defect
from keymend.common.session.key_length import hashed_bits
from keymend.common.session.session import BobTurn, Steps
from keymend.common.wire.transcript import Role


def check(attempt: Attempt, turn: BobTurn) -> Steps:
    """Hears Alice's defect, and fails a block that is unsound. Bob's own was told as he prepared it."""
    if not attempt.block.is_checked:
        return
    yield attempt.findings.adding(Role.ALICE, read_defect(turn.heard), attempt.account)
    attempt.findings.judge(attempt.account)
    if attempt.prepared.objection:
        raise attempt.prepared.objection
    attempt.account.charge(feedback=attempt.prepared.closing_feedback_bits)
    if attempt.measured.estimate:
        hashed_bits(attempt)  # This fails the block if the estimate leaves no key.
