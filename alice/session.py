"""Alice's side of one attempt: messages in, messages out."""

from __future__ import annotations

import secrets

from keymend.alice.stages import agree, amplify, correct, map, prepare, sift, verify
from keymend.common.errors import BlockError
from keymend.common.protocol.attempt import Attempt, Memory
from keymend.common.protocol.block import Block
from keymend.common.protocol.ending import outcome_of
from keymend.common.protocol.leakage import NOTHING, Disclosed, Limits
from keymend.common.protocol.outcome import Outcome
from keymend.common.protocol.session import Session
from keymend.common.protocol.states import State
from keymend.common.protocol.transcript import Traffic
from keymend.v1 import peer_pb2 as wire


class AliceSession(Session[wire.BobMessage, wire.AliceMessage]):
    def __init__(self, block: Block, limits: Limits, memory: Memory, earlier: Disclosed = NOTHING) -> None:
        attempt = Attempt(block, limits, earlier, memory)
        attempt.seed = secrets.randbits(64)
        correction = correct.Correct(attempt)
        super().__init__(
            attempt,
            agree.Agree(attempt),
            sift.Sift(attempt),
            map.Map(attempt),
            prepare.Prepare(attempt),
            correction,
            verify.Verify(attempt, correction),
            amplify.Amplify(attempt),
        )

    def receive(self, message: wire.BobMessage) -> wire.AliceMessage:
        """The reply, already charged to the account; it must be in the ledger before it is sent."""
        before = self.account.attempt, self.account.discarded_bits
        try:
            self._advance(reply := self._run(message, wire.AliceMessage()))
        except BlockError:
            # The reply is not sent, so it costs nothing.
            self.account.attempt, self.account.discarded_bits = before
            self.state = State.FAILED
            raise
        return reply

    def finish(self, message: wire.BobMessage, traffic: Traffic) -> Outcome:
        """For Done. The outcome must be in the ledger before Close is sent."""
        self._run(message, wire.AliceMessage())
        return outcome_of(self.attempt, traffic, message.done.refill_pads)
