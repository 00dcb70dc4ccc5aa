"""Rate control for `ldpc` and `ldpc-fast`: how many rows a frame needs, and how many to disclose.

A frame's *need* is the number of rows with which it decodes. The *scatter* is how much the need varies among
frames with equally many errors, and the *spread* adds the uncertainty in the number of errors. An *aim* says
how many standard deviations above the median a guess is placed. A block is *cold* if it starts with a probe
(see probe.py) for want of a good forecast of its QBER. The *entropy share* is the entropy of a frame's errors
as a share of that of evenly spread ones.

docs/rate-control.md explains the model, and what each choice buys. The model is our own, and empirical: it
holds for our codes on our decoder. None of it is part of the protocol, since Alice names her code and Bob
says how much more he wants.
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

# The first three constants are aims, in standard deviations above the median.
FIRST_AIM = -0.4  # Alice's first rows aim here, relative to the frame's need.
SAFE_AIM = 3  # This applies when no reveal can follow. When just one can, the aim is the median.
# The aim rises by this each time the number of frames doubles, since the slowest frame sets the number of
# round trips.
AIM_A_DOUBLING = 0.25

# The next constants shape the probe.

SMALLEST_PROBED_BITS = 4096  # A shorter frame has no room for a parity that is long enough.
# Only a QBER hint below this is tested with a probe. From here on, splitting rows makes up cheaply for a QBER
# of three times the hint.
SAFE_HINT = 0.03
# A probe has at most one row for every 15 rows needed, and for every 5 in the cube root of the key's length.
# So it is a small part of the need, and grows slowly.
NEEDED_A_PROBE_ROW, CUBE_ROOTS_A_PROBE_ROW = 15, 5
ERRORS_A_PARITY = 0.5  # A parity says most about the QBER if it covers this many errors on average.
USUAL_QBER = 0.04  # A probe is too short to rule out QBERs far above this, so those count as rare.
# This is the uncertainty in ln QBER after a probe of one row, which is about how far below the truth Bob then
# aims.
PROBE_SPREAD = 0.23
# A column has at most one edge in each row, so a code that is built with fewer rows than this is poor however
# it is split.
SOUND_ROWS = 19

# The next constants set what Bob does after a stall.

# After a stall, Bob leaps to this share of the rows needed at the QBER that the syndrome shows. Small steps
# do the rest.
LEAP = 0.96
SPLIT_LOSS = 0.3  # The last reveal allows for rows from splits being worth this much less than a code's own.
STEP_GROWTH = 0.3  # Each further stall adds this share to Bob's least step.
# After a probe, the least step starts at no more than this share of the rows, because a cold block is worth
# more round trips.
COLD_STEP = 0.01
# A cold frame that is shorter than this gets more iterations, so that it has as much of the decoder's time as
# a frame of this length.
COLD_PATIENCE_BITS = 80_000
WRONG_PRIOR = 1.1  # A decoder starts afresh when the QBER that it assumed is off by this factor.
# Bob first asks for this many power sums times the cube root of the rows, since a longer frame has larger
# trapping sets.
SUMS_A_CUBE_ROOT = 2

# The remaining constants choose the code.

LOWEST_QBER = 0.0003  # A code for a lower QBER would have too few rows to tell its columns apart.
LEADING_BITS = 7  # Frames share a code if their counts of columns and rows agree in so many top bits.
# From this length and this many bits of error entropy on, it pays to use an ensemble that works near its
# *threshold*, the highest QBER that it can correct.
LONG_FRAME_BITS, LONG_FRAME_ENTROPY = 1 << 19, 60_000
LONG_PATIENCE = 12  # Such an ensemble starts slowly, so it gets this many iterations without progress.
# This factor adds columns of degree 2, which help late in decoding. It applies to a code that will be split,
# or is of the family `long`.
DEGREE_TWO = 1.05
# This is how far `bend` shifts the column degrees, for each unit of the square root of the share of entropy
# that uneven errors save.
BEND = 0.37


@dataclass(frozen=True)
class Fit:
    """Holds the model's constants that are fitted to simulation. `keymend codes fit` writes fit.json."""

    scatter_scale: float
    scatters_above_design: float
    efficiency_offset: float
    shortfall_per_lag: float
    shortfall_offset: float

    def scatter(self, qber: float, bits: int) -> float:
        """Returns the relative standard deviation of the need among frames with equally many errors."""
        return self.scatter_scale * counting_noise(qber, bits)

    def shortfall(self, lag: float) -> float:
        """Returns how many more rows a stalled frame needs, as a share of those that it has.

        `lag` comes from `Policy.lag`. The result levels off, because the lag says little about a frame that
        is far from its need.
        """
        return self.shortfall_offset * (1 + math.tanh(self.shortfall_per_lag * lag / self.shortfall_offset))


FIT = Fit(**json.loads(Path(__file__).with_name("fit.json").read_text()))


