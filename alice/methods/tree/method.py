"""Tells Bob the leaves of each frame's tree, and more of those at which he stalls.

common/ldpc/tree explains the terms, and planner.py chooses what to tell.
"""

import math

import numpy as np

from keymend.alice.methods.base import Method
from keymend.alice.methods.tree.planner import LOW_BOUND, Planner
from keymend.common.errors import Reason, TooDifferent, expect
from keymend.common.ldpc.code import LANES
from keymend.common.ldpc.rate_feedback import EVEN_SHARE_LEVEL, read_share_level
from keymend.common.ldpc.tree.design import Prices
from keymend.common.ldpc.tree.frame import MAX_ANSWERS, TreeFrame, charge_for, pack_patches, shuffle_for
from keymend.common.session.attempt import Attempt
from keymend.common.session.estimate import LOWEST_QBER, QberEstimate
from keymend.common.session.forecast import VAGUE, measured_forecast
from keymend.v1 import peer_pb2 as wire

# After so many answers Alice plans as if the errors were even, which holds whatever Bob has misjudged.
_ANSWERS_TO_DISTRUST = 18
_BELOW_LOWEST = 0.6  # With only a range to go by, the first head is for this share of its lowest QBER.


class Tree(Method):
    """Cuts the block into frames, and sends a reveal for each frame that Bob has not decoded."""

    def __init__(self, attempt: Attempt, prices: Prices, share_level: int) -> None:
        super().__init__(attempt)
        words = shuffle_for(self.key.size, self.seed).spread(self.key)
        self._key_share = self.key.size / (LANES * words.size)  # The rest is zeros, which have no errors.
        frames, highest = len(words), self.account.limits.qber_limit
        self._planners = [Planner(TreeFrame(each, self.seed), frames, prices, highest) for each in words]
        self._share_level, self._answers = share_level, 0

    def begin(self) -> wire.Answer:
        return self._tell(self._planners, self._first_estimate())

    def answer(self, ask: wire.Ask) -> wire.Answer:
        asked = ask.tree
        estimate = QberEstimate.dequantised(asked.quantised_qber, asked.quantised_spread)
        level = read_share_level(asked.quantised_entropy)
        self._share_level = level if self._answers < _ANSWERS_TO_DISTRUST else EVEN_SHARE_LEVEL
        expect(len(asked.progress) == 2 * len(self._planners), "expected each frame's progress")
        for planner, progress in zip(self._planners, np.frombuffer(asked.progress, np.uint16), strict=True):
            planner.hear(*divmod(int(progress), 2))
        due = [planner for planner in self._planners if not planner.frame.done]
        expect(bool(due) != ask.fresh_hash, "a fresh key hash is due exactly when every frame has decoded")
        self.attempt.count_reveal()
        if self._answers == MAX_ANSWERS:
            raise TooDifferent(Reason.REVEAL_LIMIT, f"not decoded after {MAX_ANSWERS} answers")
        return self._tell(due or self._planners, estimate)

    def _first_estimate(self) -> QberEstimate:
        """Returns the forecast, as an estimate of the frames' QBER."""
        forecast = measured_forecast(self.forecast, self.attempt.context.memory)
        if forecast.qber is None or forecast.spread > VAGUE:
            return QberEstimate(max(_BELOW_LOWEST * forecast.lowest, LOWEST_QBER) * math.exp(-LOW_BOUND), 1)
        return QberEstimate(forecast.qber * self._key_share, forecast.spread)

    def _tell(self, planners: list[Planner], estimate: QberEstimate) -> wire.Answer:
        """Plans the next reveal of each of these frames, charges for them all, and returns the answer."""
        answer = wire.Answer()
        told = answer.tree
        for planner in planners:
            frame, afresh = planner.frame, planner.is_in_doubt
            patches = planner.next_patches(estimate, self._share_level)
            checked = 0 if afresh else frame.opened
            parities = b"".join(frame.apply(patch).tobytes() for patch in patches)
            if afresh:
                frame.start_afresh()
            checks = np.array([*frame.checks(checked).values()], np.uint16).tobytes()
            told.reveals.add(patches=pack_patches(patches), parities=parities, checks=checks, afresh=afresh)
        told.qber, told.quantised_entropy = planners[0].noise
        charge_for(told, len(self._planners), self.account)
        self._answers += 1
        return answer
