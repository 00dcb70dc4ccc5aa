"""The verifying stage: Bob tells Alice that the keys are equal, with his counts for her to check."""

from keymend.bob.stages.correct import Correction
from keymend.common import _native
from keymend.common.session.attempt import Attempt
from keymend.common.session.records import Verified
from keymend.common.session.session import Steps
from keymend.v1 import peer_pb2 as wire


def verify(attempt: Attempt, done: wire.Done, correction: Correction) -> Steps:
    """Fills in Bob's Done, and lets the link's memory learn from the block."""
    account, data, errors = attempt.account, attempt.block.data, correction.errors
    done.corrected_errors = errors.count()
    account.limits.check_qber(done.corrected_errors / errors.size, "correction found a QBER of")
    done.leaked_bits, done.disclosed_elsewhere_bits = account.leaked_bits, account.elsewhere_bits
    correction.method.learn(errors, done)
    corrections = data.seal(_native.shrink_mask(errors.data), attempt.context.random)
    yield from data.conclude_at_bob(attempt, errors, done)
    yield Verified(correction.key, done.corrected_errors, corrections, correction.discards)
