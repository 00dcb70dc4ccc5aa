"""Runs Bob's side of the polar method.

He decodes each frame by *successive cancellation*, which decides the bits of its polar transform one after
another, each from those before it. He goes on for as long as the checks pass, and then tells Alice where he
has stalled. frame.py explains the terms.
"""

import numpy as np

from keymend.bob.methods.base import Method
from keymend.bob.methods.polar.frame import PolarFrame
from keymend.bob.workers import Workers
from keymend.common.bits import BitString, ceil_div
from keymend.common.errors import expect
from keymend.common.polar.frozen import MAX_ANSWERS, feedback_bits, salt_for
from keymend.common.polar.layout import LANES, MAX_WORDS, PolarLayout
from keymend.common.session.attempt import Attempt
from keymend.common.session.estimate import QberEstimate
from keymend.v1 import peer_pb2 as wire

_MIN_WORDS = 1 << 14  # A block may have no more frames than it takes to hold it at so many words each.


class Polar(Method):
    """Decodes a block's frames, and reports to Alice their progress and Bob's estimate of the QBER."""

    _layout: PolarLayout

    def __init__(self, attempt: Attempt, workers: Workers) -> None:
        super().__init__(attempt, workers)
        self._frames: list[PolarFrame] = []
        self._answers = 0

    def receive(self, answer: wire.Answer) -> wire.Ask | BitString:
        expect(answer.HasField("polar"), "expected a polar answer")
        expect(self._answers < MAX_ANSWERS, f"a polar block has at most {MAX_ANSWERS} answers")
        told = answer.polar
        expect(bool(told.frames) != bool(self._frames), "the number of frames comes once, first")
        if told.frames:
            self._set_up_frames(told.frames)
        due = [frame for frame in self._frames if not frame.done] or self._frames
        expect(len(told.reveals) == len(due), "expected a reveal for each frame that has not decoded")
        self.account.charge(
            leaked=sum(map(PolarFrame.cost, told.reveals)), feedback=feedback_bits(len(self._frames))
        )
        salt = salt_for(self.seed, self._answers)
        self._answers += 1
        for frame, reveal in zip(due, told.reveals, strict=True):
            frame.take(reveal, salt)
        self.workers.run_each(PolarFrame.decode, due)
        if all(frame.done for frame in self._frames):
            return self._layout.unfold([frame.errors for frame in self._frames])
        return self._ask()

    def try_again(self) -> wire.Ask:
        """Returns the usual report, after the key hash has shown that some check passed wrongly.

        Alice sees from it that every frame has decoded, and so sends fresh checks for them all.
        """
        return self._ask()

    def _set_up_frames(self, frames: int) -> None:
        words = ceil_div(self.key.size, LANES)
        expect(
            ceil_div(words, MAX_WORDS) <= frames <= ceil_div(words, _MIN_WORDS),
            "the frames do not fit the block",
        )
        self._layout = PolarLayout(self.key.size, frames, self.seed)
        self._frames = [PolarFrame(folded, self.workers.kernel) for folded in self._layout.fold(self.key)]

    def _ask(self) -> wire.Ask:
        """Returns a request with Bob's estimate of the QBER, and each frame's count of passed segments."""
        if any(frame.checked for frame in self._frames):
            self.attempt.count_reveal()
        # The estimate leaves out frames that have decoded. Such a frame may be wrong, and is then no evidence
        # at all.
        stalled = [(frame.sure_parities(), frame.errors.size) for frame in self._frames if not frame.done]
        quantised_qber, quantised_spread = QberEstimate.measure(stalled, self.account.limits).quantised()
        passed = np.array([frame.passed for frame in self._frames], np.uint16).tobytes()
        return wire.Ask(
            polar=wire.PolarAsk(
                quantised_qber=quantised_qber, quantised_spread=quantised_spread, passed=passed
            )
        )
