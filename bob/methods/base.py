"""Defines what a method of error correction does on Bob's side.

A method charges the attempt's account for all that it is told.
"""

from abc import ABC, abstractmethod

from keymend.bob.workers import Workers
from keymend.common.bits import BitString
from keymend.common.session.attempt import Attempt
from keymend.v1 import peer_pb2 as wire


class Method(ABC):
    """Finds the errors in Bob's key during one attempt at a block, by asking Alice for parities."""

    def __init__(self, attempt: Attempt, workers: Workers) -> None:
        self.attempt, self.key, self.account = attempt, attempt.prepared.key, attempt.account
        self.seed, self.workers = attempt.agreement.seed, workers

    @abstractmethod
    def receive(self, answer: wire.Answer) -> wire.Ask | BitString:
        """Takes in Alice's answer, and returns either the next request or a mask of the bits believed wrong.

        The caller tests such a mask by the key hash.
        """

    @abstractmethod
    def try_again(self) -> wire.Ask:
        """Returns the next request, after the key hash has shown that errors remain."""

    def learn(self, errors: BitString, done: wire.Done) -> None:  # noqa: B027
        """Stores in the link's `memory` what a verified block shows, and may add to the Done for Alice.

        All that it stores must be charged to the account.
        """

    def discards(self) -> bytes:
        """Returns a packed mask of the bits that the key loses, or no bytes if it loses none."""
        return b""
