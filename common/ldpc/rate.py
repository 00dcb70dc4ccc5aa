"""Rate control for `ldpc` and `ldpc-fast`: how many rows a frame needs, and how many to disclose.

docs/rate-control.md explains the model, and what each choice buys. It is our own, and empirical: it holds
for our codes on our decoder. None of it is protocol, since Alice names her code and Bob his sizes.
"""

import json
import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from keymend.common.bits import Indices
from keymend.common.entropy import binary_entropy, qber_with_entropy
from keymend.common.ldpc.code import LANES
from keymend.common.ldpc.ensembles import design_efficiency, families
from keymend.common.ldpc.probe import MAX_DEGREE, MAX_PROBES, MAX_ROWS

# Aims, in standard deviations above the median.
FIRST_AIM = -0.4  # of the need, for Alice's first rows
SAFE_AIM = 3  # when no reveal can follow; when one can, it is the median
AIM_A_DOUBLING = 0.25  # of the frames, since the slowest sets the round trips
# The probe.
SMALLEST_PROBED_BITS = 4096  # a shorter frame has room for no parity long enough
SAFE_HINT = 0.03  # splitting makes up cheaply for three times the hint, so only a lower one is probed
NEEDED_A_PROBE_ROW, CUBE_ROOTS_A_PROBE_ROW = 15, 5  # it is a small part of the need, and grows slowly
ERRORS_A_PARITY = 0.5  # with which a parity says most about the QBER
USUAL_QBER = 0.04  # a probe is too short to rule out far higher ones, so those count as rare
PROBE_SPREAD = 0.23  # in ln QBER, for one row: about how far below the truth Bob then aims
SOUND_ROWS = 19  # a column has at most an edge a row, so a code of fewer is poor however it is split
# Bob's steps.
LEAP = 0.96  # of the rows that the syndrome's QBER needs; small steps do the rest
STEP_GROWTH = 0.3  # of the least step, for each further stall
COLD_STEP = 0.01  # of the rows, at most, after a probe: such a block is worth more round trips
COLD_PATIENCE_BITS = 80_000  # a shorter cold frame gets as much of the decoder's time
WRONG_PRIOR = 1.1  # a decoder starts afresh when its QBER is off by this factor
SUMS_A_CUBE_ROOT = 2  # of the rows: a longer frame has larger trapping sets
# The code.
LOWEST_QBER = 0.0003  # below this, it has too few rows to tell its columns apart
LEADING_BITS = 7  # frames share a code when their columns and rows agree in so many
LONG_FRAME_BITS, LONG_FRAME_ENTROPY = 1 << 19, 60_000  # from which an ensemble near its threshold pays
LONG_PATIENCE = 12  # since that starts slowly
DEGREE_TWO = 1.05  # more such columns help late in decoding, in a code that will be split or is `long`
BEND = 0.37  # of the degrees, for the square root of the entropy that uneven errors save


@dataclass(frozen=True)
class Fit:
    """What simulation says. fit.json is the output of `keymend codes fit`."""

    scatter_scale: float
    scatters_above_design: float
    efficiency_offset: float
    shortfall_per_lag: float
    shortfall_offset: float

    def scatter(self, qber: float, bits: int) -> float:
        """How much the need varies, relatively, among frames with the same number of errors."""
        return self.scatter_scale * counting_noise(qber, bits)

    def shortfall(self, lag: float) -> float:
        """The share of further rows that a stalled frame needs. Far from its need, the lag says little."""
        return self.shortfall_offset * (1 + math.tanh(self.shortfall_per_lag * lag / self.shortfall_offset))


FIT = Fit(**json.loads(Path(__file__).with_name("fit.json").read_text()))


