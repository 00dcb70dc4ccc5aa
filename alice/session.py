"""Alice's side of one attempt: messages in, messages out, no I/O. `states.TRANSITIONS` has their order."""

from __future__ import annotations

import math
import secrets
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from keymend.alice.forecast import Forecast, LinkHistory
from keymend.alice.methods import CLASSES, Method
from keymend.alice.methods.plain import Plain
from keymend.common.amplify.length import Terms
from keymend.common.errors import BlockError, ProtocolError, Reason, expect
from keymend.common.protocol.block import Block, Options, Task, lower_limit
from keymend.common.protocol.classes import EVEN_GRADE, MAX_CLASSES, lesson_bits
from keymend.common.protocol.leakage import NOTHING, Disclosed, Limits
from keymend.common.protocol.methods import METHODS
from keymend.common.protocol.outcome import Outcome
from keymend.common.protocol.refill import most_refill_pads
from keymend.common.protocol.session import ATTEMPT_BYTES, Session
from keymend.common.protocol.states import REVISION, State, start_state
from keymend.common.protocol.transcript import PAD_BITS, Traffic
from keymend.common.protocol.uses import read_uses, uses_message
from keymend.common.protocol.wire import (
    MAX_EARLIER_BITS,
    read_bits,
    read_earlier,
    read_terms,
    read_text,
    terms_message,
)
from keymend.v1 import peer_pb2 as wire


