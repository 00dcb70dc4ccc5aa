"""The sampling stage: if a node asks for it, or the method needs it, some bits are compared and dropped."""

import math

from keymend.common.leakage.disclosed import Disclosed
from keymend.common.session.attempt import Attempt
from keymend.common.session.forecast import forecast_for
from keymend.common.session.sampling import count_sample_errors, split_off_sample
from keymend.common.session.session import SEND, AliceTurn, Steps
from keymend.common.wire.fields import read_bits


def sample(attempt: Attempt, turn: AliceTurn) -> Steps:
    """Calls for Bob's bits of the public sample, and tells him how many of them differ from Alice's."""
    account = attempt.account
    if not (size := _sample_bits(attempt)):
        return
    turn.reply.sample_bits = size
    # The sample is charged before Bob sends it, so that one that is lost on the way is still in the ledger.
    account.charge(sampled=size)
    # Alice will say how many errors it had. If an impostor made the sample up, that tells him of her bits.
    account.at_risk = Disclosed(told_bits=size.bit_length())
    yield SEND
    own, rest = split_off_sample(attempt)
    yield rest
    errors = (read_bits(turn.heard.sample, size, "sample") ^ own).count()
    account.limits.check_qber((errors - 3 * math.sqrt(errors)) / size, "the sample shows a QBER above")
    yield from count_sample_errors(account, errors)
    turn.reply.sample_errors = errors


def _sample_bits(attempt: Attempt) -> int:
    wanted, size = attempt.agreement.options.sample_bits, attempt.prepared.key.size
    if attempt.prepared.soft:  # Such a block has no QBER to estimate.
        return 0
    if wanted is not None:
        return wanted
    blind = attempt.block.method.needs_estimate and forecast_for(attempt).qber is None
    return min(size // 16, 6 * math.isqrt(size)) if blind else 0
