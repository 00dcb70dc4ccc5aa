"""One frame on Bob's side: all he has been told about it, and his decoder's state."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from keymend.bob.decoding import Brief, Decoding
from keymend.bob.methods.ldpc.sums import Sums
from keymend.bob.unevenness import Rates
from keymend.bob.workers import Workers
from keymend.common.bits import Indices, Words
from keymend.common.errors import expect
from keymend.common.ldpc.code import LANES, Code, CodeShape
from keymend.common.ldpc.decoder import Run
from keymend.common.wire.fields import read_words
from keymend.v1 import peer_pb2 as wire

# Saturated LLRs can hold a decoder in a bad state that more checks do not shift.
_STALLS_BEFORE_RESTART = 4


@dataclass(frozen=True)
class Setup:
    """What a block's frames share."""

    shape: CodeShape
    code: Code
    workers: Workers
    patience: int


@dataclass(frozen=True)
class Probe:
    checks: Code
    differences: Words


class Frame(ABC):
    def __init__(self, setup: Setup, words: Words, qber: float) -> None:
        self.qber = qber
        self.last_run: Run | None = None
        self.pattern: Words | None = None  # once one fits everything Alice has told
        self.stalls = 0
        self._setup = setup
        self._words = words
        self._differences = np.empty(0, np.uint64)  # between Alice's running parities and Bob's
        self._decoding: Decoding | None = None

    @abstractmethod
    def _take_remedy(self, reveal: wire.LdpcReveal) -> int:
        """For a reveal of anything but parities."""

    @abstractmethod
    def _brief(self) -> Brief: ...

    @property
    def rows(self) -> int:
        return self._differences.size

    @property
    def decoder_bytes(self) -> int:
        return self._decoding.held_bytes if self._decoding else 0

    def take(self, reveal: wire.LdpcReveal) -> int:
        """Returns how many bits it discloses."""
        kinds = bool(reveal.parities) + reveal.HasField("punctured_values") + bool(reveal.power_sums)
        expect(
            kinds == 1 and (reveal.parities or self.last_run),
            "a reveal holds one kind of data, the syndrome first",
        )
        if reveal.parities:
            return self._take_parities(read_words(reveal.parities, "parities"))
        return self._take_remedy(reveal)

    def checks(self) -> tuple[Indices, Words]:
        """Row ends and syndrome of the error pattern."""
        return self._setup.code.checks(self._differences)

    def restart(self, qber: float | None = None) -> None:
        self.qber = qber or self.qber
        self._decoding = None

    def decode(self) -> None:
        if self.last_run is None:
            setup = self._setup
            if self._decoding is None:
                self._decoding = setup.workers.start_decoding(setup.shape, setup.code, self._brief())
            self.last_run = self._run(self._decoding)
            self.stalls += not self.last_run.converged
            if self.last_run.converged or self.stalls % _STALLS_BEFORE_RESTART == 0:
                self.restart()
        self.pattern = self._pattern_from(self.last_run)

    def _run(self, decoding: Decoding) -> Run:
        return decoding.run(*self.checks())

    def _pattern_from(self, result: Run) -> Words | None:
        return result.pattern if result.converged else None

    def _take_parities(self, parities: Words) -> int:
        code, told = self._setup.code, self._differences.size
        expect(code.rows <= told + parities.size <= code.edges.size, "the parities do not fit the code")
        differences = parities ^ code.running_parities(self._words, told, parities.size)
        self._differences = np.concatenate((self._differences, differences)) if told else differences
        self.last_run = self.pattern = None
        return LANES * parities.size


class FittedFrame(Frame):
    """Its checks can be split, and power sums can mend a few wrong bits."""

    def __init__(
        self,
        setup: Setup,
        words: Words,
        qber: float,
        rates: Rates,
        planes: Words | None,
        known: Words | None,
        probe: Probe | None,
    ) -> None:
        super().__init__(setup, words, qber)
        self.rates = rates
        self._planes = planes
        self.sums = Sums(words)
        self._known = known
        self._probe = probe

    @property
    def rows(self) -> int:
        return self._differences.size + (self._probe.checks.rows if self._probe else 0)

    @property
    def can_split(self) -> bool:
        return self._differences.size < self._setup.code.edges.size

    def checks(self) -> tuple[Indices, Words]:
        """With the probe's rows first."""
        row_ends, syndrome = super().checks()
        if self._probe is None:
            return row_ends, syndrome
        probe = self._probe.checks
        return np.append(probe.row_ends, row_ends + probe.row_ends[-1]), np.append(
            self._probe.differences, syndrome
        )

    def _brief(self) -> Brief:
        probe_edges = self._probe.checks.edges if self._probe else None
        rates = None if self._planes is None else self.rates
        return Brief(self.qber, self._setup.patience, self._known, None, probe_edges, rates, self._planes)

    def _run(self, decoding: Decoding) -> Run:
        result = super()._run(decoding)
        self.rates = decoding.rates or self.rates
        return result

    def _pattern_from(self, result: Run) -> Words | None:
        if not self.sums:
            return super()._pattern_from(result)
        if (pattern := self.sums.patched(result.pattern)) is None:
            return None
        parities = self._setup.code.running_parities(pattern, 0, self._differences.size)
        return pattern if np.array_equal(parities, self._differences) else None

    def _take_remedy(self, reveal: wire.LdpcReveal) -> int:
        return self.sums.take(reveal)
