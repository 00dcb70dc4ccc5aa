"""Prepare: Bob shows the sample that Alice asks for, if any, and drops it from his key."""

from keymend.common.errors import expect
from keymend.common.session.session import BobStage
from keymend.common.wire.fields import bits_message
from keymend.v1 import peer_pb2 as wire


class Prepare(BobStage):
    def step(self, message: wire.AliceMessage, reply: wire.BobMessage) -> bool:
        attempt, size = self.attempt, message.sample_bits
        if not attempt.account.sampled_bits:
            expect(size <= attempt.key.size // 2, "the sample is over half the block")
            expect(not size or attempt.llrs is None, "only bits are sampled")
            expect(not size or not attempt.block.protocol, "there is no sample under a protocol")
            expect(attempt.options.sample_bits in (None, size), "the sample is not of the size agreed")
            attempt.account.charge(sampled=size)
        if size:
            reply.sample.CopyFrom(bits_message(attempt.take_sample()))
        else:
            attempt.charge_sample_errors(message.sample_errors)
        return not size
