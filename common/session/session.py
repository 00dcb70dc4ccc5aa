"""A session runs one attempt's stages in order, and does no I/O. `states` has the order of its messages."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections import deque
from typing import Generic, TypeVar

from keymend.common.errors import expect
from keymend.common.session import states
from keymend.common.session.attempt import Attempt
from keymend.v1 import peer_pb2 as wire

MAX_ROUNDS = 20_000

Heard = TypeVar("Heard", wire.AliceMessage, wire.BobMessage)
Said = TypeVar("Said", wire.AliceMessage, wire.BobMessage)


class Stage(ABC, Generic[Heard, Said]):
    def __init__(self, attempt: Attempt) -> None:
        self.attempt = attempt

    @abstractmethod
    def step(self, message: Heard, reply: Said) -> bool:
        """Reads its part of the message, and adds its part to the reply, having charged the account.

        True once the stage is over; the next one then goes on with the same two messages.
        """


AliceStage = Stage[wire.BobMessage, wire.AliceMessage]
BobStage = Stage[wire.AliceMessage, wire.BobMessage]


class Session(Generic[Heard, Said]):
    state = states.State.NEW

    def __init__(self, attempt: Attempt, *stages: Stage[Heard, Said]) -> None:
        self.attempt, self.block, self.account = attempt, attempt.block, attempt.account
        self._stages: deque[Stage[Heard, Said]] = deque(stages)
        self._rounds = 0

    def _run(self, message: Heard, reply: Said) -> Said:
        self._rounds += 1
        self._advance(message)
        over = self.state is states.State.CLOSE_DUE
        expect(self._rounds <= MAX_ROUNDS or over, f"a block has at most {MAX_ROUNDS} rounds")
        while self._stages and self._stages[0].step(message, reply):
            self._stages.popleft()
        return reply

    def _advance(self, message: wire.AliceMessage | wire.BobMessage) -> None:
        """For every message, sent or received."""
        self.state = states.after(self.state, message)
