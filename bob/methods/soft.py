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
from keymend.common.entropy import qber_with_entropy
from keymend.common.errors import UNRELATED_KEYS_ADVICE, BlockError, Reason, expect, from_the_peer
from keymend.common.ldpc import sizes
from keymend.common.ldpc.code import LANES
from keymend.common.ldpc.soft import rate
from keymend.common.ldpc.soft.capacity import snr_with
from keymend.common.ldpc.soft.code import MAX_COLUMNS, Code, shape_named
from keymend.common.ldpc.soft.decoder import Run
from keymend.common.ldpc.soft.layout import Layout
from keymend.common.protocol.mapping import llr_scale
from keymend.common.protocol.symbols import STEPS_A_NAT
from keymend.common.protocol.wire import read_words
from keymend.v1 import peer_pb2 as wire

_MOST_REVEALS = 64  # of a frame. They grow, so an honest Alice needs far fewer.
_RESCALE_BELOW = 0.85  # of the rate for which the LLRs were scaled
_OWN_BYTES = 8  # of a stalled decoder, for each bit. `max_open_bytes` bounds those.


class SoftFrame:
    def __init__(self, code: Code, words: Words, start: Callable[[float], SoftDecoding]) -> None:
        """`start` takes the share of the first rate that is left."""
        self.pattern: Words | None = None
        self.last_run: Run | None = None
        self.stalls = 0
        self.sums = Sums(words[: code.shape.core])
        self._code, self._start = code, start
        self._syndrome = code.syndrome(words)  # Bob's own, and where Alice has told hers, the difference
        self._rows = self._reveals = 0
        self._decoding: SoftDecoding | None = None
        self._scaled_for = code.shape.kept

    @property
    def kept(self) -> int:
        return max(self._code.shape.columns - self._rows, 1)

    @property
    def decoder_bytes(self) -> int:
        held = self._decoding.held_bytes if self._decoding else 0
        return max(held - _OWN_BYTES * LANES * self._code.shape.columns, 0)

    def take(self, reveal: wire.LdpcReveal) -> int:
        self._reveals += 1
        expect(self._reveals <= _MOST_REVEALS, f"a frame has at most {_MOST_REVEALS} reveals")
        expect(not reveal.HasField("punctured_values"), "this method punctures nothing")
        expect(bool(reveal.parities) != bool(reveal.power_sums), "a reveal holds one kind of data")
        if reveal.power_sums:
            expect(self.last_run, "the syndrome comes first")
            return self.sums.take(reveal)
        parities, told = read_words(reveal.parities, "parities"), self._rows
        self._rows += parities.size
        fits = self._rows <= self._syndrome.size if told else self._rows == self._code.first_rows
        expect(fits, "the parities do not fit the code")
        self._syndrome[told : self._rows] ^= parities
        self.last_run = None
        return LANES * parities.size

    def restart(self) -> None:
        self._decoding = None

    def decode(self) -> None:
        code, syndrome = self._code, self._syndrome[: self._rows]
        if self.last_run is None:
            if self._decoding is None or self.kept < _RESCALE_BELOW * self._scaled_for:
                self._decoding = None  # before the next one takes its memory
                self._decoding, self._scaled_for = self._start(self.kept / code.shape.kept), self.kept
            self.last_run = self._decoding.run(syndrome)
            self.stalls += not self.last_run.converged
        core = self.sums.patched(self.last_run.pattern) if self.sums else self.last_run.pattern
        self.pattern = (
            None if core is None or code.unsatisfied(core, syndrome) else code.complete(core, syndrome)
        )
        if self.pattern is not None:
            self.restart()


class LdpcSoft(FrameDecoder[SoftFrame]):
    max_columns = MAX_COLUMNS

    def try_again(self) -> wire.Ask:
        """Some frame settled on a wrong word, and nothing says which."""
        first = rate.FIRST_SUMS * (len(self._frames) == 1)
        return self._ask([frame.sums.size_for_more(first) or self._size_for(frame) for frame in self._frames])

    def _set_up_frames(self, told: wire.LdpcAnswer) -> int:
        shape, frames, capacity = shape_named(told.soft_code), self._framing.frames, told.soft_code.capacity
        expect(0 < capacity <= rate.HIGHEST_CAPACITY, "the capacity is out of range")
        expect(
            self._framing.columns == ceil_div(self.key.size, LANES * frames),
            "the frames do not fit the block",
        )
        with from_the_peer():
            shape.check(self._framing.columns)
            code = Code(shape)
        self._layout = Layout(self.key.size, frames, shape)
        start = self._starter(code, capacity)
        self._frames = [
            SoftFrame(code, words, partial(start, index))
            for index, words in enumerate(self._layout.spread(self.key))
        ]
        paid = LANES * frames * code.first_rows * told.repeated
        expect(
            paid <= self.account.earlier_leaked_bits * self.attempt.block.has_samples,
            "no syndrome was paid for",
        )
        return paid

    def _starter(self, code: Code, capacity: float) -> Callable[[int, float], SoftDecoding]:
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

        return lambda frame, share: workers.start_soft_decoding(
            code, layout.sizes(given, scale(share), frame)
        )

    def _gather(self, patterns: list[Words]) -> BitString:
        return self._layout.gather(patterns)

    def _size_for(self, frame: SoftFrame) -> int:
        run = frame.last_run
        assert run is not None
        if (run.converged or run.in_trapping_set) and (
            size := frame.sums.size_for_more(rate.first_sums(run))
        ):
            return size
        if rate.shows_no_relation(run, frame.stalls):
            unrelated = "the parities show no relation between the two sites' data"
            raise BlockError(Reason.QBER_LIMIT, f"{unrelated}; {UNRELATED_KEYS_ADVICE}")
        last_chance = self.attempt.reveals_left == 1
        return sizes.for_rows(rate.reveal_rows(frame.kept, frame.stalls, run, last_chance=last_chance))
