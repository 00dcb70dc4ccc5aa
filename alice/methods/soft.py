"""Runs Alice's side of `ldpc-soft`: she fits a code to the channel's capacity, and reveals more on request.

The code is a *multi-edge* LDPC code, which suits very noisy channels. Bob decodes only a small part of each
frame, its *core*, and the other bits follow from the core and the syndrome. So reveals cover only the core.
"""

import numpy as np

from keymend.alice.methods.ldpc import SyndromeSender
from keymend.common.entropy import binary_entropy
from keymend.common.errors import expect
from keymend.common.ldpc.code import LANES
from keymend.common.ldpc.soft import rate
from keymend.common.ldpc.soft.code import Reveals, SoftCode, shape_named
from keymend.common.ldpc.soft.layout import SoftLayout
from keymend.v1 import peer_pb2 as wire


class LdpcSoft(SyndromeSender):
    """Sends the syndromes of a multi-edge code, and then the parities of the core that Bob asks for."""

    def begin(self) -> wire.Answer:
        # The syndrome of a second code would leave no secret key. So a retry that is committed to the same
        # bits tells the first syndrome again, which discloses nothing new.
        told = self.commitment.code if self.commitment else b""
        first = wire.LdpcAnswer.FromString(told) if told else self._choose_code()
        first.repeated = bool(told)
        if self.commitment and not self.attempt.context.entry.commitment:
            self.commitment = self.commitment._replace(code=first.SerializeToString())
        self._frame(first.framing.frames, first.framing.columns)
        code = SoftCode(shape_named(first.soft_code))
        words = SoftLayout(self.key.size, self._framing.frames, code.shape).spread(self.key)
        self._words = np.ascontiguousarray(words[:, : code.shape.core])
        self._reveals = [Reveals(code.shape) for _ in words]
        self._feedback_bits = rate.FEEDBACK_BITS * len(words)
        for frame, syndrome in enumerate(map(code.syndrome, words)):
            self.account.charge(leaked=0 if first.repeated else LANES * syndrome.size)
            first.reveals.add(frame=frame, parities=syndrome.tobytes())
        return self._send(first)

    def answer(self, ask: wire.Ask) -> wire.Answer:
        # A frame's degree is how many words of its core each new row of parities is to cover.
        self._degrees = ask.ldpc.degrees
        expect(len(self._degrees) == self._framing.frames, "expected a degree for each frame")
        return super().answer(ask)

    def _choose_code(self) -> wire.LdpcAnswer:
        """Returns an answer that names the framing and the code, but holds no syndromes yet."""
        attempt, soft = self.attempt, self.attempt.prepared.soft
        capacity = soft.capacity if soft else 1 - binary_entropy(self.qber)
        capacity = min(max(capacity, rate.LOWEST_CAPACITY), rate.HIGHEST_CAPACITY)
        room = self.account.room(rate.FEEDBACK_BITS * rate.most_frames(self.key.size))
        last_chance = attempt.reveals_left in (0, 1)
        planned = rate.plan(self.key.size, capacity, self.seed, last_chance=last_chance, room=room)
        if planned is None:
            raise self.account.cap_reached()
        frames, shape = planned
        framing = wire.LdpcFraming(frames=frames, columns=shape.columns)
        return wire.LdpcAnswer(framing=framing, soft_code=wire.SoftCode(capacity=capacity, **vars(shape)))

    def _lower_rate(self, frame: int, rows: int) -> wire.LdpcReveal:
        reveals, degree = self._reveals[frame], self._degrees[frame]
        expect(
            degree and rows * degree <= self._words[frame].size, "a reveal goes through the core once at most"
        )
        self.account.charge(leaked=LANES * rows)
        return wire.LdpcReveal(
            frame=frame, parities=reveals.next(rows, degree).parities(self._words[frame]).tobytes()
        )
