"""How much Bob asks for when a frame has not decoded."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from keymend.bob.methods.ldpc.frame import FittedFrame
from keymend.common.entropy import binary_entropy
from keymend.common.ldpc import sizes, sketch
from keymend.common.ldpc.code import LANES
from keymend.common.ldpc.policy import LOWEST_QBER, Policy, even_qber, scatter
from keymend.common.ldpc.probe import Estimate
from keymend.common.protocol.leakage import Limits

# Choices, tuned by `keymend bench`. The measured constants stand in common/ldpc/fit.py.

# Standard deviations below the probe's estimate at which Bob aims, by the rows needed. A code of few rows
# loses much by being split, and one of very many has a probe that cannot be far off.
_PROBE_ROWS, _PROBE_BOLDNESS = (40, 300, 500, 1000), (0.7, 1.6, 1.6, 0.7)
_CROWD_A_DOUBLING = 0.2  # larger steps for more frames, as the slowest sets the round trips
_GROWTH, _MOST_GROWTHS = 1.4, 12
_COLD_STEP, _COLD_GROWTH = 0.01, 1.25
_LONGEST_STEP = 0.25  # of the rows
_FAR = 0.04  # of the rows; this short of them, the QBER may not be the one expected
_STALLS_BEFORE_DOUBT = 2  # likewise
_LEAP = 0.96  # of the rows that a QBER so found needs; small steps do the rest
_HIGHEST_QBER = 0.2  # that a leap aims for
_WRONG_PRIOR = 1.25  # a decoder starts afresh when its QBER is off by this factor
_MOST_ABOVE_BOUND = 1.5  # and then from at most this times the QBER's lower bound
_LAST_STEP_FACTOR, _LAST_STEP_SCATTERS = 2, 4  # when only one reveal is left
_ROWS_A_SUM, _FEWEST_SUMS, _MOST_FIRST_SUMS = 24, 6, 16
_ROWS_A_FURTHER_SUM = 160  # a very long frame is trapped with more wrong bits
_SURE = 5  # standard deviations before Bob gives up on a block
_DEPENDENCE = 1.1  # checks share their high-degree columns, which the estimate ignores


@dataclass(frozen=True)
class Sizing:
    policy: Policy
    limits: Limits
    frames: int
    frame_bits: int
    cold: bool  # the block began with a probe, and is worth more round trips

    def for_probe(self, estimate: Estimate, reveals_left: int | None) -> int:
        self._check_limit(estimate)
        # Frames share the probe's error, so their number is no reason for caution.
        rows = binary_entropy(estimate.at(0)) * self.frame_bits / LANES
        boldness = (
            _PROBE_BOLDNESS[0] if reveals_left else float(np.interp(rows, _PROBE_ROWS, _PROBE_BOLDNESS))
        )
        aim = self.policy.deviations(1, reveals_left) - boldness * (reveals_left != 0)
        return sizes.for_rows(binary_entropy(estimate.at(aim)) * (self.frame_bits // LANES))

    def for_frame(self, frame: FittedFrame, reveals_left: int | None) -> int:
        assert frame.last_run is not None
        nearly = frame.last_run.converged or frame.last_run.in_trapping_set
        if (nearly or not frame.can_split) and (size := self.for_sums(frame, suspect=True)):
            return size
        policy = self.policy.suited_to(frame.qber, self.frame_bits)
        row_ends, syndrome = frame.checks()
        share = frame.rates.entropy_share(max(frame.qber, LOWEST_QBER))
        spread = scatter(frame.qber, self.frame_bits)
        crowd = 1 + _CROWD_A_DOUBLING * math.log2(self.frames)
        # Steps that the decoder's state does not justify grow, so that a hard frame ends in few rounds.
        least, growth = policy.least_step * spread * crowd, _GROWTH
        if self.cold:
            least, growth = min(least, _COLD_STEP), _COLD_GROWTH
        blind = least * growth ** min(frame.blind_steps, _MOST_GROWTHS)
        step = max(
            policy.shortfall(
                frame.qber, self.frame_bits, row_ends, frame.last_run.unsatisfied_on_input, share
            ),
            blind,
        )
        frame.blind_steps += step == blind
        rows = frame.rows * min(step, _LONGEST_STEP)
        if step > _FAR or frame.stalls > _STALLS_BEFORE_DOUBT:
            estimate = Estimate.from_checks(row_ends, syndrome)
            self._check_limit(estimate)
            low = estimate.at(-2)
            # Dense checks fail half the time at any high QBER, and then only the lower bound means much.
            rows = max(
                rows,
                _LEAP * policy.rows_needed(even_qber(min(low, _HIGHEST_QBER), share), self.frame_bits)
                - frame.rows,
            )
            if not low / _WRONG_PRIOR < frame.qber < _WRONG_PRIOR * estimate.at(2):
                frame.restart(min(estimate.at(0), _MOST_ABOVE_BOUND * low))
        if reveals_left == 1:
            rows = _LAST_STEP_FACTOR * rows + _LAST_STEP_SCATTERS * spread * frame.rows
        return sizes.for_rows(rows)

    def for_sums(self, frame: FittedFrame, suspect: bool) -> int:
        """Doubles a frame's power sums. One sum is enough to clear a frame that is probably right."""
        told = len(frame.sum_differences)
        first = min(max(frame.rows // _ROWS_A_SUM, _FEWEST_SUMS), _MOST_FIRST_SUMS) if suspect else 1
        first = max(first, frame.rows // _ROWS_A_FURTHER_SUM * suspect)
        count = min(max(told, first - told), sketch.MAX_SUMS - told)
        return sizes.for_sums(count) if count else sizes.ACK

    def _check_limit(self, estimate: Estimate) -> None:
        self.limits.check_qber(estimate.at(-_SURE) / _DEPENDENCE, "the parities show a QBER above")
