"""What a method does on Alice's side. It charges the task's account for all that it discloses."""

from __future__ import annotations

from abc import ABC, abstractmethod

from keymend.alice.forecast import Forecast
from keymend.common.protocol.block import Task
from keymend.v1 import peer_pb2 as wire

_BLIND_GUESS = 0.03


class Method(ABC):
    def __init__(self, task: Task, forecast: Forecast) -> None:
        self.task = task
        self.forecast = forecast
        # A block over the limit fails anyway, so a higher estimate could only waste key.
        self.qber = min(
            _BLIND_GUESS if forecast.qber is None else forecast.qber, task.account.limits.qber_limit
        )

    @abstractmethod
    def begin(self) -> wire.Answer: ...

    @abstractmethod
    def answer(self, ask: wire.Ask) -> wire.Answer: ...

    def discards(self) -> bytes:
        """A packed mask of the bits that the key loses; empty for none."""
        return b""
