"""Runs Bob's side of `ldpc-classic`, the protocol of the paper by Elkouss, Martinez-Mateo and Martin.

A frame is filled up with *punctured* bits, which only Alice knows, and *shortened* bits, which both sites
know. Where a frame stalls, she tells the values of some punctured bits, and the block fails when none are
left. The protocol has no cheap cure for a frame that satisfies every check and yet is wrong.
"""

from keymend.bob.decoding import BitBrief, Brief
from keymend.bob.methods.ldpc.base import SyndromeDecoder
from keymend.bob.methods.ldpc.frame import BitFrame, Setup
from keymend.common.bits import BitString, Words
from keymend.common.errors import expect
from keymend.common.ldpc import classic, sizes
from keymend.common.ldpc.code import LANES
from keymend.common.ldpc.layout import PuncturedLayout
from keymend.common.wire.fields import read_bits
from keymend.v1 import peer_pb2 as wire

_FIRST_STEP = 0.02  # Bob asks for this share of the rows disclosed so far, times `_GROWTH` for each stall.
_GROWTH = 1.5
_MOST_GROWTHS = 20


class PuncturedFrame(BitFrame):
    """Holds a frame with punctured bits. `hidden_bits` counts those that Alice has not revealed yet."""

    def __init__(self, setup: Setup, words: Words, qber: float, layout: PuncturedLayout) -> None:
        super().__init__(setup, words, qber)
        self.hidden_bits = layout.punctured.size
        self._layout = layout
        self._known = layout.shortened_mask

    def _take_remedy(self, reveal: wire.LdpcReveal) -> int:
        """Takes in the values of punctured bits, and returns how many there are.

        Those bits become shortened ones, and decoding starts afresh.
        """
        layout, count = self._layout, reveal.punctured_values.size
        expect(0 < count <= self.hidden_bits, "there are not so many punctured bits")
        self.hidden_bits -= count
        positions = layout.punctured[self.hidden_bits :][:count]
        values = layout.place(
            positions, read_bits(reveal.punctured_values, count, "punctured values").unpack()
        )
        self._words = self._words ^ values
        self._known = self._known | layout.place(positions)
        self._differences ^= self._setup.code.running_parities(values, 0, self._differences.size)
        self.last_run = self.pattern = None
        self.restart()
        return count

    def _brief(self) -> Brief:
        erased = self._layout.place(self._layout.punctured[: self.hidden_bits])
        return BitBrief(*self._setup.names, self.qber, self._setup.patience, self._known, erased)


class LdpcClassic(SyndromeDecoder[PuncturedFrame]):
    """Decodes a code from the paper's pool, and asks for punctured values where a frame stalls."""

    patience = 30

    def try_again(self) -> wire.Ask:
        return self._ask([self._size_for(frame) for frame in self._frames])

    def _make_frames(self, setup: Setup, qber: float, punctured: int) -> list[PuncturedFrame]:
        shape = setup.shape
        key, frames, order = self.key, self._framing.frames, classic.hiding_columns(shape)
        expect(
            punctured <= min(LANES * order.size, LANES * shape.columns - self._frame_bits),
            "more bits are punctured than the code can hide",
        )
        self._layout = PuncturedLayout(key.size, frames, order, shape.columns, punctured, self.seed)
        return [PuncturedFrame(setup, words, qber, self._layout) for words in self._layout.spread(key)]

    def _gather(self, patterns: list[Words]) -> BitString:
        return self._layout.gather(patterns)

    def _size_for(self, frame: PuncturedFrame) -> int:
        """Returns the byte that asks for more punctured values, or for all if no later reveal is allowed.

        The hidden bits scramble the syndrome, so it gives no estimate of the QBER. The steps therefore just
        grow with each stall.
        """
        if self.attempt.reveals_left == 1:
            return sizes.for_rows(sizes.MAX_ROWS)
        disclosed = frame.rows - frame.hidden_bits / LANES
        return sizes.for_rows(disclosed * _FIRST_STEP * _GROWTH ** min(frame.stalls, _MOST_GROWTHS))
