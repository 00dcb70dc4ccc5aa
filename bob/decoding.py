"""Describes the work of decoding one frame, for either decoder, so that it can run here or on a cluster.

A *brief* is all that a decoder starts from. It is kept apart from the frame, and so from the key. A
*decoding* is a decoder that was started from a brief. It keeps its state, so each run goes on from the last.
"""

from dataclasses import dataclass, field, replace
from typing import Any, Protocol

import numpy as np

from keymend.bob.unevenness import Rates
from keymend.common.bits import Floats, Indices, Shorts, Words, count_ones
from keymend.common.ldpc.code import LANES, Code, CodeShape, shared_code
from keymend.common.ldpc.decoder import BitDecoder, Run
from keymend.common.ldpc.rate import LOWEST_QBER
from keymend.common.ldpc.soft.code import Rows, SoftCode, SoftShape
from keymend.common.ldpc.soft.decoder import SoftChecks, SoftDecoder, SoftRun

_MAX_ITERATIONS = 500
_FEWEST_ERRORS_TO_REVISE = 100
_MOST_REVISIONS = 3
_WORTH_A_RUN = 0.08  # The logarithms of the QBERs must change by so much on average.
_WIDEST_LOG = 30  # No group's error rate is further than this from the mean, as a logarithm.


class Decoding(Protocol):
    """Runs one frame's decoder. The types of its checks and its runs are those of its brief."""

    held_bytes: int  # It takes so much of Bob's memory between runs.

    def run(self, checks: Any, /) -> Any:
        """Goes on from where the last run stopped, with all the checks that Alice has told so far."""


@dataclass(frozen=True)
class BitBrief:
    """Starts the 8-bit decoder. Its checks are the ends of the rows, and the syndrome of the errors."""

    shape: CodeShape
    fingerprint: bytes
    qber: float
    patience: int  # A run stops after so many iterations without progress.
    known: Words | None = None  # These bits are shortened, so they have no errors.
    erased: Words | None = None  # These are punctured, so nothing is known of them.
    probe_edges: Indices | None = None
    rates: Rates | None = None
    # Row k has bit k of each bit's group, so the first row is Bob's own bits, unless he ignores their values.
    planes: Words | None = field(default=None, repr=False)

    held_bytes = 0  # The frame holds these arrays anyway.

    @property
    def has_key_bits(self) -> bool:
        return self.planes is not None and bool(self.planes[0].any())

    def build_code(self) -> Code | None:
        """Builds the code, or returns None if this release builds another one than Bob's does."""
        code = shared_code(self.shape)
        return code if code.fingerprint == self.fingerprint else None

    def start(self, code: Code, kernel: str) -> Decoding:
        return BitDecoding(self, code, kernel)

    def edges_with(self, code: Code) -> Indices:
        return code.edges if self.probe_edges is None else np.append(self.probe_edges, code.edges)

    def accepts(self, run: object, code: Code, checks: tuple[Indices, Words]) -> bool:
        """Says whether a worker's answer has the right form, and fails just as many checks as it says."""
        if not (isinstance(run, Run) and _is_array(run.pattern, np.uint64, code.columns)):
            return False
        (row_ends, syndrome), logs, at_odds = checks, run.rate_logs, run.unsatisfied_on_input
        if self.rates and not _are_logs(logs, len(self.rates.logs)):
            return False
        failed = count_ones(Rows(self.edges_with(code), row_ends).parities(run.pattern) ^ syndrome)
        return (
            isinstance(at_odds, int)
            and 0 <= at_odds <= LANES * row_ends.size
            and run.unsatisfied_checks == failed
        )


@dataclass(frozen=True)
class SoftBrief:
    """Starts the 16-bit decoder. Its checks are the reveals that have followed the first syndrome."""

    shape: SoftShape
    sizes: Shorts = field(repr=False)  # These are the LLRs without their signs.
    syndrome: Words  # This is the difference of the two sites' syndromes.

    has_key_bits = False

    @property
    def held_bytes(self) -> int:
        return self.sizes.nbytes

    def build_code(self) -> SoftCode:
        return SoftCode(self.shape)

    def start(self, code: SoftCode, kernel: str) -> Decoding:
        return SoftDecoder(code, self.sizes, self.syndrome, kernel)

    def accepts(self, run: object, code: SoftCode, reveals: tuple[tuple[Rows, Words], ...]) -> bool:
        """Says whether a worker's answer has the right form, and fails just as many checks as it says."""
        return (
            isinstance(run, SoftRun)
            and _is_array(run.pattern, np.uint64, code.shape.core)
            and all(isinstance(each, float) for each in (run.doubt, run.agreement, run.expected))
            and 0 <= run.doubt <= 1
            and abs(run.agreement) <= LANES * code.shape.core >= run.expected >= 0
            and run.unsatisfied_checks == SoftChecks(self.syndrome, reveals).unsatisfied(code, run.pattern)
        )


Brief = BitBrief | SoftBrief


class BitDecoding:
    """Runs the 8-bit decoder and, where it stalls, revises the error rate of each group of bits."""

    def __init__(self, brief: BitBrief, code: Code, kernel: str) -> None:
        self.held_bytes = LANES * (code.edges.size + 2 * code.columns)
        self._brief, self._rates = brief, brief.rates
        self._revises = brief.qber * LANES * code.columns >= _FEWEST_ERRORS_TO_REVISE
        edges, known, erased = brief.edges_with(code), brief.known, brief.erased
        self._decoder = BitDecoder(edges, code.columns, brief.qber, known=known, erased=erased, kernel=kernel)
        if brief.rates and brief.rates.uneven:
            self._weigh(self._qbers(brief.rates))

    def run(self, checks: tuple[Indices, Words]) -> Run:
        run = self._decoder.run(*checks, _MAX_ITERATIONS, self._brief.patience)
        for _ in range(_MOST_REVISIONS * self._revises):
            if run.converged or run.in_trapping_set or not self._revise():
                break
            run = self._decoder.run(*checks, _MAX_ITERATIONS, self._brief.patience)
        return replace(run, rate_logs=self._rates.logs) if self._rates else run

    def _revise(self) -> bool:
        """Looks for groups that err more than was thought. Says whether another run is worth its time."""
        if (rates := self._rates) is None:
            return False
        self._weigh(before := self._qbers(rates))
        revised = rates.revised(*self._decoder.evidence(before))
        after = self._qbers(revised)
        if rates.mean_of(np.abs(np.log(after / before))) < _WORTH_A_RUN:
            return False
        self._rates = revised
        self._weigh(after)
        return True

    def _qbers(self, rates: Rates) -> Floats:
        qber = max(self._brief.qber, LOWEST_QBER)
        return np.array(rates.qbers(qber) if rates.uneven else [qber] * len(rates.sizes))

    def _weigh(self, qbers: Floats) -> None:
        assert self._brief.planes is not None
        self._decoder.weigh(self._brief.planes, qbers)


def _are_logs(logs: object, groups: int) -> bool:
    return (
        isinstance(logs, list)
        and len(logs) == groups
        and all(isinstance(log, float) and abs(log) < _WIDEST_LOG for log in logs)
    )


def _is_array(value: object, dtype: type, size: int) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == dtype and value.shape == (size,)
