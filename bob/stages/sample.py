"""The sampling stage: Bob shows the bits that Alice calls for, if any, and drops them from his key."""

from keymend.common.errors import expect
from keymend.common.session.attempt import Attempt
from keymend.common.session.sampling import count_sample_errors, split_off_sample
from keymend.common.session.session import SEND, BobTurn, Steps
from keymend.common.wire.fields import bits_message


def sample(attempt: Attempt, turn: BobTurn) -> Steps:
    """Sends Bob's bits of the public sample, and hears how many of them differ from Alice's."""
    size, prepared = turn.heard.sample_bits, attempt.prepared
    expect(size <= prepared.key.size // 2, "the sample is over half the block")
    expect(not (size and prepared.soft), "only bits are sampled")
    expect(not (size and attempt.block.protocol), "there is no sample under a protocol")
    expect(attempt.agreement.options.sample_bits in (None, size), "the sample is not of the size agreed")
    attempt.account.charge(sampled=size)
    if size:
        own, rest = split_off_sample(attempt)
        yield rest
        bits_message(own, turn.reply.sample)
        yield SEND
    yield from count_sample_errors(attempt.account, turn.heard.sample_errors)
