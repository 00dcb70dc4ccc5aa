"""Alice's side of one attempt. It takes Bob's messages and returns her replies, and does no I/O."""

from keymend.alice.stages import agree, amplify, check, correct, sample, verify
from keymend.common.block.block import Block
from keymend.common.block.outcome import Outcome
from keymend.common.checks.defects import DEFECT_BITS
from keymend.common.errors import BlockError, Reason, TooShort
from keymend.common.leakage.disclosed import Disclosed
from keymend.common.session.attempt import Attempt, Context
from keymend.common.session.ending import outcome_of
from keymend.common.session.forecast import is_trial_due, record_barren
from keymend.common.session.guards import guard_at_alice
from keymend.common.session.key_length import hashed_bits
from keymend.common.session.session import AliceTurn, Session, Steps
from keymend.common.session.states import State
from keymend.common.wire.transcript import Traffic
from keymend.v1 import peer_pb2 as wire

_JOIN_ADVICE = "Nothing was disclosed of its key, so it may be joined with other blocks, under a new id"
_SPENT_ADVICE = "discard the block. Later ones need fewer errors or, if they are short, more bits"
_FORECAST_MAY_CAUSE = Reason.NO_SECRET_KEY, Reason.LEAK_BUDGET, Reason.LEAK_CAP, Reason.REVEAL_LIMIT


def _stages(attempt: Attempt, turn: AliceTurn) -> Steps:
    opening = turn.heard.open
    yield from agree.agree(attempt, turn)
    yield from attempt.block.data.prepare_at_alice(attempt, turn)
    yield from guard_at_alice(attempt, opening)
    yield from check.check(attempt, turn)
    yield from sample.sample(attempt, turn)
    method, discards = yield from correct.correct(attempt, turn)
    yield from verify.verify(attempt, turn.heard.done, method, discards)
    yield from amplify.amplify(attempt, turn.heard.done)


class AliceSession(Session[wire.BobMessage, wire.AliceMessage]):
    """Answers Bob about one block. A `seed` fixes the public choices, so that a simulation can be rerun."""

    def __init__(self, block: Block, context: Context, seed: int | None = None) -> None:
        seed = int.from_bytes(context.random(8)) if seed is None else seed
        super().__init__(Attempt(block, context, seed=seed), _stages)
        self._is_trial = is_trial_due(context.memory)

    def receive(self, message: wire.BobMessage) -> wire.AliceMessage:
        """Returns the reply to any message but Done. The account must be in the ledger before it is sent."""
        attempt, account = self.attempt, self.account
        said, discarded, findings = account.attempt, account.discarded_bits, attempt.findings
        try:
            self._hear(message)
            self._advance(reply := self._run(message, wire.AliceMessage()))
            if reply.HasField("answer"):
                hashed_bits(attempt)  # An answer that would leave no key is not worth sending.
        except BlockError as error:
            # The reply is not sent, so it costs nothing. But the abort may name a defect that it would have.
            names_defect = error.reason in (Reason.CHECK_FAILED, Reason.NO_SECRET_KEY)
            if names_defect and attempt.findings.alices and not findings.alices:
                account.abort_tells = Disclosed(feedback_bits=DEFECT_BITS)
            unsent = account.attempt.told_bits > said.told_bits
            account.attempt, account.discarded_bits = said + account.abort_tells, discarded
            self.state = State.FAILED
            if isinstance(error, TooShort):
                spoilt = account.was_told_before or account.of_both_sites.shows_key
                problem = error.problem + ", counting an answer that was not sent" * unsent
                raise BlockError(error.reason, problem, _SPENT_ADVICE if spoilt else _JOIN_ADVICE) from None
            raise
        return reply

    def note_failure(self, error: BlockError) -> None:
        """Lets the link's memory learn from an error that has ended the attempt, at either site."""
        if error.reason in _FORECAST_MAY_CAUSE:
            spent = self.account.attempt.told_bits > 0
            record_barren(self.attempt.context.memory, spent=spent, was_trial=self._is_trial)

    def finish(self, message: wire.BobMessage, traffic: Traffic) -> Outcome:
        """Takes Bob's Done, and returns the outcome, which must be in the ledger before Close is sent."""
        self._hear(message)
        self._run(message, wire.AliceMessage())
        return outcome_of(self.attempt, traffic, message.done.refill_pads)
