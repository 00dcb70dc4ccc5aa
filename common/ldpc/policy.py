"""What tells the LDPC methods apart: which code, how much first, and how much more.

None of it is protocol: Alice names her code and Bob his sizes, so a release may change all of it.
The constants here are choices; those that are measured stand in fit.py.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from keymend.common.bits import Indices
from keymend.common.entropy import binary_entropy, qber_with_entropy
from keymend.common.ldpc.code import LANES
from keymend.common.ldpc.ensembles import design_efficiency
from keymend.common.ldpc.fit import FIT

LOWEST_QBER = 0.0003  # below this, a code has too few rows to tell its columns apart
_LONG_FRAME_ENTROPY = 60_000
_LONG_FRAME_BITS = 1 << 19
_NOISY = 0.035  # a QBER
_SLOW_START = 0.022  # the most by which the fit overstates the shortfall of an ensemble that starts slowly
# Uneven errors save a share of the entropy. The ensembles are designed for even ones.
_MOST_UNEVEN = 0.1  # the saving that they can be bent to follow
_VERY_UNEVEN_LOSS = 0.55  # of any further saving
_LEAN_A_SHARE = 1.4  # how far they are bent, for each share saved
_UNEVEN_SHORTFALL = 0.2  # by which the fit overstates a shortfall, for each share saved
_CAUTION_A_DOUBLING = 0.25  # of the frames
_CAUTION_BY_REVEALS_LEFT = 3.0, 0.5


@dataclass(frozen=True)
class Policy:
    family: str
    max_columns: int
    boldness: float  # standard deviations below the expected need at which Alice starts
    least_step: float  # of the scatter between frames
    patience: int  # iterations without progress before Bob asks for more
    allowance: float = 0.0  # efficiency given away at first: a frame at its limit is slow to decode
    least_efficiency: float = 0.0  # for the same reason
    rate_grid: float = 1.03  # between the codes that get built; splitting covers the rest
    degree_two_kept: float = 1.0
    shortfall_trusted: float = 1.0  # the fit overstates it for an ensemble that starts slowly
    for_long_frames: tuple[Policy, Policy] | None = None  # on a quiet link, and on a noisy one

    def suited_to(self, qber: float, frame_bits: int) -> Policy:
        """Only a frame with many checks gains from an ensemble that is close to its threshold."""
        long = frame_bits >= _LONG_FRAME_BITS and frame_bits * binary_entropy(qber) > _LONG_FRAME_ENTROPY
        return self.for_long_frames[int(qber >= _NOISY)] if long and self.for_long_frames else self

    def rows_needed(self, qber: float, frame_bits: int) -> float:
        """What a typical frame with exactly this share of errors decodes with."""
        qber = max(qber, LOWEST_QBER)
        design = design_efficiency(self.family, qber)
        finite_length = FIT.finite_length_loss(qber * frame_bits)
        return max(design + finite_length, self.least_efficiency) * binary_entropy(qber) * frame_bits / LANES

    def first_rows(self, qber: float, frame_bits: int) -> float:
        return self.rows_needed(qber, frame_bits) * (1 + self.allowance)

    def shortfall(
        self, qber: float, frame_bits: int, row_ends: Indices, unsatisfied_on_input: int, entropy_share: float
    ) -> float:
        """The share of further rows that a stalled decoder needs, by how many checks it fails."""
        fitted = FIT.shortfall(
            *self.stall_signs(qber, frame_bits, row_ends, unsatisfied_on_input, entropy_share)
        )
        overstated = _UNEVEN_SHORTFALL * min(1 - entropy_share, _MOST_UNEVEN)
        return max(self.shortfall_trusted * fitted, fitted - _SLOW_START) - overstated

    def stall_signs(
        self,
        qber: float,
        frame_bits: int,
        row_ends: Indices,
        unsatisfied_on_input: int,
        entropy_share: float = 1,
    ) -> tuple[float, float]:
        """The decoder's lag, and the QBER that these rows can just bear.

        The yardstick is a frame at that QBER: its decoder gets a fixed way past the raw word
        before it slows down.
        """
        qber = max(qber, LOWEST_QBER)
        bearable = qber_with_entropy(
            binary_entropy(qber)
            * row_ends.size
            / self.rows_needed(even_qber(qber, entropy_share), frame_bits)
        )
        raw_bias = np.mean((1 - 2 * bearable) ** (np.diff(row_ends, prepend=0) - 1.0))
        bias = 1 - 2 * unsatisfied_on_input / (LANES * row_ends.size)
        return float(raw_bias - bias), bearable

    def deviations(self, frames: int, reveals_left: int | None) -> float:
        """Where to aim, in standard deviations above the expected need."""
        if reveals_left is not None and reveals_left < 2:
            return caution_for(frames) + _CAUTION_BY_REVEALS_LEFT[reveals_left]
        return caution_for(frames) - self.boldness


def even_qber(qber: float, entropy_share: float) -> float:
    """The QBER of a link that costs as much, and whose bits are all alike."""
    share = entropy_share * (1 + _VERY_UNEVEN_LOSS * max(1 - _MOST_UNEVEN - entropy_share, 0))
    return qber if share == 1 else qber_with_entropy(share * binary_entropy(qber))


def uneven_lean(entropy_share: float) -> float:
    """Uneven errors decode best with the degrees for more rows than they need: by the square of this."""
    return round(1 + _LEAN_A_SHARE * min(1 - entropy_share, _MOST_UNEVEN), 2)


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


# Our kernel loses a little late in decoding, which more columns of degree 2 make up for.
LONG = Policy(
    "long",
    1 << 14,
    boldness=0.3,
    least_step=1.3,
    patience=12,
    allowance=0.005,
    least_efficiency=1.026,
    rate_grid=1.008,
    degree_two_kept=1.05,
    shortfall_trusted=0.3,
)
_QUIET_LONG = replace(LONG, family="quiet", boldness=0.4, least_step=1.1, allowance=0.009, degree_two_kept=1)
LEAN = Policy(
    "lean",
    1 << 14,
    boldness=0.4,
    least_step=1.3,
    patience=9,
    allowance=0.006,
    for_long_frames=(_QUIET_LONG, LONG),
)
FAST = Policy("fast", 1 << 11, boldness=0.5, least_step=4, patience=3, least_efficiency=1.135)
CLASSIC = Policy("long", 3125, boldness=0, least_step=2, patience=30)