class AliceSession(Session):
    def __init__(
        self,
        block: Block,
        limits: Limits,
        history: LinkHistory,
        earlier: Disclosed = NOTHING,
        pool_level_bits: int = 0,
    ) -> None:
        super().__init__(block, limits, earlier)
        self.seed = secrets.randbits(64)
        self._history = history
        self._pool_level_bits = pool_level_bits if block.terms else 0
        self._options = block.options
        self._method: Method | None = None
        self._bobs_earlier = NOTHING
        self._class_bits = 0

    @property
    def disclosed(self) -> Disclosed:
        # Her reply to a sample shows how many errors it had. If the sample was forged, that is news.
        return super().disclosed + Disclosed(told_bits=self.account.sampled_bits.bit_length())

    @property
    def agreed(self) -> Disclosed:
        """Both ledgers' totals, which a finished attempt has authenticated."""
        return self._earlier.merged(self._bobs_earlier) + self.account.attempt

    def receive(self, message: wire.BobMessage) -> wire.AliceMessage:
        """The reply, already charged to the account; it must be in the ledger before it is sent."""
        before = self.account.attempt, self.account.discarded_bits
        try:
            self._count_round()
            if self.state is State.NEW and not message.open.revision:
                self.state = start_state(bool(message.open.unconfirmed_attempt), revision_0_will_do=True)
            self._advance(message)
            if message.HasField("open"):
                reply = self._open(message.open)
            else:
                reply = self._sample(message.sample) if message.HasField("sample") else self._ask(message.ask)
            self._advance(reply)
        except BlockError:
            # The reply is not sent, so it costs nothing.
            self.account.attempt, self.account.discarded_bits = before
            self.state = State.FAILED
            raise
        return reply

    def finish(self, message: wire.BobMessage, traffic: Traffic) -> Outcome:
        """For Done. The outcome must be in the ledger before Close is sent."""
        self._advance(message)
        assert self._method is not None
        done = message.done
        expect(done.corrected_errors <= self._key.size, "Bob corrected more bits than there are")
        expect(done.disclosed_elsewhere_bits < MAX_EARLIER_BITS, "the uses under other ids are out of range")
        self.account.count_elsewhere(done.disclosed_elsewhere_bits)
        expect(
            done.leaked_bits == self.account.leaked_bits,
            f"Alice counts {self.account.leaked_bits} leaked bits, Bob {done.leaked_bits}",
        )
        self._check_errors(done.corrected_errors)
        discards, hash_seed = self._method.discards(), self._read_hash_seed(done)
        expect(
            done.entropy_grade <= EVEN_GRADE and bool(done.entropy_grade) == self._teaches(),
            "the entropy grade is out of range",
        )
        self._history.record(done.corrected_errors, self._key.size)
        if done.entropy_grade:
            self._history.record_share(self._class_bits, done.entropy_grade / EVEN_GRADE)
        report = self._success(done.corrected_errors, traffic, done.refill_pads)
        return Outcome(report, self.seed, self.attempt, discards=discards, hash_seed=hash_seed)

    def _read_hash_seed(self, done: wire.Done) -> bytes:
        if self._terms:
            self.account.charge()  # the budget must hold with what Bob's ledger has added
        hashed = self._hashed_bits() if self._terms else 0
        expect(
            done.hashed_bits == hashed, f"Alice makes the secret key {hashed} bits, Bob {done.hashed_bits}"
        )
        most_pads = min(most_refill_pads(hashed), self._pool_level_bits // PAD_BITS) if hashed else 0
        expect(done.refill_pads <= most_pads, f"the pool may take {most_pads} pads, not {done.refill_pads}")
        return read_bits(done.hash_seed, self._key_bits - 1 if hashed else 0, "hash seed").data

    def _open(self, opening: wire.Open) -> wire.AliceMessage:
        self._kernel = read_text(opening.kernel, 16)
        self._meet_revision(opening.revision)
        expect(opening.class_bits < MAX_CLASSES.bit_length(), f"there are at most {MAX_CLASSES} classes")
        self._class_bits = opening.class_bits
        options = self._options = _agree(self.block, opening)
        self._take_terms(_agree_on_terms(self.block, opening))
        self._hear_of_earlier_attempts(opening)
        if self._terms:
            self._hashed_bits()  # a block that is hopeless already need disclose nothing
        if options.qber_hint is not None:
            self.account.limits.check_qber(options.qber_hint, "the hint is a QBER of")
        hint = options.qber_hint
        forecast = self._history.forecast() if hint is None else self._history.forecast_with(hint)
        sample_bits = options.sample_bits
        if sample_bits is None:
            blind = forecast.qber is None and METHODS[options.method].needs_estimate
            sample_bits = min(self._key.size // 16, 6 * math.isqrt(self._key.size)) if blind else 0
        accept = wire.Accept(
            seed=self.seed,
            sample_bits=sample_bits,
            max_reveals=options.max_reveals,
            earlier_leaked_bits=self.account.leaked_bits,
            earlier_feedback_bits=self.account.feedback_bits,
            revision=REVISION,
            terms=terms_message(self._terms),
            pool_level_bits=self._pool_level_bits,
            uses=uses_message(self.uses),
        )
        # Charged before Bob sends it, so that a sample lost on the way is still in the ledger.
        self.account.charge(sampled=sample_bits)
        reply = wire.AliceMessage() if sample_bits else self._begin(forecast)
        reply.accept.CopyFrom(accept)
        return reply

    def _hear_of_earlier_attempts(self, opening: wire.Open) -> None:
        """Either side may have spoken to someone else, so neither ledger is enough alone."""
        expect(len(opening.attempt) == ATTEMPT_BYTES, f"an attempt is named by {ATTEMPT_BYTES} bytes")
        self.attempt, self._bobs_earlier = opening.attempt, read_earlier(opening)
        account, earlier = self.account, self._earlier.merged(self._bobs_earlier)
        account.earlier_leaked_bits, account.earlier_feedback_bits = earlier.total_bits, earlier.feedback_bits
        self.recall(read_uses(opening.uses))
        if opening.HasField("cap_bits"):
            account.cap = min(account.cap, opening.cap_bits)

    def _sample(self, sample: wire.Bits) -> wire.AliceMessage:
        size = self.account.sampled_bits
        errors = (read_bits(sample, size, "sample") ^ self._take_sample()).count()
        self.account.limits.check_qber(
            (errors - 3 * math.sqrt(errors)) / size, "the sample shows a QBER above"
        )
        hint = self._options.qber_hint
        self._charge_sample_errors(errors)
        sampled = Forecast.from_count(errors, size)
        contradicted = errors - 3 * math.sqrt(errors) > (hint or 0) * size
        reply = self._begin(sampled if hint is None or contradicted else self._history.forecast_with(hint))
        reply.sample_errors = errors if self._shares_sample_errors else 0
        return reply

    def _begin(self, forecast: Forecast) -> wire.AliceMessage:
        task = Task(self._key, self.seed, self.account, self._options.max_reveals, self.peer_revision)
        if self._teaches():
            self.account.charge(feedback=lesson_bits(self._class_bits))
            forecast = replace(forecast, entropy_share=self._history.entropy_share(self._class_bits))
        self._method = (Plain if self._is_told_plainly() else CLASSES[self._options.method])(task, forecast)
        tag = self._verifier.make_tag(self._key)
        return wire.AliceMessage(tag=tag, answer=self._within_the_block(self._method.begin))

    def _ask(self, ask: wire.Ask) -> wire.AliceMessage:
        assert self._method is not None
        tag = self._verifier.make_tag(self._key) if ask.fresh_tag else None
        return wire.AliceMessage(tag=tag, answer=self._within_the_block(partial(self._method.answer, ask)))

    def _within_the_block(self, answer: Callable[[], wire.Answer]) -> wire.Answer:
        """The method's answer, unless that would say more than the key holds."""
        account, before = self.account, self.account.attempt
        try:
            return answer()
        except BlockError as error:
            assert self._method is not None
            if error.reason is not Reason.LEAK_CAP or account.attempt_cap is None or account.discarded_bits:
                raise
            account.attempt = before
            self._method = Plain(self._method.task, self._method.forecast)
            return self._method.begin()


def _agree(block: Block, opening: wire.Open) -> Options:
    """Either node may give an option. Alice's hint wins, and the lower limit on reveals."""
    ours = block.options
    if opening.input_bits != block.bits.size:
        raise BlockError(
            Reason.LENGTH_MISMATCH, f"Alice holds {block.bits.size} bits, Bob {opening.input_bits}"
        )
    if opening.method != ours.method:
        raise BlockError(
            Reason.METHOD_MISMATCH, f"Alice runs {ours.method}, Bob {read_text(opening.method, 40)}"
        )
    theirs = Options.of(opening)
    try:
        theirs.check(block.bits.size)
    except ValueError as error:
        raise ProtocolError(str(error)) from None
    samples = {ours.sample_bits, theirs.sample_bits} - {None}
    if len(samples) > 1:
        raise BlockError(
            Reason.OPTION_MISMATCH,
            f"sample_bits is {ours.sample_bits} for Alice, {theirs.sample_bits} for Bob",
        )
    return Options(
        ours.method,
        theirs.qber_hint if ours.qber_hint is None else ours.qber_hint,
        next(iter(samples), None),
        lower_limit(ours.max_reveals, theirs.max_reveals),
    )


def _agree_on_terms(block: Block, opening: wire.Open) -> Terms | None:
    ours, theirs = block.terms, read_terms(opening, block.bits.size)
    if ours and theirs:
        return ours.joined(theirs)
    if ours or theirs:
        one, other = ("Alice", "Bob") if ours else ("Bob", "Alice")
        raise BlockError(Reason.OPTION_MISMATCH, f"{one}'s node called distil, and {other}'s reconcile")
    return None
