"""One frame on Bob's side: all he has been told about it, and his decoder's state."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from keymend.common.bits import Indices, Words
from keymend.common.errors import expect
from keymend.common.ldpc import sketch
from keymend.common.ldpc.code import LANES, Code
from keymend.common.ldpc.decoder import Attempt, Decoder
from keymend.common.ldpc.layout import PuncturedLayout, WordLayout
from keymend.common.wire import read_bits, read_words
from keymend.v1 import peer_pb2 as wire

_MAX_SWEEPS = 500
# Saturated beliefs can hold a decoder in a bad state that more checks do not shift.
_STALLS_BEFORE_RESTART = 4


@dataclass(frozen=True)
class Setup:
    """What a block's frames share."""

    code: Code
    layout: WordLayout | PuncturedLayout
    kernel: str
    patience: int


@dataclass(frozen=True)
class Probe:
    checks: Code
    differences: Words


class Frame:
    def __init__(self, setup: Setup, index: int, words: Words, qber: float, probe: Probe | None) -> None:
        self.qber = qber
        self.attempt: Attempt | None = None
        self.pattern: Words | None = None  # once one fits everything Alice has told
        self.stalls = self.blind_steps = 0
        self.sum_differences: list[int] = []
        self.hidden_bits = setup.layout.punctured.size if isinstance(setup.layout, PuncturedLayout) else 0
        self._setup = setup
        self._words = words
        self._probe = probe
        self._known = setup.layout.known(index)
        self._differences = np.empty(0, np.uint64)  # between Alice's running parities and Bob's
        self._decoder: Decoder | None = None

    @property
    def rows(self) -> int:
        return self._differences.size + (self._probe.checks.rows if self._probe else 0)

    @property
    def decoder_bytes(self) -> int:
        code = self._setup.code
        return LANES * (code.edges.size + 2 * code.columns) if self._decoder else 0

    @property
    def can_split(self) -> bool:
        return self._differences.size < self._setup.code.edges.size

    def take(self, reveal: wire.LdpcReveal) -> int:
        """Returns how many bits it discloses."""
        kinds = bool(reveal.parities) + reveal.HasField("punctured_values") + bool(reveal.power_sums)
        expect(
            kinds == 1 and (reveal.parities or self.attempt),
            "a reveal holds one kind of data, the syndrome first",
        )
        if reveal.power_sums:
            return self._take_sums(list(reveal.power_sums))
        self.attempt = self.pattern = None
        if reveal.parities:
            return self._take_parities(read_words(reveal.parities, "parities"))
        return self._take_values(reveal.punctured_values)

    def checks(self) -> tuple[Indices, Words]:
        """Row ends and syndrome of the error pattern, with the probe's rows first."""
        row_ends, syndrome = self._setup.code.checks(self._differences)
        if self._probe is None:
            return row_ends, syndrome
        probe = self._probe.checks
        return np.append(probe.row_ends, row_ends + probe.row_ends[-1]), np.append(
            self._probe.differences, syndrome
        )

    def restart(self, qber: float | None = None) -> None:
        self.qber = qber or self.qber
        self._decoder = None

    def decode(self) -> None:
        if self.attempt is None:
            self._decoder = self._decoder or self._new_decoder(self.qber)
            job = *self.checks(), _MAX_SWEEPS, self._setup.patience
            self.attempt = self._decoder.run(*job)
            if self.attempt.trapped:
                # From a humbler start, the decoder mostly steers clear of the same trap.
                second = self._new_decoder(min(1.3 * self.qber, 0.5)).run(*job)
                self.attempt = second if second.converged else self.attempt
            self.stalls += not self.attempt.converged
            if self.attempt.converged or self.stalls % _STALLS_BEFORE_RESTART == 0:
                self.restart()
        if self.sum_differences:
            self.pattern = self._patched(self.attempt.pattern)
        elif self.attempt.converged:
            self.pattern = self.attempt.pattern

    def _new_decoder(self, qber: float) -> Decoder:
        code, layout = self._setup.code, self._setup.layout
        edges = np.append(self._probe.checks.edges, code.edges) if self._probe else code.edges
        erased = (
            layout.place(layout.punctured[: self.hidden_bits])
            if isinstance(layout, PuncturedLayout)
            else None
        )
        return Decoder(edges, code.columns, qber, known=self._known, erased=erased, kernel=self._setup.kernel)

    def _patched(self, pattern: Words) -> Words | None:
        ours = sketch.power_sums(pattern, 0, len(self.sum_differences))
        missed = [a ^ b for a, b in zip(ours, self.sum_differences, strict=True)]
        patch = sketch.locate(missed, pattern.size) if any(missed) else np.zeros_like(pattern)
        if patch is None:
            return None
        parities = self._setup.code.running_parities(pattern ^ patch, 0, self._differences.size)
        return pattern ^ patch if np.array_equal(parities, self._differences) else None

    def _take_parities(self, parities: Words) -> int:
        code, told = self._setup.code, self._differences.size
        expect(code.rows <= told + parities.size <= code.edges.size, "the parities do not fit the code")
        self._differences = np.append(
            self._differences, parities ^ code.running_parities(self._words, told, parities.size)
        )
        return LANES * parities.size

    def _take_sums(self, sums: list[int]) -> int:
        bits, told = sketch.sum_bits(self._words.size), len(self.sum_differences)
        expect(
            told + len(sums) <= sketch.MAX_SUMS and max(sums) >> bits == 0,
            "the power sums do not fit the frame",
        )
        self.sum_differences += [
            a ^ b for a, b in zip(sums, sketch.power_sums(self._words, told, len(sums)), strict=True)
        ]
        return bits * len(sums)

    def _take_values(self, message: wire.Bits) -> int:
        """Punctured bits become shortened ones, and decoding starts over, as in the paper."""
        layout, count = self._setup.layout, message.size
        expect(
            0 < count <= self.hidden_bits and not self.sum_differences, "there are not so many punctured bits"
        )
        assert isinstance(layout, PuncturedLayout) and self._known is not None
        self.hidden_bits -= count
        positions = layout.punctured[self.hidden_bits :][:count]
        values = layout.place(positions, read_bits(message, count, "punctured values").unpack())
        self._words = self._words ^ values
        self._known = self._known | layout.place(positions)
        self._differences ^= self._setup.code.running_parities(values, 0, self._differences.size)
        self.restart()
        return count
