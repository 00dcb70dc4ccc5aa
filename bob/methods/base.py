"""What a method does on Bob's side. It charges the attempt's account for all that it is told."""

from abc import ABC, abstractmethod

from keymend.bob.workers import Workers
from keymend.common.bits import BitString
from keymend.common.session.attempt import Attempt
from keymend.v1 import peer_pb2 as wire


class Method(ABC):
    def __init__(self, attempt: Attempt, workers: Workers) -> None:
        self.attempt, self.key, self.account = attempt, attempt.prepared.key, attempt.account
        self.seed, self.workers = attempt.agreement.seed, workers

    @abstractmethod
    def receive(self, answer: wire.Answer) -> wire.Ask | BitString:
        """The next request, or the bits believed wrong, which are then verified."""

    @abstractmethod
    def try_again(self) -> wire.Ask:
        """The next request, after the hash has shown that errors remain."""

    def learn(self, errors: BitString, done: wire.Done) -> None:  # noqa: B027
        """From a block that is verified, for the attempt's `memory`. All that it keeps must be charged."""

    def discards(self) -> bytes:
        """A packed mask of the bits that the key loses; empty for none."""
        return b""
