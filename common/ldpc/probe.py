"""Estimates the QBER from how many checks differ between the two sides.

Any syndrome will do, but a *probe* is a few rows that are made for this purpose and sent before a code is
chosen. A parity of about 0.5 / QBER bits says more about the QBER than a sampled bit does, and the decoder
then uses it as one more check.

The estimate comes from a likelihood that takes the checks to be independent. It serves rate control alone.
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
    """Returns the rows of a probe, with these degrees, over the first frame's key columns.

    The rows take the columns in a shuffled order, and start that order again when it runs out.
    """
    seed = derive(seed, Purpose.PROBE)
    row_ends = np.cumsum(degrees, dtype=np.uint32)
    columns = np.resize(_native.permutation(derive(seed, 0), key_columns), int(row_ends[-1]))
    shifts = _native.random_words(derive(seed, 1), int(row_ends[-1])) % LANES
    return Code(key_columns, (columns * LANES + shifts).astype(np.uint32), row_ends)


@dataclass(frozen=True)
class QberLikelihood:
    """Holds the likelihood of each QBER in `_GRID`, as a running total that rises from 0 to 1."""

    _cumulative: np.ndarray

    @classmethod
    def from_checks(cls, row_ends: Indices, differences: Words, usual_qber: float) -> QberLikelihood:
        """Returns the likelihood, given for each row the XOR of the two sides' checks.

        A few checks that fail half the time would fit any high QBER, so QBERs far above `usual_qber` are
        counted as rare.
        """
        lengths = np.diff(row_ends, prepend=0)
        checks = LANES * np.bincount(lengths)
        degrees = np.flatnonzero(checks)
        failed = np.bincount(lengths, np.bitwise_count(differences))[degrees]
        likelihood = log_likelihood(_GRID, degrees, checks[degrees], failed)
        likelihood -= _GRID / usual_qber
        weights = np.exp(likelihood - likelihood.max())
        return cls((np.cumsum(weights) - weights / 2) / weights.sum())

    def at(self, deviations: float) -> float:
        """Returns the QBER that lies so many standard deviations above the median."""
        return float(np.interp((1 + math.erf(deviations / math.sqrt(2))) / 2, self._cumulative, _GRID))
