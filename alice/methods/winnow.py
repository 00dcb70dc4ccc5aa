"""Runs Alice's side of Winnow.

Each *pass* shuffles the bits and cuts them into short blocks. Alice tells each block's parity and then, for
the blocks whose parities differ, a Hamming *syndrome*, which is a few more parities that locate one error.
The syndromes of one pass travel with the parities of the next.
"""

from keymend.alice.methods.base import Method
from keymend.common.bits import BitString
from keymend.common.errors import expect
from keymend.common.session.attempt import Attempt
from keymend.common.winnow.passes import Winnower, block_bits_for, parities_of, syndromes_of
from keymend.common.wire.fields import bits_message, read_bits
from keymend.v1 import peer_pb2 as wire


class Winnow(Method):
    """Tells the parities and syndromes of each pass, and discards a key bit for each bit that it tells."""

    def __init__(self, attempt: Attempt) -> None:
        super().__init__(attempt)
        self._winnower = Winnower(attempt.prepared.key, self.seed)

    def begin(self) -> wire.Answer:
        return self._next_pass(BitString(b"", 0), block_bits_for(self.qber, self.key.size))

    def answer(self, ask: wire.Ask) -> wire.Answer:
        expect(ask.HasField("winnow"), "expected a Winnow request")
        last = self._winnower.passes[-1]
        last.odd = read_bits(ask.winnow.odd_blocks, last.odd.size, "block verdicts").unpack().view(bool)
        syndromes = syndromes_of(self._winnower.blocks[last.odd])
        return self._next_pass(BitString.pack(syndromes), ask.winnow.next_block_bits)

    def discards(self) -> bytes:
        return self._winnower.discards()

    def _next_pass(self, syndromes: BitString, block_bits: int) -> wire.Answer:
        """Starts a pass, and returns an answer with its parities and the previous pass's `syndromes`."""
        self._winnower.next_pass(block_bits)
        parities = BitString.pack(parities_of(self._winnower.blocks))
        self.account.charge(discarded=syndromes.size + parities.size, feedback=parities.size)
        return wire.Answer(
            winnow=wire.WinnowAnswer(
                syndromes=bits_message(syndromes), block_bits=block_bits, parities=bits_message(parities)
            )
        )
