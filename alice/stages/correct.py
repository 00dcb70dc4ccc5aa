"""Correct: a method answers Bob's requests until he is done. A tag goes ahead, to spare a round trip."""

from keymend.alice.methods import CLASSES, Method
from keymend.alice.methods.plain import Plain
from keymend.common.errors import BlockError, Reason
from keymend.common.session.session import AliceStage
from keymend.v1 import peer_pb2 as wire


class Correct(AliceStage):
    method: Method
    _plain: Plain | None = None  # which takes over where the method would say more than the key holds

    def step(self, message: wire.BobMessage, reply: wire.AliceMessage) -> bool:
        attempt, account, first = self.attempt, self.attempt.account, not message.HasField("ask")
        if message.HasField("done"):
            attempt.discards = (self._plain or self.method).discards()
            return True
        if first:
            self.method = (Plain if attempt.is_told_plainly else CLASSES[attempt.options.method])(attempt)
        if first or message.ask.fresh_hash:
            reply.key_hash.CopyFrom(attempt.verifier.make_hash(attempt.key))
        before = account.attempt
        try:
            answer = self.method.begin() if first else (self._plain or self.method).answer(message.ask)
        except BlockError as error:
            if error.reason is not Reason.LEAK_CAP or account.discarded_bits:
                raise
            account.attempt, self._plain = before, Plain(attempt)
            answer = self._plain.begin()
        reply.answer.CopyFrom(answer)
        return False
