"""Bob's side of one session. It takes Alice's messages and returns his replies, and does no I/O."""

from functools import partial

from keymend.bob.stages import agree, amplify, check, correct, sample, verify
from keymend.bob.workers import Workers
from keymend.common.block.block import Block
from keymend.common.block.outcome import Outcome
from keymend.common.errors import BlockError
from keymend.common.leakage.duplicates import read_duplicates
from keymend.common.session.attempt import NAME_BYTES, Attempt, Context
from keymend.common.session.ending import outcome_of
from keymend.common.session.guards import guard_at_bob
from keymend.common.session.session import BobTurn, Session, Steps
from keymend.common.session.states import State
from keymend.common.wire.transcript import Traffic
from keymend.v1 import peer_pb2 as wire


def _stages(attempt: Attempt, turn: BobTurn, workers: Workers) -> Steps:
    yield from agree.agree(attempt, turn, workers.on_a_cluster)
    yield from attempt.block.data.prepare_at_bob(attempt, turn)
    guard_at_bob(attempt)
    yield from check.check(attempt, turn)
    yield from sample.sample(attempt, turn)
    correction = yield from correct.correct(attempt, turn, workers)
    yield from verify.verify(attempt, turn.reply.done, correction)
    yield from amplify.amplify(attempt, turn.reply.done)


class BobSession(Session[wire.AliceMessage, wire.BobMessage]):
    """Makes an attempt at one block or, if the last one is unconfirmed, asks Alice how that ended."""

    def __init__(self, block: Block, context: Context, workers: Workers) -> None:
        # If Alice named the attempt, an impostor could pass off a later one as the one that she has closed.
        attempt = Attempt(block, context, name=context.random(NAME_BYTES), kernel=workers.kernel)
        inquires = context.entry.unconfirmed
        super().__init__(attempt, agree.inquire if inquires else partial(_stages, workers=workers))
        self.state = State.UNCONFIRMED if inquires else State.NEW

    def open(self) -> wire.BobMessage:
        """Returns the first message. The account must be in the ledger before it is sent."""
        self._advance(opening := self._run(wire.AliceMessage(), wire.BobMessage()))
        return opening

    def receive(self, message: wire.AliceMessage) -> wire.BobMessage:
        """Returns the reply. The account must be in the ledger before it is sent.

        That holds for an abort too, since whether Bob aborts may depend on the key. It takes the place of
        Done, so the bits that were charged for his count of the errors pay for it.
        """
        try:
            if message.duplicates:
                self.account.recall(read_duplicates(message.duplicates))
            self._hear(message)
            self._advance(reply := self._run(message, wire.BobMessage()))
        except BlockError:
            self.state = State.FAILED
            raise
        return reply

    def finish(self, traffic: Traffic, refill_pads: int = 0) -> Outcome | None:
        """Returns the outcome that holds once Alice closes, or None if she never finished the attempt."""
        if self.attempt.verified:
            return outcome_of(self.attempt, traffic, refill_pads)
        return self.attempt.context.entry.outcome if self.state is State.CLOSE_DUE else None

    def close(self, message: wire.AliceMessage) -> None:
        """Takes Alice's last message, which must be Close."""
        self._advance(message)
