"""QBER estimation from the weight of a syndrome, by its likelihood; and the *probe* that is made for it.

A parity of about 0.5 / QBER bits says more about the QBER than a sampled bit does, and the decoder then
uses it as one more check. The estimate takes checks to be independent, and serves rate control alone.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from keymend.common import _native
from keymend.common.bits import Indices, Words
from keymend.common.block.likelihood import log_likelihood
from keymend.common.block.seeds import Purpose, derive
from keymend.common.ldpc.code import LANES, Code

MAX_ROWS = 256
MAX_DEGREE = 512
MAX_PROBES = 2
_GRID = np.geomspace(1e-4, 0.499, 400)


def probe_checks(seed: int, degrees: Sequence[int], key_columns: int) -> Code:
    """Rows over the first frame's key columns, which are taken in a shuffled order, round and round."""
    seed = derive(seed, Purpose.PROBE)
    row_ends = np.cumsum(degrees, dtype=np.uint32)
    columns = np.resize(_native.permutation(derive(seed, 0), key_columns), int(row_ends[-1]))
    shifts = _native.random_words(derive(seed, 1), int(row_ends[-1])) % LANES
    return Code(key_columns, (columns * LANES + shifts).astype(np.uint32), row_ends)


@dataclass(frozen=True)
class QberLikelihood:
    """The likelihood of each QBER, as a running total over the grid."""

    _cumulative: np.ndarray

    @classmethod
    def from_checks(cls, row_ends: Indices, differences: Words, usual_qber: float) -> QberLikelihood:
        """A few checks that fail half the time fit any high QBER; those far above the usual count as rare."""
        lengths = np.diff(row_ends, prepend=0)
        checks = LANES * np.bincount(lengths)
        degrees = np.flatnonzero(checks)
        failed = np.bincount(lengths, np.bitwise_count(differences))[degrees]
        likelihood = log_likelihood(_GRID, degrees, checks[degrees], failed)
        likelihood -= _GRID / usual_qber
        weights = np.exp(likelihood - likelihood.max())
        return cls((np.cumsum(weights) - weights / 2) / weights.sum())

    def at(self, deviations: float) -> float:
        """The QBER so many standard deviations above the median."""
        return float(np.interp((1 + math.erf(deviations / math.sqrt(2))) / 2, self._cumulative, _GRID))
