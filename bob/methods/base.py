"""What a method does on Bob's side. It charges the task's account for all that it is told."""

from __future__ import annotations

from abc import ABC, abstractmethod

from keymend.bob.unevenness import Groups
from keymend.bob.workers import Workers
from keymend.common.bits import BitString
from keymend.common.protocol.block import Task
from keymend.v1 import peer_pb2 as wire


class Method(ABC):
    groups: Groups  # for a method that weighs bits

    def __init__(self, task: Task, workers: Workers) -> None:
        self.task = task
        self.workers = workers

    @abstractmethod
    def receive(self, answer: wire.Answer) -> wire.Ask | BitString:
        """The next request, or the bits believed wrong, which the session then verifies."""

    @abstractmethod
    def try_again(self) -> wire.Ask:
        """The next request, after the hash has shown that errors remain."""

    def discards(self) -> bytes:
        """A packed mask of the bits that the key loses; empty for none."""
        return b""
