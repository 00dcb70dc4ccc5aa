"""Short parities that estimate an unknown QBER, and the estimate from any set of failed checks.

A parity of about 0.3 / QBER bits says more about the QBER than a sampled bit does, and unlike a
sample it is not wasted: the decoder uses it as one more check.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from keymend.common import _native
from keymend.common.bits import Indices, Words
from keymend.common.entropy import binary_entropy
from keymend.common.ldpc.code import LANES, Code
from keymend.common.protocol.likelihood import log_likelihood
from keymend.common.protocol.seeds import Purpose, derive

MAX_ROWS = 256
MAX_DEGREE = 512
MAX_PROBES = 2
_NEEDED_A_ROW = 15
_ENOUGH_ROWS, _BITS_A_FURTHER_ROW = 12, 100_000
_ERRORS_A_PARITY = 0.5
_SPREAD_OF_A_ROW = 0.38
_USUAL_QBER = 0.04
_GRID = np.geomspace(1e-4, 0.499, 400)


def probe_rows(key_bits: int, qber: float) -> int:
    """As many as pay for themselves at this QBER."""
    needed = key_bits * binary_entropy(qber) / LANES
    return max(
        min(
            round(
                min(
                    needed / _NEEDED_A_ROW,
                    math.sqrt(key_bits) / 30,
                    _ENOUGH_ROWS + key_bits / _BITS_A_FURTHER_ROW,
                )
            ),
            MAX_ROWS // MAX_PROBES,
        ),
        1,
    )


def probe_degrees(rows: int, frame_bits: int, lowest: float, highest: float) -> list[int]:
    """Rows for every QBER in the range."""
    qbers = np.geomspace(lowest, highest, 2 * rows + 1)[1::2]
    degrees = np.clip(_ERRORS_A_PARITY / qbers, 2, min(MAX_DEGREE, frame_bits // 256))
    return [round(degree) for degree in degrees.tolist()]


def probe_spread(rows: int) -> float:
    """Of the logarithm of the QBER that so many rows show."""
    return _SPREAD_OF_A_ROW / math.sqrt(rows)


def probe_checks(seed: int, degrees: Sequence[int], key_columns: int) -> Code:
    """Rows over the first frame's key columns, which are taken in a shuffled order, round and round."""
    seed = derive(seed, Purpose.PROBE)
    row_ends = np.cumsum(degrees, dtype=np.uint32)
    columns = np.resize(_native.permutation(derive(seed, 0), key_columns), int(row_ends[-1]))
    shifts = _native.random_words(derive(seed, 1), int(row_ends[-1])) % LANES
    return Code(key_columns, (columns * LANES + shifts).astype(np.uint32), row_ends)


@dataclass(frozen=True)
class Estimate:
    """The likelihood of each QBER, as a running total over the grid."""

    _cumulative: np.ndarray

    @classmethod
    def from_checks(cls, row_ends: Indices, differences: Words, wary: bool = False) -> Estimate:
        """A few checks that fail half the time fit any high QBER; if `wary`, high ones count as rare."""
        lengths = np.diff(row_ends, prepend=0)
        checks = LANES * np.bincount(lengths)
        degrees = np.flatnonzero(checks)
        failed = np.bincount(lengths, np.bitwise_count(differences))[degrees]
        likelihood = log_likelihood(_GRID, degrees, checks[degrees], failed)
        likelihood -= wary * _GRID / _USUAL_QBER
        weights = np.exp(likelihood - likelihood.max())
        return cls((np.cumsum(weights) - weights / 2) / weights.sum())

    def at(self, deviations: float) -> float:
        """The QBER so many standard deviations above the median."""
        return float(np.interp((1 + math.erf(deviations / math.sqrt(2))) / 2, self._cumulative, _GRID))
