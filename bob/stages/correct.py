"""Correct: a method takes Alice's answers, and asks for more, until it has found a pattern of errors."""

from keymend.bob.methods import CLASSES, Method
from keymend.bob.methods.plain import Plain
from keymend.bob.workers import Workers
from keymend.common.bits import BitString
from keymend.common.errors import expect
from keymend.common.session.attempt import Attempt
from keymend.common.session.session import BobStage
from keymend.v1 import peer_pb2 as wire


class Correct(BobStage):
    method: Method
    active: Method  # that one, or `Plain` where it would have said more than the key holds

    def __init__(self, attempt: Attempt, workers: Workers) -> None:
        super().__init__(attempt)
        self.errors: BitString | None = None
        self.key_hash: wire.KeyHash | None = None  # which Alice sends ahead, to spare a round trip
        self._workers = workers

    def step(self, message: wire.AliceMessage, reply: wire.BobMessage) -> bool:
        attempt = self.attempt
        expect(message.HasField("key_hash") == (self.key_hash is None), "a tag comes exactly when one is due")
        if self.key_hash is None:
            self.key_hash = attempt.verifier.take_hash(message.key_hash)
        if not hasattr(self, "method"):
            kind = Plain if attempt.is_told_plainly else CLASSES[attempt.options.method]
            self.method = self.active = kind(attempt, self._workers)
        if message.answer.HasField("plain"):
            self.active = Plain(attempt, self._workers)
        step = self.active.receive(message.answer)
        if isinstance(step, wire.Ask):
            reply.ask.CopyFrom(step)
        else:
            self.errors = step
        return self.errors is not None