@dataclass(frozen=True)
class Policy:
    """Holds the choices in which `ldpc` and `ldpc-fast` differ."""

    # This names either one family of ensembles for every frame, or three: for a short frame, for a long one
    # with a low QBER, and for any other long one.
    families: tuple[str, ...]
    max_columns: int
    patience: int  # Bob asks for more after this many iterations without progress.
    step: float  # This is the least that Bob asks for after a stall, in scatters.
    estimate_aim: float  # This is Bob's aim when he reads a QBER from a probe or a syndrome.
    least_efficiency: float  # No frame is planned closer to the Shannon limit, where it would decode slowly.
    margin: float = 0  # This is added to the efficiency, also to keep decoding fast.
    fit: Fit = FIT

    def family(self, qber: float, bits: int) -> str:
        """Returns the name of the family of ensembles for a frame of this QBER and length.

        A long frame gets `quiet` only below the QBER of that family's last ensemble but one, so that there is
        still an ensemble for `bend` to shift the degrees towards.
        """
        short, *longer = self.families
        if not longer or bits < LONG_FRAME_BITS or bits * binary_entropy(qber) < LONG_FRAME_ENTROPY:
            return short
        return longer[qber >= families()[longer[0]][-2].qber]

    def need(self, qber: float, bits: int, entropy_share: float = 1) -> float:
        """Returns the number of rows with which a typical frame decodes.

        Unevenly spread errors count as the smaller number of even ones that has the same entropy.
        """
        family = self.family(qber, bits)
        even = qber if entropy_share == 1 else qber_with_entropy(entropy_share * binary_entropy(qber))
        even = max(even, LOWEST_QBER)
        loss = self.fit.scatters_above_design * self.fit.scatter(even, bits) + self.fit.efficiency_offset
        efficiency = max(design_efficiency(family, even) + loss + self.margin, self.least_efficiency)
        return efficiency * binary_entropy(even) * bits / LANES

    def lag(
        self, qber: float, bits: int, row_ends: Indices, unsatisfied: int, entropy_share: float = 1
    ) -> float:
        """Returns how far a stalled decoder is behind, judging by its `unsatisfied` checks.

        It is compared with a frame that has not been decoded at all, and has the highest QBER that these rows
        could just correct. The lag is twice the difference in their shares of unsatisfied checks.
        """
        bearable = qber_with_entropy(
            binary_entropy(qber) * row_ends.size / self.need(qber, bits, entropy_share)
        )
        raw_bias = np.mean((1 - 2 * bearable) ** (np.diff(row_ends, prepend=0) - 1.0))
        return float(raw_bias - 1 + 2 * unsatisfied / (LANES * row_ends.size))


_LEAN = "lean", "quiet", "long"
LEAN = Policy(_LEAN, 1 << 14, patience=9, step=1.3, estimate_aim=-1.1, least_efficiency=1.031, margin=0.006)
FAST = Policy(("fast",), 1 << 11, patience=3, step=4, estimate_aim=-1.4, least_efficiency=1.135)


def counting_noise(qber: float, bits: int) -> float:
    """Returns roughly the relative standard deviation of the number of errors in a frame."""
    return 1 / math.sqrt(max(qber, LOWEST_QBER) * bits + 1)


def spread(qber: float, bits: int, qber_spread: float = 0) -> float:
    """Returns the relative standard deviation of the need, when the number of errors is only a forecast.

    `qber_spread` is the relative uncertainty of the QBER itself.
    """
    qber = max(qber, LOWEST_QBER)
    elasticity = qber * math.log2((1 - qber) / qber) / binary_entropy(qber)
    return math.hypot(
        FIT.scatter(qber, bits), elasticity * math.hypot(counting_noise(qber, bits), qber_spread)
    )


def aim(usual: float, reveals_left: int | None, frames: int = 1) -> float:
    """Returns the aim to use. It is `usual`, but higher for many frames or with at most one reveal left."""
    limited: dict[int | None, float] = {0: SAFE_AIM, 1: 0}
    return limited.get(reveals_left, usual) + AIM_A_DOUBLING * math.log2(frames)


def bend(entropy_share: float) -> float:
    """Returns the factor by which a code's degrees are shifted to suit unevenly spread errors.

    Such errors decode best with the degrees that were designed for more rows than they need. The rows are
    multiplied by the square of this factor.
    """
    return round(1 + BEND * math.sqrt(max(1 - entropy_share, 0)), 2)


def grain(size: int) -> int:
    """Returns the step to which a count of columns or rows is rounded, so that like frames share a code."""
    return 1 << max(size.bit_length() - LEADING_BITS, 0)


def on_the_grid(rows: float) -> int:
    """Returns the number of rows, rounded down to a multiple of its `grain`."""
    return int(rows) // grain(int(rows)) * grain(int(rows))


def probe_rows(key_bits: int, qber: float) -> int:
    """Returns as many rows for a probe as pay for themselves at this QBER."""
    needed = key_bits * binary_entropy(qber) / LANES
    rows = min(needed / NEEDED_A_PROBE_ROW, math.cbrt(key_bits) / CUBE_ROOTS_A_PROBE_ROW)
    return min(max(round(rows), 1), MAX_ROWS // MAX_PROBES)


def probe_degrees(rows: int, frame_bits: int, lowest: float, highest: float) -> list[int]:
    """Returns a degree for each row of a probe, so that the rows cover QBERs from `lowest` to `highest`."""
    qbers = np.geomspace(lowest, highest, 2 * rows + 1)[1::2]
    degrees = np.clip(ERRORS_A_PARITY / qbers, 2, min(MAX_DEGREE, frame_bits // LANES))
    return [round(degree) for degree in degrees.tolist()]
