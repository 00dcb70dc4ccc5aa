"""Keeps all that Bob has been told about one frame, and the state of its decoder.

A *frame* is the part of a block that one codeword covers, and a *run* is one call of its decoder. `Frame`
drives either of the two decoders. Its subclasses here are for the 8-bit decoder, and bob/methods/soft.py has
the subclass for the 16-bit decoder.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial
from typing import Generic, TypeVar

import numpy as np

from keymend.bob.decoding import BitBrief, Brief, Decoding
from keymend.bob.methods.ldpc.sums import Sums
from keymend.bob.unevenness import Rates
from keymend.bob.workers import Workers
from keymend.common.bits import Indices, Words
from keymend.common.errors import expect
from keymend.common.ldpc.code import LANES, Code, CodeShape
from keymend.common.ldpc.decoder import Run
from keymend.common.ldpc.soft.decoder import SoftRun
from keymend.common.wire.fields import read_words
from keymend.v1 import peer_pb2 as wire

AnyRun = TypeVar("AnyRun", Run, SoftRun)

# A decoder's LLRs, which say how sure it is of each bit, can stick at their limits. That holds it in a bad
# state that more checks do not shift, so it starts afresh after so many stalls.
_STALLS_BEFORE_RESTART = 4


@dataclass(frozen=True)
class Setup:
    """Holds what all the frames of a block share."""

    shape: CodeShape
    code: Code
    workers: Workers
    patience: int

    @property
    def names(self) -> tuple[CodeShape, bytes]:
        """Returns what a worker needs in order to build the code, and to know that it is the same."""
        return self.shape, self.code.fingerprint


@dataclass(frozen=True)
class Probe:
    """Holds the short parities that Alice sent first, so that Bob could estimate the QBER.

    `checks` says which bits each parity covers, and `differences` where her parities differ from his.
    """

    checks: Code
    differences: Words


class Frame(ABC, Generic[AnyRun]):
    """Starts a frame's decoder when one is needed, and runs it again after each reveal."""

    def __init__(self, workers: Workers, code: object) -> None:
        self.last_run: AnyRun | None = None  # It is None while there are checks that no run has had.
        self.pattern: Words | None = None  # These are the errors, once they fit all that Alice has told.
        self.stalls = 0
        self._start = partial(workers.start, code=code)
        self._decoding: Decoding | None = None

    @abstractmethod
    def take(self, reveal: wire.LdpcReveal) -> int:
        """Takes in more of Alice's parities, and returns how many bits they disclose."""

    @abstractmethod
    def checks(self) -> object:
        """Returns what the next run is to satisfy, in the form that the frame's decoder takes."""

    @abstractmethod
    def _brief(self) -> Brief:
        """Returns what a new decoder starts from."""

    @abstractmethod
    def _note(self, run: AnyRun) -> None:
        """Learns from a run that has just ended."""

    @abstractmethod
    def _pattern_from(self, run: AnyRun) -> Words | None:
        """Returns the frame's errors, if the run and the reveals since then settle them."""

    @property
    def decoder_bytes(self) -> int:
        """Returns the memory that `restart` would free."""
        return self._decoding.held_bytes if self._decoding else 0

    def restart(self) -> None:
        """Drops the decoder, so that the next run starts afresh."""
        self._decoding = None

    def decode(self) -> None:
        """Runs the decoder if there are new checks, and sets `pattern` if the errors are then known."""
        if (run := self.last_run) is None:
            self._decoding = self._decoding or self._start(self._brief())
            run = self.last_run = self._decoding.run(self.checks())
            self._note(run)
        self.pattern = self._pattern_from(run)


class BitFrame(Frame[Run]):
    """Holds a frame of a code whose syndrome comes as running parities.

    A *running parity* covers the code's list of edges from its start up to some cut. Two neighbouring cuts
    make a row of checks, so Alice can split a row in two by telling one more.
    """

    def __init__(self, setup: Setup, words: Words, qber: float) -> None:
        super().__init__(setup.workers, setup.code)
        self.qber, self._setup, self._words = qber, setup, words
        # These are the differences between Alice's running parities and Bob's.
        self._differences = np.empty(0, np.uint64)

    @abstractmethod
    def _take_remedy(self, reveal: wire.LdpcReveal) -> int:
        """Takes in a reveal of punctured values or power sums, and returns how many bits it discloses."""

    @property
    def rows(self) -> int:
        """Returns how many rows of 64 parities Alice has told of this frame."""
        return self._differences.size

    @property
    def split_share(self) -> float:
        """Returns the share of the code's rows that have come from splits."""
        return 1 - self._setup.code.rows / self._differences.size

    def take(self, reveal: wire.LdpcReveal) -> int:
        """Takes in a reveal of any kind, and returns how many bits it discloses."""
        kinds = bool(reveal.parities) + reveal.HasField("punctured_values") + bool(reveal.power_sums)
        expect(
            kinds == 1 and (reveal.parities or self.last_run),
            "a reveal holds one kind of data, the syndrome first",
        )
        if reveal.parities:
            return self._take_parities(read_words(reveal.parities, "parities"))
        return self._take_remedy(reveal)

    def checks(self) -> tuple[Indices, Words]:
        """Returns where each row ends in the list of edges, and the syndrome that the errors must have."""
        return self._setup.code.checks(self._differences)

    def _note(self, run: Run) -> None:
        self.stalls += not run.converged
        if run.converged or self.stalls % _STALLS_BEFORE_RESTART == 0:
            self.restart()

    def _pattern_from(self, run: Run) -> Words | None:
        return run.pattern if run.converged else None

    def _take_parities(self, parities: Words) -> int:
        """Takes in more running parities, and returns how many bits they disclose."""
        code, told = self._setup.code, self._differences.size
        expect(code.rows <= told + parities.size <= code.edges.size, "the parities do not fit the code")
        differences = parities ^ code.running_parities(self._words, told, parities.size)
        self._differences = np.concatenate((self._differences, differences)) if told else differences
        self.last_run = self.pattern = None
        return LANES * parities.size


class FittedFrame(BitFrame):
    """Holds a frame whose checks can be split, and whose last few wrong bits power sums can mend.

    `rates` holds the error rate of each group of bits, and `planes` says which group each bit is in. `known`
    marks the filler bits, which cannot be wrong. Only a block's first frame can have a `probe`.
    """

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
        """Says whether any row still has more than one edge, so that Alice could split it."""
        return self._differences.size < self._setup.code.edges.size

    def checks(self) -> tuple[Indices, Words]:
        """Returns the row ends and the syndrome, with the rows of any probe ahead of the code's."""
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
        return BitBrief(
            *self._setup.names,
            self.qber,
            self._setup.patience,
            self._known,
            None,
            probe_edges,
            rates,
            self._planes,
        )

    def _note(self, run: Run) -> None:
        super()._note(run)
        if run.rate_logs is not None:
            self.rates = Rates(self.rates.sizes, run.rate_logs)

    def _pattern_from(self, run: Run) -> Words | None:
        if not self.sums:
            return super()._pattern_from(run)
        if (pattern := self.sums.patched(run.pattern)) is None:
            return None
        parities = self._setup.code.running_parities(pattern, 0, self._differences.size)
        return pattern if np.array_equal(parities, self._differences) else None

    def _take_remedy(self, reveal: wire.LdpcReveal) -> int:
        return self.sums.take(reveal)
