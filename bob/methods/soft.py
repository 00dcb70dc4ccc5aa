"""Bob's side of ldpc-soft: decodes each frame from its LLRs, and asks for more where it stalls."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from keymend.bob.decoding import SoftDecoding
from keymend.bob.methods.ldpc.base import FrameDecoder
from keymend.bob.methods.ldpc.sums import Sums
from keymend.common.bits import BitString, Words, ceil_div
from keymend.common.cv.mapping import llr_scale
from keymend.common.cv.numbers import STEPS_A_NAT
from keymend.common.entropy import qber_with_entropy
from keymend.common.errors import UNRELATED_KEYS_ADVICE, BlockError, Reason, expect, from_the_peer
from keymend.common.ldpc import sizes
from keymend.common.ldpc.code import LANES
from keymend.common.ldpc.soft import rate
from keymend.common.ldpc.soft.capacity import snr_with
from keymend.common.ldpc.soft.code import MAX_COLUMNS, Reveals, SoftCode, shape_named
from keymend.common.ldpc.soft.decoder import SoftChecks, SoftRun
from keymend.common.ldpc.soft.layout import SoftLayout
from keymend.common.wire.fields import read_words
from keymend.v1 import peer_pb2 as wire

_MOST_REVEALS = 64  # of a frame. They grow, so an honest Alice needs far fewer.
_RESCALE_BELOW = 0.85  # of the rate for which the LLRs were scaled
_OWN_BYTES = 8  # of a stalled decoder, for each bit. `max_open_bytes` bounds those.


class SoftFrame:
    def __init__(self, code: SoftCode, words: Words, start: Callable[[float, Words], SoftDecoding]) -> None:
        """`start` takes the share of the first rate that is left, and the syndrome."""
        self.pattern: Words | None = None
        self.degree = 0  # of the rows asked for
        self.sums = Sums(words[: code.shape.core])
        self._code, self._words, self._start = code, words, start
        self._reveals, self._told = Reveals(code.shape), SoftChecks(words[:0])
        self._kept = self._scaled_for = code.shape.kept
        self._rows_asked = self._answers = self._stalls = 0
        self._decoding: SoftDecoding | None = None
        self._last_run: SoftRun | None = None
        self._trust, self._related = 0.0, False

    @property
    def decoder_bytes(self) -> int:
        held = self._decoding.held_bytes if self._decoding else 0
        return max(held - _OWN_BYTES * LANES * self._words.size, 0)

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
        self._last_run = None
        return LANES * parities.size

    def restart(self) -> None:
        self._decoding = None

    def decode(self) -> None:
        run = self._last_run = self._last_run or self._run()
        core, self.pattern = self.sums.patched(run.pattern) if self.sums else run.pattern, None
        if core is not None and not self._told.unsatisfied(self._code, core):
            self.pattern = self._code.complete(core, self._told.syndrome)
            self.restart()

    def size_for_more(self, *, last_chance: bool) -> int:
        run = self._last_run
        assert run is not None
        nearly, sums = run.converged or run.in_trapping_set, rate.first_sums(run, last_chance=last_chance)
        if nearly and (size := self.sums.size_for_more(sums)):
            return size
        if not self._related and rate.should_show_relation(run, self._stalls):
            unrelated = "the parities show no relation between the two sites' data"
            raise BlockError(Reason.QBER_LIMIT, f"{unrelated}; {UNRELATED_KEYS_ADVICE}")
        rows = self._kept * rate.reveal_share(self._kept, self._stalls, self._trust, last_chance=last_chance)
        size = sizes.for_rows(rows)
        self._rows_asked = sizes.rows_asked(size)
        self.degree = min(rate.reveal_degree(run), run.pattern.size // self._rows_asked)
        return size

    def _run(self) -> SoftRun:
        if self._decoding is None or self._kept < _RESCALE_BELOW * self._scaled_for:
            self._decoding, self._scaled_for = None, self._kept  # it goes before the next takes its memory
            self._decoding = self._start(self._kept / self._code.shape.kept, self._told.syndrome)
        run = self._decoding.run(self._told.reveals)
        self._stalls += 1
        self._trust = max(self._trust, rate.trust_in(run))
        self._related |= run.converged or rate.shows_relation(run)
        return run


class LdpcSoft(FrameDecoder[SoftFrame]):
    max_columns = MAX_COLUMNS
    feedback_bits = rate.FEEDBACK_BITS

    def try_again(self) -> wire.Ask:
        """Some frame settled on a wrong word, and nothing says which."""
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
        start = self._starter(code, capacity)
        self._frames = [
            SoftFrame(code, words, partial(start, index))
            for index, words in enumerate(self._layout.spread(self.key))
        ]
        paid = LANES * frames * (shape.columns - shape.kept) * told.repeated
        expect(
            paid <= self.account.earlier_leaked_bits * self.attempt.block.has_samples,
            "no syndrome was paid for",
        )
        return paid

    def _starter(self, code: SoftCode, capacity: float) -> Callable[[int, float, Words], SoftDecoding]:
        """Starts a frame's decoder, for a channel that has only a share of this capacity."""
        # It must not hold `self`, or the frames would outlive the block until a collection.
        llrs, layout, workers = self.attempt.llrs, self._layout, self.workers
        samples = self.attempt.block.has_samples
        given = np.broadcast_to(np.int16(1), self.key.size) if llrs is None else llrs

        def scale(share: float) -> float:
            if samples:
                return STEPS_A_NAT * llr_scale(snr_with(share * capacity))
            if llrs is None:
                return STEPS_A_NAT * math.log(1 / qber_with_entropy(1 - share * capacity) - 1)
            return math.sqrt(share)

        def start(frame: int, share: float, syndrome: Words) -> SoftDecoding:
            return workers.start_soft_decoding(code, layout.sizes(given, scale(share), frame), syndrome)

        return start

    def _gather(self, patterns: list[Words]) -> BitString:
        return self._layout.gather(patterns)

    def _size_for(self, frame: SoftFrame) -> int:
        return frame.size_for_more(last_chance=self.attempt.reveals_left == 1)

    def _ask(self, asked: list[int]) -> wire.Ask:
        ask = super()._ask(asked)
        ask.ldpc.degrees = bytes(frame.degree for frame in self._frames)
        return ask
