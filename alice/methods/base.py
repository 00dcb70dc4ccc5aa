"""Defines what a method of error correction does on Alice's side.

A method charges the attempt's account for all that it discloses.
"""

from abc import ABC, abstractmethod

from keymend.common.errors import expect
from keymend.common.session.attempt import Attempt
from keymend.common.session.forecast import forecast_for
from keymend.v1 import peer_pb2 as wire

# This QBER is assumed when there is no forecast.
_BLIND_GUESS = 0.03


class Method(ABC):
    """Answers Bob's requests during one attempt at a block, until he has corrected his key."""

    def __init__(self, attempt: Attempt) -> None:
        self.attempt, self.key, self.account = attempt, attempt.prepared.key, attempt.account
        self.seed = attempt.agreement.seed
        # A method adds to the commitment whatever a retry must tell again.
        self.commitment = attempt.prepared.commitment
        self.forecast = forecast = forecast_for(attempt)
        # A block over the limit fails anyway, so a higher estimate could only waste key.
        self.qber = min(
            _BLIND_GUESS if forecast.qber is None else forecast.qber, attempt.account.limits.qber_limit
        )

    @abstractmethod
    def begin(self) -> wire.Answer:
        """Returns the first answer, which Alice sends before Bob has asked for anything."""

    @abstractmethod
    def answer(self, ask: wire.Ask) -> wire.Answer:
        """Returns the answer to Bob's next request."""

    def learn(self, done: wire.Done) -> None:
        """Stores in the link's `memory` what Bob's Done shows about a block that has been verified.

        By default a method learns nothing, so Bob must not have reported an entropy share.
        """
        expect(not done.quantised_entropy, "the quantised entropy is out of range")

    def discards(self) -> bytes:
        """Returns a packed mask of the bits that the key loses, or no bytes if it loses none."""
        return b""
