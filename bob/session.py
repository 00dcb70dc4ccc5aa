"""Bob's side of one session: messages in, messages out."""

from __future__ import annotations

from keymend.bob.stages import agree, amplify, check, correct, map, sift, verify
from keymend.bob.stages import sample as prepare
from keymend.bob.workers import Workers
from keymend.common.block.block import Block
from keymend.common.block.outcome import Outcome
from keymend.common.errors import BlockError
from keymend.common.leakage.account import Limits
from keymend.common.leakage.duplicates import read_duplicates
from keymend.common.session.attempt import Attempt, Memory
from keymend.common.session.ending import outcome_of
from keymend.common.session.entry import UNTRIED, Entry
from keymend.common.session.session import Session
from keymend.common.session.states import State
from keymend.common.wire.transcript import Traffic
from keymend.v1 import peer_pb2 as wire


class BobSession(Session[wire.AliceMessage, wire.BobMessage]):
    def __init__(
        self,
        block: Block,
        limits: Limits,
        workers: Workers,
        entry: Entry = UNTRIED,
        memory: Memory | None = None,
    ) -> None:
        attempt = Attempt(block, limits, entry.disclosed, {} if memory is None else memory)
        attempt.kernel = workers.kernel
        self._entry, self._agreement = entry, agree.Agree(attempt, entry)
        sifting, correction = sift.Sift(attempt), correct.Correct(attempt, workers)
        self._check = check.Check(attempt, sifting)
        super().__init__(
            attempt,
            self._agreement,
            sifting,
            self._check,
            map.Map(attempt),
            prepare.Prepare(attempt),
            correction,
            verify.Verify(attempt, correction),
            amplify.Amplify(attempt),
        )
        if entry.unconfirmed:
            self.state = State.UNCONFIRMED

    def open(self) -> wire.BobMessage:
        """Returns the Open. As for a reply, the attempt's `disclosed` must be in the ledger first."""
        self._advance(opening := self._agreement.opening())
        if not self._entry.unconfirmed:
            self._check.open(opening)
        return opening

    def receive(self, message: wire.AliceMessage) -> wire.BobMessage:
        """The reply. The attempt's `disclosed` must be in the ledger before it is sent.

        That includes an abort, for it may depend on the key: it takes the place of Done, and the
        bits charged for the error count pay for it.
        """
        try:
            if message.HasField("accept") or message.HasField("sifted"):
                self.attempt.recall(read_duplicates(message.duplicates))
            self._advance(reply := self._run(message, wire.BobMessage()))
        except BlockError:
            self.state = State.FAILED
            raise
        return reply

    def finish(self, traffic: Traffic, refill_pads: int = 0) -> Outcome | None:
        """The outcome once Alice closes. None if she is to close an attempt as unfinished."""
        if self.attempt.corrected_errors is None:
            return self._entry.outcome if self.state is State.CLOSE_DUE else None
        return outcome_of(self.attempt, traffic, refill_pads)

    def close(self, message: wire.AliceMessage) -> None:
        self._advance(message)
