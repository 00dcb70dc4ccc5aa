"""Runs Bob's side of Winnow.

Each *pass* shuffles the bits and cuts them into short blocks. A block is *odd* if its parity differs from
Alice's. She then sends its Hamming *syndrome*, which is a few more parities that locate one error. Bob
chooses the size of each pass's blocks from the share that were odd in the pass before.
"""

import math

import numpy as np

from keymend.bob.methods.base import Method
from keymend.bob.workers import Workers
from keymend.common.bits import Bits, BitString
from keymend.common.errors import Reason, TooDifferent, expect
from keymend.common.session.attempt import Attempt
from keymend.common.winnow.passes import Winnower, block_bits_for, parities_of, syndromes_of
from keymend.common.wire.fields import bits_message, read_bits
from keymend.v1 import peer_pb2 as wire

# Bob tests the key hash after so many passes in a row without an odd block.
_CLEAN_PASSES = 3
# The noisiest keys need about 26 passes. There is a limit because working back to Alice's bits costs a
# shuffle for each pass, and all of those are done in one step.
_MOST_PASSES = 40


class Winnow(Method):
    """Mends the odd blocks of each pass, and at the end works out the bits that were discarded."""

    def __init__(self, attempt: Attempt, workers: Workers) -> None:
        super().__init__(attempt, workers)
        self._winnower = Winnower(attempt.prepared.key, self.seed)
        self._parities: list[Bits] = []  # These are Alice's parities, with an entry for each pass.
        self._syndromes: list[Bits] = []
        self._block_bits = 0
        self._clean_passes = 0

    def receive(self, answer: wire.Answer) -> wire.Ask | BitString:
        expect(answer.HasField("winnow"), "expected a Winnow answer")
        told = answer.winnow
        if self._winnower.passes:
            expect(told.block_bits == self._block_bits, "the block size is not the one asked for")
            self._correct(told.syndromes)
        else:
            read_bits(told.syndromes, 0, "syndromes")
        self._winnower.next_pass(told.block_bits)
        current = self._winnower.passes[-1]
        self._parities.append(read_bits(told.parities, current.odd.size, "parities").unpack())
        self.account.charge(discarded=told.syndromes.size + current.odd.size, feedback=current.odd.size)
        current.odd = self._parities[-1] != parities_of(self._winnower.blocks)
        self._clean_passes = 0 if current.odd.any() else self._clean_passes + 1
        return self._ask() if self._clean_passes < _CLEAN_PASSES else self._alices_bits() ^ self.key

    def try_again(self) -> wire.Ask:
        self._clean_passes = 0
        return self._ask()

    def discards(self) -> bytes:
        return self._winnower.discards()

    def _correct(self, message: wire.Bits) -> None:
        """Flips the bit that Alice's syndrome points to, in each odd block of the last pass."""
        last = self._winnower.passes[-1]
        ours = syndromes_of(self._winnower.blocks[last.odd])
        self._syndromes.append(read_bits(message, ours.size, "syndromes").unpack().reshape(ours.shape))
        self._winnower.blocks[last.odd, (ours ^ self._syndromes[-1]) @ last.check_places] ^= 1

    def _ask(self) -> wire.Ask:
        """Returns a request that names the odd blocks, and the block size for the next pass."""
        if len(self._winnower.passes) >= _MOST_PASSES:
            raise TooDifferent(
                Reason.VERIFICATION_FAILED, f"the keys still differ after {_MOST_PASSES} passes"
            )
        last = self._winnower.passes[-1]
        odd_share = min(int(last.odd.sum()) / max(last.odd.size, 1), 0.48)
        # These are the mean errors in a block before and after correction, taking their number to be Poisson.
        # A Hamming syndrome mends a lone error, but adds one to a block that has three or more.
        before = -math.log(1 - 2 * odd_share) / 2
        after = before + odd_share - 2 * before * math.exp(-before)
        self._block_bits = block_bits_for(after / last.block_bits, int(last.survivors().sum()))
        odd_blocks = bits_message(BitString.pack(last.odd))
        return wire.Ask(winnow=wire.WinnowAsk(odd_blocks=odd_blocks, next_block_bits=self._block_bits))

    def _alices_bits(self) -> BitString:
        """Returns Alice's whole key, on the assumption that the bits that were not discarded are right.

        It solves for the discarded bits from her parities and syndromes, starting with the last pass.
        """
        bits = self._winnower.survivors()
        for index, done in reversed(list(enumerate(self._winnower.passes))):
            shuffled = done.put_back(bits)
            blocks = done.blocks(shuffled)
            if done.odd.any():
                blocks[np.ix_(done.odd, done.check_places)] = (
                    syndromes_of(blocks[done.odd]) ^ self._syndromes[index]
                )
            blocks[:, 0] = parities_of(blocks) ^ self._parities[index]
            bits = done.unshuffle(shuffled)
        return BitString.pack(bits)
