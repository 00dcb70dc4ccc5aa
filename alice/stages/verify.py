"""The verifying stage: Bob's Done says that his key has Alice's key hash. His counts must equal hers."""

from keymend.alice.methods import Method
from keymend.common.errors import expect
from keymend.common.leakage.disclosed import MAX_EARLIER_BITS
from keymend.common.session.attempt import Attempt
from keymend.common.session.forecast import record_qber
from keymend.common.session.records import Verified
from keymend.common.session.session import Steps
from keymend.v1 import peer_pb2 as wire


def verify(attempt: Attempt, done: wire.Done, method: Method, discards: bytes) -> Steps:
    """Checks Bob's counts, and lets the link's memory learn from the block."""
    account, prepared, errors = attempt.account, attempt.prepared, done.corrected_errors
    expect(errors <= prepared.key.size, "Bob corrected more bits than there are")
    expect(done.disclosed_elsewhere_bits < MAX_EARLIER_BITS, "the leak under other ids is out of range")
    account.elsewhere_bits = max(account.elsewhere_bits, done.disclosed_elsewhere_bits)
    counts = f"Alice counts {account.leaked_bits} leaked bits, Bob {done.leaked_bits}"
    expect(done.leaked_bits == account.leaked_bits, counts)
    account.limits.check_qber(errors / prepared.key.size, "correction found a QBER of")
    method.learn(done)
    if not prepared.soft:
        record_qber(attempt.context.memory, errors, prepared.key.size)
    yield from attempt.block.data.conclude_at_alice(attempt, done)
    yield Verified(
        prepared.key, errors, prepared.commitment.corrections if prepared.commitment else b"", discards
    )
