"""A frame's decoder over its runs. It is apart from the frame, and so from the key, to run anywhere."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from keymend.bob.unevenness import Rates
from keymend.common.bits import Floats, Indices, Words
from keymend.common.ldpc.code import LANES, Code
from keymend.common.ldpc.decoder import BitDecoder, Run
from keymend.common.ldpc.rate import LOWEST_QBER
from keymend.common.ldpc.soft.code import Rows
from keymend.common.ldpc.soft.decoder import SoftRun

_MAX_ITERATIONS = 500
_FEWEST_ERRORS_TO_REVISE = 100
_MOST_REVISIONS, _WORTH_A_RUN = 3, 0.08  # the mean change in the logarithms of the QBERs


@dataclass(frozen=True)
class Brief:
    """What a decoder starts from, beside the code."""

    qber: float
    patience: int
    known: Words | None = None
    erased: Words | None = None
    probe_edges: Indices | None = None
    rates: Rates | None = None
    # Row k has bit k of each bit's group, so the first is Bob's own words, unless he ignores their values.
    planes: Words | None = field(default=None, repr=False)

    def edges_with(self, code: Code) -> Indices:
        return code.edges if self.probe_edges is None else np.append(self.probe_edges, code.edges)


class Decoding(Protocol):
    rates: Rates | None  # as the runs so far have revised them
    held_bytes: int  # at Bob, between runs

    def run(self, row_ends: Indices, syndrome: Words) -> Run:
        """Goes on from where the last run stopped."""


class SoftDecoding(Protocol):
    held_bytes: int

    def run(self, reveals: Sequence[tuple[Rows, Words]]) -> SoftRun:
        """Goes on from where the last run stopped."""


class LocalDecoding:
    def __init__(self, code: Code, brief: Brief, kernel: str) -> None:
        self.rates = brief.rates
        self.held_bytes = LANES * (code.edges.size + 2 * code.columns)
        self._brief = brief
        self._revises = brief.qber * LANES * code.columns >= _FEWEST_ERRORS_TO_REVISE
        self._decoder = BitDecoder(
            brief.edges_with(code),
            code.columns,
            brief.qber,
            known=brief.known,
            erased=brief.erased,
            kernel=kernel,
        )
        if self.rates and self.rates.uneven:
            self._weigh(self._qbers(self.rates))

    def run(self, row_ends: Indices, syndrome: Words) -> Run:
        result = self._decoder.run(row_ends, syndrome, _MAX_ITERATIONS, self._brief.patience)
        for _ in range(_MOST_REVISIONS * self._revises):
            if result.converged or result.in_trapping_set or not self._revise():
                break
            result = self._decoder.run(row_ends, syndrome, _MAX_ITERATIONS, self._brief.patience)
        return result

    def _revise(self) -> bool:
        """A stalled decoder may show that some groups err more than was thought, and then gets further."""
        if (rates := self.rates) is None:
            return False
        self._weigh(before := self._qbers(rates))
        revised = rates.revised(*self._decoder.evidence(before))
        after = self._qbers(revised)
        if np.abs(np.log(after / before)) @ rates.sizes < _WORTH_A_RUN * rates.sizes.sum():
            return False
        self.rates = revised
        self._weigh(after)
        return True

    def _qbers(self, rates: Rates) -> Floats:
        qber = max(self._brief.qber, LOWEST_QBER)
        return rates.qbers(qber) if rates.uneven else np.full(rates.sizes.size, qber)

    def _weigh(self, qbers: Floats) -> None:
        assert self._brief.planes is not None
        self._decoder.weigh(self._brief.planes, qbers)
