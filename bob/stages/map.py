"""Map: Alice's message turns Bob's samples into LLRs for her bits. Or his node has given him some."""

from keymend.common.bits import BitString
from keymend.common.cv.mapping import heard, message_bytes, standardised
from keymend.common.cv.numbers import QUANTISED_BITS, Llrs, Quadratures
from keymend.common.errors import expect
from keymend.common.session.session import BobStage
from keymend.v1 import peer_pb2 as wire


class Map(BobStage):
    def step(self, message: wire.AliceMessage, reply: wire.BobMessage) -> bool:
        attempt, held, mapping = self.attempt, self.attempt.block.bits, message.mapping
        due = message_bytes(held.size) * attempt.block.has_samples
        expect(len(mapping) == due, f"expected {due} bytes of mapping, got {len(mapping)}")
        if isinstance(held, Quadratures):
            attempt.account.charge(feedback=QUANTISED_BITS)  # for the SNR, at the end
            attempt.kept, attempt.llrs = mapping, heard(mapping, standardised(held), held.size)
            attempt.key = BitString.pack(attempt.llrs < 0)
        elif isinstance(held, Llrs):
            attempt.llrs = held.values
        return True
