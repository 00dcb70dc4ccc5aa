"""How much Bob asks for when a frame has not decoded."""

from __future__ import annotations

import math
from dataclasses import dataclass

from keymend.bob.methods.ldpc.frame import FittedFrame
from keymend.common.entropy import binary_entropy
from keymend.common.ldpc import sizes, sketch
from keymend.common.ldpc.code import LANES
from keymend.common.ldpc.policy import Policy, scatter
from keymend.common.ldpc.probe import Estimate
from keymend.common.protocol.leakage import Limits

_GROWTH = 1.4
_SURE = 5  # standard deviations before Bob gives up on a block
_PROBE_BOLDNESS = 0.7
_FAR = 0.04  # of the rows; this short of them, the QBER may not be the one expected


@dataclass(frozen=True)
class Sizing:
    policy: Policy
    limits: Limits
    frames: int
    frame_bits: int

    def for_probe(self, estimate: Estimate, reveals_left: int | None) -> int:
        self._check_limit(estimate)
        # Frames share the probe's error, so their number is no reason for caution.
        aim = self.policy.deviations(1, reveals_left) - _PROBE_BOLDNESS * (reveals_left != 0)
        return sizes.for_rows(binary_entropy(estimate.at(aim)) * (self.frame_bits // LANES))

    def for_frame(self, frame: FittedFrame, reveals_left: int | None) -> int:
        assert frame.attempt is not None
        nearly = frame.attempt.converged or frame.attempt.trapped
        if (nearly or not frame.can_split) and (size := self.for_sums(frame, suspect=True)):
            return size
        row_ends, syndrome = frame.checks()
        spread = scatter(frame.qber, self.frame_bits)
        crowd = 1 + 0.2 * math.log2(self.frames)
        # Steps that the decoder's state does not justify grow, so that a hard frame ends in few rounds.
        blind = self.policy.least_step * spread * crowd * _GROWTH ** min(frame.blind_steps, 12)
        step = max(
            self.policy.shortfall(frame.qber, self.frame_bits, row_ends, frame.attempt.checks_at_odds), blind
        )
        frame.blind_steps += step == blind
        rows = frame.rows * min(step, 0.25)
        if step > _FAR or frame.stalls > 2:
            estimate = Estimate.from_checks(row_ends, syndrome)
            self._check_limit(estimate)
            low = estimate.at(-2)
            # Dense checks fail half the time at any high QBER, and then only the lower bound means much.
            rows = max(rows, 0.96 * self.policy.rows_needed(min(low, 0.2), self.frame_bits) - frame.rows)
            if not low / 1.25 < frame.qber < 1.25 * estimate.at(2):
                frame.restart(min(estimate.at(0), 1.5 * low))
        if reveals_left == 1:
            rows = 2 * rows + 4 * spread * frame.rows
        return sizes.for_rows(rows)

    def for_sums(self, frame: FittedFrame, suspect: bool) -> int:
        """Doubles a frame's power sums. One sum is enough to clear a frame that is probably right."""
        told = len(frame.sum_differences)
        first = min(max(frame.rows // 24, 6), 16) if suspect else 1
        count = min(max(told, first - told), sketch.MAX_SUMS - told)
        return sizes.for_sums(count) if count else sizes.ACK

    def _check_limit(self, estimate: Estimate) -> None:
        # Checks share their high-degree columns, so they are less independent than the estimate assumes.
        self.limits.check_qber(estimate.at(-_SURE) / 1.1, "the parities show a QBER above")
