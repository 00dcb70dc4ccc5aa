"""Runs Alice's side of the polar method.

She tells the *frozen bits* of each frame's polar transform, which are those that Bob could only guess, until
he can work out the others. frame.py explains the terms, and planner.py chooses what to tell.
"""

import math

import numpy as np

from keymend.alice.methods.base import Method
from keymend.alice.methods.polar.frame import PolarFrame
from keymend.alice.methods.polar.planner import Planner
from keymend.common.bits import ceil_div
from keymend.common.errors import Reason, TooDifferent, expect
from keymend.common.polar.frozen import MAX_ANSWERS, feedback_bits, salt_for
from keymend.common.polar.layout import LANES, MAX_WORDS, PolarLayout
from keymend.common.session.attempt import Attempt
from keymend.common.session.estimate import QberEstimate
from keymend.v1 import peer_pb2 as wire

_FRAME_WORDS = MAX_WORDS
# Without a forecast, a block of at least this length lets Bob estimate the QBER before it gets a design.
_SMALLEST_PROBED_BITS = 4096
# If the first design does not fit under the cap, its QBER is multiplied by this factor, up to so many times.
_THRIFT, _THRIFTY_TRIES = 0.85, 6


class Polar(Method):
    """Cuts the block into frames, and sends a reveal for each frame that Bob has not decoded."""

    def __init__(self, attempt: Attempt) -> None:
        super().__init__(attempt)
        layout = PolarLayout(
            attempt.prepared.key.size, ceil_div(attempt.prepared.key.size, LANES * _FRAME_WORDS), self.seed
        )
        highest = attempt.account.limits.qber_limit
        self._planners = [
            Planner(PolarFrame(folded), highest) for folded in layout.fold(attempt.prepared.key)
        ]
        self._answers = 0

    def begin(self) -> wire.Answer:
        forecast = self.forecast
        if forecast.qber is None and self.key.size >= _SMALLEST_PROBED_BITS:
            estimate = QberEstimate(math.e * forecast.lowest, 1)
        else:
            estimate = QberEstimate(self.qber, forecast.spread)
        answer = self._tell(self._planners, estimate)
        answer.polar.frames = len(self._planners)
        return answer

    def answer(self, ask: wire.Ask) -> wire.Answer:
        estimate = QberEstimate.dequantised(ask.polar.quantised_qber, ask.polar.quantised_spread)
        expect(len(ask.polar.passed) == 2 * len(self._planners), "expected each frame's progress")
        for planner, passed in zip(self._planners, np.frombuffer(ask.polar.passed, np.uint16), strict=True):
            planner.frame.hear(int(passed))
        stalled = [planner for planner in self._planners if not planner.frame.done]
        expect(
            bool(stalled) != ask.fresh_hash, "a fresh key hash is due exactly when every frame has decoded"
        )
        if any(planner.designed for planner in self._planners):
            self.attempt.count_reveal()
        if self._answers == MAX_ANSWERS:
            raise TooDifferent(Reason.REVEAL_LIMIT, f"not decoded after {MAX_ANSWERS} answers")
        return self._tell(stalled or self._planners, estimate)

    def _tell(self, planners: list[Planner], estimate: QberEstimate) -> wire.Answer:
        """Plans the next step of each of these frames, charges for them all, and returns the answer."""
        account, frames = self.account, [planner.frame for planner in planners]
        first_design = not planners[0].designed
        steps = [planner.next_step(estimate, self.attempt.reveals_left == 0) for planner in planners]
        cost, feedback = sum(map(PolarFrame.cost, frames, steps)), feedback_bits(len(self._planners))
        # If the first design would pass the cap, one for a lower QBER that fits is still worth a try.
        for _ in range(_THRIFTY_TRIES if first_design and planners[0].designed else 0):
            if cost > account.room(feedback):
                steps = [planner.thriftier_step(_THRIFT) for planner in planners]
                cost = sum(map(PolarFrame.cost, frames, steps))
        account.charge(leaked=cost, feedback=feedback)
        salt = salt_for(self.seed, self._answers)
        self._answers += 1
        reveals = [frame.reveal(step, salt) for frame, step in zip(frames, steps, strict=True)]
        return wire.Answer(polar=wire.PolarAnswer(reveals=reveals))
