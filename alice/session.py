"""Alice's side of one attempt: messages in, messages out."""

from __future__ import annotations

import secrets

from keymend.alice.stages import agree, amplify, check, correct, map, sift, verify
from keymend.alice.stages import sample as prepare
from keymend.common.block.block import Block
from keymend.common.block.outcome import Outcome
from keymend.common.errors import JOIN_ADVICE, BlockError, Reason, TooShort
from keymend.common.leakage.account import NOTHING, Disclosed, Limits
from keymend.common.session.attempt import Attempt, Memory
from keymend.common.session.ending import outcome_of
from keymend.common.session.session import Session
from keymend.common.session.states import State
from keymend.common.wire.transcript import Traffic
from keymend.v1 import peer_pb2 as wire


class AliceSession(Session[wire.BobMessage, wire.AliceMessage]):
    def __init__(self, block: Block, limits: Limits, memory: Memory, earlier: Disclosed = NOTHING) -> None:
        attempt = Attempt(block, limits, earlier, memory)
        attempt.seed = secrets.randbits(64)
        sifting, correction = sift.Sift(attempt), correct.Correct(attempt)
        super().__init__(
            attempt,
            agree.Agree(attempt),
            sifting,
            check.Check(attempt, sifting),
            map.Map(attempt),
            prepare.Prepare(attempt),
            correction,
            verify.Verify(attempt, correction),
            amplify.Amplify(attempt),
        )

    def receive(self, message: wire.BobMessage) -> wire.AliceMessage:
        """The reply, already charged to the account; it must be in the ledger before it is sent."""
        attempt, account = self.attempt, self.account
        before = account.attempt, account.discarded_bits
        try:
            self._advance(reply := self._run(message, wire.AliceMessage()))
            if reply.HasField("answer"):
                attempt.hashed_bits()  # an answer that would leave no key is not worth sending
        except BlockError as error:
            # The reply is not sent, so it costs nothing, but for a defect that the abort names.
            if error.reason not in (Reason.CHECK_FAILED, Reason.NO_SECRET_KEY):
                attempt.abort_tells = NOTHING
            account.attempt, account.discarded_bits = before[0] + attempt.abort_tells, before[1]
            self.state = State.FAILED
            if isinstance(error, TooShort):
                raise self._with_remedy(error) from None
            raise
        attempt.abort_tells = NOTHING
        return reply

    def _with_remedy(self, error: TooShort) -> BlockError:
        said = self.attempt.agreed
        if (
            said.told_bits
            or said.sampled_bits
            or any(duplicate.told_bits for duplicate in self.attempt.duplicates.values())
        ):
            return BlockError(error.reason, f"{error.detail}; discard the block, and make later ones longer")
        return BlockError(error.reason, f"{error.detail}. {JOIN_ADVICE}")

    def finish(self, message: wire.BobMessage, traffic: Traffic) -> Outcome:
        """For Done. The outcome must be in the ledger before Close is sent."""
        self._run(message, wire.AliceMessage())
        return outcome_of(self.attempt, traffic, message.done.refill_pads)