@dataclass(frozen=True)
class Policy:
    """What tells `ldpc` from `ldpc-fast`."""

    families: tuple[str, ...]  # for any frame; or for a short one, a long and quiet one, and a long one
    max_columns: int
    patience: int  # iterations without progress before Bob asks for more
    step: float  # his least, in scatters
    estimate_aim: float  # of the QBER that a probe or a syndrome shows
    least_efficiency: float  # a frame at its limit is slow to decode
    margin: float = 0  # of efficiency, for the same reason
    fit: Fit = FIT

    def family(self, qber: float, bits: int) -> str:
        """`quiet` serves for as long as it has an ensemble to bend towards."""
        short, *longer = self.families
        if not longer or bits < LONG_FRAME_BITS or bits * binary_entropy(qber) < LONG_FRAME_ENTROPY:
            return short
        return longer[qber >= families()[longer[0]][-2].qber]

    def need(self, qber: float, bits: int, entropy_share: float = 1) -> float:
        """The rows with which a typical frame decodes. Uneven errors count as fewer even ones."""
        family = self.family(qber, bits)
        even = qber if entropy_share == 1 else qber_with_entropy(entropy_share * binary_entropy(qber))
        even = max(even, LOWEST_QBER)
        loss = self.fit.scatters_above_design * self.fit.scatter(even, bits) + self.fit.efficiency_offset
        efficiency = max(design_efficiency(family, even) + loss + self.margin, self.least_efficiency)
        return efficiency * binary_entropy(even) * bits / LANES

    def lag(
        self, qber: float, bits: int, row_ends: Indices, unsatisfied: int, entropy_share: float = 1
    ) -> float:
        """How far a decoder's checks are behind those of a raw frame that these rows could just bear."""
        bearable = qber_with_entropy(
            binary_entropy(qber) * row_ends.size / self.need(qber, bits, entropy_share)
        )
        raw_bias = np.mean((1 - 2 * bearable) ** (np.diff(row_ends, prepend=0) - 1.0))
        return float(raw_bias - 1 + 2 * unsatisfied / (LANES * row_ends.size))


_LEAN = "lean", "quiet", "long"
LEAN = Policy(_LEAN, 1 << 14, patience=9, step=1.3, estimate_aim=-1.1, least_efficiency=1.031, margin=0.006)
FAST = Policy(("fast",), 1 << 11, patience=3, step=4, estimate_aim=-1.4, least_efficiency=1.135)


def counting_noise(qber: float, bits: int) -> float:
    return 1 / math.sqrt(max(qber, LOWEST_QBER) * bits + 1)


def spread(qber: float, bits: int, qber_spread: float = 0) -> float:
    """How much the need varies, relatively, when the number of errors is only expected."""
    qber = max(qber, LOWEST_QBER)
    elasticity = qber * math.log2((1 - qber) / qber) / binary_entropy(qber)
    return math.hypot(
        FIT.scatter(qber, bits), elasticity * math.hypot(counting_noise(qber, bits), qber_spread)
    )


def aim(usual: float, reveals_left: int | None, frames: int = 1) -> float:
    limited: dict[int | None, float] = {0: SAFE_AIM, 1: 0}
    return limited.get(reveals_left, usual) + AIM_A_DOUBLING * math.log2(frames)


def bend(entropy_share: float) -> float:
    """Uneven errors decode best with the degrees for more rows than they need: by the square of this."""
    return round(1 + BEND * math.sqrt(max(1 - entropy_share, 0)), 2)


def grain(size: int) -> int:
    return 1 << max(size.bit_length() - LEADING_BITS, 0)


def on_the_grid(rows: float) -> int:
    return int(rows) // grain(int(rows)) * grain(int(rows))


def probe_rows(key_bits: int, qber: float) -> int:
    """As many as pay for themselves at this QBER."""
    needed = key_bits * binary_entropy(qber) / LANES
    rows = min(needed / NEEDED_A_PROBE_ROW, math.cbrt(key_bits) / CUBE_ROOTS_A_PROBE_ROW)
    return min(max(round(rows), 1), MAX_ROWS // MAX_PROBES)


def probe_degrees(rows: int, frame_bits: int, lowest: float, highest: float) -> list[int]:
    """Rows for every QBER in the range."""
    qbers = np.geomspace(lowest, highest, 2 * rows + 1)[1::2]
    degrees = np.clip(ERRORS_A_PARITY / qbers, 2, min(MAX_DEGREE, frame_bits // LANES))
    return [round(degree) for degree in degrees.tolist()]
