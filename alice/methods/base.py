"""What a method does on Alice's side. It charges the attempt's account for all that it discloses."""

from abc import ABC, abstractmethod

from keymend.common.errors import expect
from keymend.common.session.attempt import Attempt
from keymend.common.session.forecast import forecast_for
from keymend.v1 import peer_pb2 as wire

_BLIND_GUESS = 0.03


class Method(ABC):
    def __init__(self, attempt: Attempt) -> None:
        self.attempt, self.key, self.account = attempt, attempt.prepared.key, attempt.account
        self.seed = attempt.agreement.seed
        self.commitment = attempt.prepared.commitment  # A method adds whatever a retry must tell again.
        self.forecast = forecast = forecast_for(attempt)
        # A block over the limit fails anyway, so a higher estimate could only waste key.
        self.qber = min(
            _BLIND_GUESS if forecast.qber is None else forecast.qber, attempt.account.limits.qber_limit
        )

    @abstractmethod
    def begin(self) -> wire.Answer: ...

    @abstractmethod
    def answer(self, ask: wire.Ask) -> wire.Answer: ...

    def learn(self, done: wire.Done) -> None:
        """From a block that is verified, for the attempt's `memory`."""
        expect(not done.quantised_entropy, "the entropy grade is out of range")

    def discards(self) -> bytes:
        """A packed mask of the bits that the key loses; empty for none."""
        return b""
