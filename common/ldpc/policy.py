"""What tells the LDPC methods apart: which code, how much first, and how much more.

None of it is protocol: Alice names her code and Bob his sizes, so a release may change all of it.
The constants here are choices; those that are measured stand in fit.py.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from keymend.common.bits import Indices
from keymend.common.entropy import binary_entropy, qber_with_entropy
from keymend.common.ldpc.code import LANES
from keymend.common.ldpc.ensembles import design_efficiency
from keymend.common.ldpc.fit import FIT

LOWEST_QBER = 0.0003  # below this, a code has too few rows to tell its columns apart
_LONG_FRAME_ENTROPY = 60_000
_LONG_FRAME_BITS = 1 << 19
_CAUTION_A_DOUBLING = 0.25  # of the frames
_CAUTION_BY_REVEALS_LEFT = 3.0, 0.5


@dataclass(frozen=True)
class Policy:
    family: str
    max_columns: int
    boldness: float  # standard deviations below the expected need at which Alice starts
    least_step: float  # of the scatter between frames
    patience: int  # sweeps without progress before Bob asks for more
    allowance: float = 0.0  # efficiency given away at first: a frame at its limit is slow to decode
    least_efficiency: float = 0.0  # for the same reason

    def family_for(self, qber: float, frame_bits: int) -> str:
        """Only a frame with many checks gains from an ensemble with a narrow tunnel."""
        long = (
            self.family == "lean"
            and frame_bits >= _LONG_FRAME_BITS
            and frame_bits * binary_entropy(qber) > _LONG_FRAME_ENTROPY
        )
        return "long" if long else self.family

    def rows_needed(self, qber: float, frame_bits: int) -> float:
        """What a typical frame with exactly this share of errors decodes with."""
        qber = max(qber, LOWEST_QBER)
        design = design_efficiency(self.family_for(qber, frame_bits), qber)
        finite_length = FIT.finite_length_loss(qber * frame_bits)
        return max(design + finite_length, self.least_efficiency) * binary_entropy(qber) * frame_bits / LANES

    def first_rows(self, qber: float, frame_bits: int) -> float:
        return self.rows_needed(qber, frame_bits) * (1 + self.allowance)

    def shortfall(self, qber: float, frame_bits: int, row_ends: Indices, checks_at_odds: int) -> float:
        """The share of further rows that a stalled decoder needs, by how many checks it fails."""
        return FIT.shortfall(*self.stall_signs(qber, frame_bits, row_ends, checks_at_odds))

    def stall_signs(
        self, qber: float, frame_bits: int, row_ends: Indices, checks_at_odds: int
    ) -> tuple[float, float]:
        """The decoder's lag, and the QBER that these rows can just bear.

        The yardstick is a frame at that QBER: its decoder gets a fixed way past the raw word
        before it slows down.
        """
        qber = max(qber, LOWEST_QBER)
        bearable = qber_with_entropy(
            binary_entropy(qber) * row_ends.size / self.rows_needed(qber, frame_bits)
        )
        raw_bias = np.mean((1 - 2 * bearable) ** (np.diff(row_ends, prepend=0) - 1.0))
        bias = 1 - 2 * checks_at_odds / (LANES * row_ends.size)
        return float(raw_bias - bias), bearable

    def deviations(self, frames: int, reveals_left: int | None) -> float:
        """Where to aim, in standard deviations above the expected need."""
        if reveals_left is not None and reveals_left < 2:
            return caution_for(frames) + _CAUTION_BY_REVEALS_LEFT[reveals_left]
        return caution_for(frames) - self.boldness


def caution_for(frames: int) -> float:
    """In standard deviations. The slowest frame sets a block's round trips, so many frames aim higher."""
    return _CAUTION_A_DOUBLING * math.log2(frames)


def scatter(qber: float, frame_bits: int) -> float:
    """How much the rows needed vary, relatively, among frames with the same number of errors."""
    return FIT.scatter(max(qber, LOWEST_QBER) * frame_bits)


def need_spread(qber: float, frame_bits: int, qber_spread: float) -> float:
    """The same, when the number of errors is only expected."""
    qber = min(max(qber, LOWEST_QBER), 0.4)
    elasticity = qber * math.log2((1 - qber) / qber) / binary_entropy(qber)
    counting = 1 / (qber * frame_bits + 1)
    return math.sqrt(scatter(qber, frame_bits) ** 2 + elasticity**2 * (counting + qber_spread**2))


LEAN = Policy("lean", 1 << 14, boldness=0.4, least_step=1.3, patience=9, allowance=0.006)
FAST = Policy("fast", 1 << 11, boldness=0.5, least_step=4, patience=3, least_efficiency=1.135)
CLASSIC = Policy("long", 3125, boldness=0, least_step=2, patience=30)
