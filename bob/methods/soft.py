"""Runs Bob's side of `ldpc-soft`: he decodes each frame from its LLRs, and asks for more where it stalls.

An *LLR*, or log-likelihood ratio, says how sure Bob is of a bit, and its *size* is its absolute value. The
code is a *multi-edge* LDPC code, which suits very noisy channels. Bob decodes only a small part of each
frame, its *core*, and the other bits follow from the core and the syndrome. A frame *keeps* as many words as
its parities have left undisclosed.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from keymend.bob.decoding import Brief, SoftBrief
from keymend.bob.methods.ldpc.base import FrameDecoder
from keymend.bob.methods.ldpc.frame import Frame
from keymend.bob.methods.ldpc.sums import Sums
from keymend.bob.workers import Workers
from keymend.common.bits import BitString, Shorts, Words, ceil_div
from keymend.common.entropy import qber_with_entropy
from keymend.common.errors import (
    Reason,
    TooDifferent,
    expect,
    from_the_peer,
)
from keymend.common.ldpc import sizes
from keymend.common.ldpc.code import LANES
from keymend.common.ldpc.soft import rate
from keymend.common.ldpc.soft.capacity import STEPS_A_NAT
from keymend.common.ldpc.soft.code import MAX_COLUMNS, Reveals, SoftCode, shape_named
from keymend.common.ldpc.soft.decoder import SoftChecks, SoftRun
from keymend.common.ldpc.soft.layout import SoftLayout
from keymend.common.session.records import Prepared
from keymend.common.wire.fields import read_words
from keymend.v1 import peer_pb2 as wire

_MOST_REVEALS = 64  # A frame may have so many reveals. They grow in size, so an honest Alice needs far fewer.
# The LLRs are scaled anew once a frame keeps less than this share of what it kept when they were last scaled.
_RESCALE_BELOW = 0.85
# For each bit of a frame, so many bytes of a stalled decoder are left out of the stall budget, since the
# setting `max_open_bytes` already bounds them.
_OWN_BYTES = 8


class SoftFrame(Frame[SoftRun]):
    """Holds a frame of a multi-edge code.

    `sizes_at` returns the frame's LLRs, without their signs, for a channel that has only a given share of the
    capacity that Alice first took it to have.
    """

    def __init__(
        self, workers: Workers, code: SoftCode, words: Words, sizes_at: Callable[[float], Shorts]
    ) -> None:
        super().__init__(workers, code)
        self.degree = 0  # Each row that Bob has asked for is to cover so many words of the core.
        self.sums = Sums(words[: code.shape.core])
        self._code, self._words, self._sizes_at = code, words, sizes_at
        self._reveals, self._told = Reveals(code.shape), SoftChecks(words[:0])
        self._kept = self._scaled_for = code.shape.kept
        self._rows_asked = self._answers = 0
        self._trust, self._related = 0.0, False

    @property
    def decoder_bytes(self) -> int:
        """Returns the part of the decoder's memory that counts against the stall budget."""
        return max(super().decoder_bytes - _OWN_BYTES * LANES * self._words.size, 0)

    def take(self, reveal: wire.LdpcReveal) -> int:
        self._answers += 1
        expect(self._answers <= _MOST_REVEALS, f"a frame has at most {_MOST_REVEALS} reveals")
        expect(not reveal.HasField("punctured_values"), "this method punctures nothing")
        expect(bool(reveal.parities) != bool(reveal.power_sums), "a reveal holds one kind of data")
        if reveal.power_sums:
            return self.sums.take(reveal)
        parities, told, shape = read_words(reveal.parities, "parities"), self._told, self._code.shape
        if self._answers == 1:
            expect(parities.size == shape.columns - shape.kept, "the syndrome does not fit the code")
            self._told = SoftChecks(parities ^ self._code.syndrome(self._words))
        else:
            expect(parities.size <= self._rows_asked, "there are more parities than were asked for")
            rows = self._reveals.next(parities.size, self.degree)
            self._told = SoftChecks(
                told.syndrome, (*told.reveals, (rows, parities ^ rows.parities(self._words)))
            )
            self._kept = max(self._kept - parities.size, 1)
        if self._kept < _RESCALE_BELOW * self._scaled_for:
            self.restart()  # The LLRs were too confident for a channel that needs so many reveals.
        self.last_run = None
        return LANES * parities.size

    def checks(self) -> object:
        return self._told.reveals

    def size_for_more(self, *, last_chance: bool) -> int:
        """Returns the byte that asks Alice for more of this frame, and sets `degree` if it asks for rows.

        It asks for power sums if only a few bits seem wrong. It fails the block if the two sites' data seem
        unrelated. `last_chance` says that no further request will be allowed.
        """
        run = self.last_run
        assert run is not None
        nearly, sums = run.converged or run.in_trapping_set, rate.first_sums(run, last_chance=last_chance)
        if nearly and (size := self.sums.size_for_more(sums)):
            return size
        if not self._related and rate.should_show_relation(run, self.stalls):
            unrelated = "the parities show no relation between the two sites' data"
            raise TooDifferent(Reason.QBER_LIMIT, unrelated)
        rows = self._kept * rate.reveal_share(self._kept, self.stalls, self._trust, last_chance=last_chance)
        size = sizes.for_rows(rows)
        self._rows_asked = sizes.rows_asked(size)
        self.degree = min(rate.reveal_degree(run), run.pattern.size // self._rows_asked)
        return size

    def _brief(self) -> Brief:
        self._scaled_for, shape = self._kept, self._code.shape
        return SoftBrief(shape, self._sizes_at(self._kept / shape.kept), self._told.syndrome)

    def _note(self, run: SoftRun) -> None:
        self.stalls += 1
        self._trust = max(self._trust, rate.trust_in(run))
        self._related |= run.converged or rate.shows_relation(run)

    def _pattern_from(self, run: SoftRun) -> Words | None:
        core = self.sums.patched(run.pattern) if self.sums else run.pattern
        if core is None or self._told.unsatisfied(self._code, core):
            return None
        self.restart()
        return self._code.complete(core, self._told.syndrome)


class LdpcSoft(FrameDecoder[SoftFrame]):
    """Decodes the frames of a multi-edge code, and chooses the degree of the rows that it asks for."""

    max_columns = MAX_COLUMNS
    feedback_bits = rate.FEEDBACK_BITS

    def try_again(self) -> wire.Ask:
        """Asks for more of every frame, since one has decoded to wrong bits and nothing says which."""
        first = rate.FIRST_SUMS * (len(self._frames) == 1)
        return self._ask([frame.sums.size_for_more(first) or self._size_for(frame) for frame in self._frames])

    def _set_up_frames(self, told: wire.LdpcAnswer) -> int:
        shape, frames, capacity = shape_named(told.soft_code), self._framing.frames, told.soft_code.capacity
        expect(rate.LOWEST_CAPACITY <= capacity <= rate.HIGHEST_CAPACITY, "the capacity is out of range")
        expect(
            self._framing.columns == ceil_div(self.key.size, LANES * frames),
            "the frames do not fit the block",
        )
        with from_the_peer():
            shape.check(self._framing.columns)
            code = SoftCode(shape)
        self._layout = SoftLayout(self.key.size, frames, shape)
        # The frames must not hold `self`, or they would outlive the block until a garbage collection.
        sizes_at = partial(_sizes_at, self._layout, self.attempt.prepared, capacity)
        frames_words = enumerate(self._layout.spread(self.key))
        self._frames = [
            SoftFrame(self.workers, code, words, partial(sizes_at, n)) for n, words in frames_words
        ]
        # Alice may repeat an earlier attempt's syndrome only if she is committed to that attempt's bits.
        paid = LANES * frames * (shape.columns - shape.kept) * told.repeated
        repeatable = self.account.earlier_leaked_bits * self.attempt.block.data.draws_key
        expect(paid <= repeatable, "no syndrome was paid for")
        return paid

    def _gather(self, patterns: list[Words]) -> BitString:
        return self._layout.gather(patterns)

    def _size_for(self, frame: SoftFrame) -> int:
        return frame.size_for_more(last_chance=self.attempt.reveals_left == 1)

    def _ask(self, asked: list[int]) -> wire.Ask:
        ask = super()._ask(asked)
        ask.ldpc.degrees = bytes(frame.degree for frame in self._frames)
        return ask


def _sizes_at(layout: SoftLayout, prepared: Prepared, capacity: float, frame: int, share: float) -> Shorts:
    """Returns the sizes of a frame's LLRs, for a channel that has only a share of this capacity."""
    if (soft := prepared.soft) and soft.llrs is not None:
        return layout.sizes(soft.llrs, soft.scale(capacity, share), frame)
    # Plain bits are all equally sure, at the QBER that has such a capacity.
    scale = STEPS_A_NAT * math.log(1 / qber_with_entropy(1 - share * capacity) - 1)
    return layout.sizes(np.broadcast_to(np.int16(1), prepared.key.size), scale, frame)
