"""Bob's side of one session: messages in, messages out, no I/O. `states.TRANSITIONS` has their order."""

from __future__ import annotations

import secrets

from keymend.bob.methods import CLASSES, Method
from keymend.bob.methods.plain import Plain
from keymend.bob.unevenness import Groups, Unevenness
from keymend.bob.workers import Workers
from keymend.common import _native
from keymend.common.amplify.toeplitz import fresh_seed
from keymend.common.errors import BlockError, Reason, expect
from keymend.common.protocol.block import Block, Task, lower_limit
from keymend.common.protocol.classes import lesson_bits
from keymend.common.protocol.entry import UNTRIED, Doubt, Entry
from keymend.common.protocol.leakage import Disclosed, Limits
from keymend.common.protocol.methods import METHODS
from keymend.common.protocol.outcome import Outcome
from keymend.common.protocol.refill import most_refill_pads
from keymend.common.protocol.seeds import sample_mask
from keymend.common.protocol.session import ATTEMPT_BYTES, Session
from keymend.common.protocol.states import (
    DISTIL_REVISION,
    REVISION,
    USES_REVISION,
    Move,
    State,
    move_of,
    start_state,
)
from keymend.common.protocol.transcript import Traffic
from keymend.common.protocol.uses import read_uses, total_bits, uses_message
from keymend.common.protocol.wire import MAX_EARLIER_BITS, bits_message, optional, read_terms, terms_message
from keymend.v1 import peer_pb2 as wire


def too_old_for_uses() -> BlockError:
    return BlockError(
        Reason.PEER_OUTDATED,
        "these bits have leaked under another id, and Alice's release cannot count that; "
        "discard the block, and upgrade Alice's site",
    )


class BobSession(Session):
    def __init__(
        self,
        block: Block,
        limits: Limits,
        workers: Workers,
        entry: Entry = UNTRIED,
        wegman_carter: bool = False,
        unevenness: Unevenness | None = None,
    ) -> None:
        super().__init__(block, limits, entry.disclosed)
        doubt = entry.doubt
        # An ordinary Accept carries no tag, so it is Alice's word only where TLS is all there is.
        self.state = start_state(doubt is not None, not wegman_carter and not (doubt and doubt.revision))
        # Bob's own choice: were it Alice's, a forger could pass off a later attempt as the one she closed.
        self.attempt = secrets.token_bytes(ATTEMPT_BYTES)
        self._entry = entry
        self._workers = workers
        self._kernel = workers.kernel
        self._accepted: wire.Accept | None = None
        self._method: Method | None = None
        self._tag: wire.Tag | None = None  # each is tried on one candidate only
        self._corrections: bytes | None = None  # once verified
        self._errors = 0
        self._discards = self._hash_seed = b""
        self._unevenness = unevenness or Unevenness()
        self._class_bits = len(block.classes.planes) if block.classes else 0
        self._groups: Groups | None = None

    @property
    def correcting(self) -> bool:
        """Whether Alice has accepted a new attempt, rather than answered an inquiry."""
        return self._accepted is not None

    @property
    def doubt(self) -> Doubt:
        """What the ledger must hold before this attempt's Done is sent."""
        return Doubt(self.attempt, self.peer_revision)

    @property
    def refill_limits(self) -> tuple[int, int]:
        """Once Done is due: the pool level that Alice allows, and the most pads that this key can give."""
        if not (self._terms and self._accepted):
            return 0, 0
        return self._accepted.pool_level_bits, most_refill_pads(self._hashed_bits())

    def open(self) -> wire.BobMessage:
        options, earlier, doubt = self.block.options, self._earlier, self._entry.doubt
        opening = wire.BobMessage(
            open=wire.Open(
                block_id=self.block.id,
                method=options.method,
                input_bits=self.block.bits.size,
                qber_hint=options.qber_hint,
                sample_bits=options.sample_bits,
                max_reveals=options.max_reveals,
                kernel=self._kernel,
                attempt=self.attempt,
                unconfirmed_attempt=doubt.attempt if doubt else b"",
                # At revision 0, this is the only figure of Bob's that Alice adds to the leak.
                earlier_sampled_bits=earlier.sampled_bits + earlier.feedback_bits,
                earlier_feedback_bits=earlier.feedback_bits,
                earlier_told_bits=earlier.told_bits,
                cap_bits=self.account.cap,
                revision=REVISION,
                terms=terms_message(self._terms),
                class_bits=self._class_bits,
                uses=uses_message(self.uses),
            )
        )
        self._advance(opening)
        return opening

    def receive(self, message: wire.AliceMessage) -> wire.BobMessage:
        """A sample, a request for more, or Done. `disclosed` must be in the ledger before any reply.

        That includes an abort, for it may depend on the key: it takes the place of Done, and the
        bits charged for the error count pay for it.
        """
        try:
            self._count_round()
            self._refuse_revision_0(message)
            self._advance(message)
            reply = self._reply(message)
            self._advance(reply)
        except BlockError:
            self.state = State.FAILED
            raise
        return reply

    def finish(self, traffic: Traffic, refill_pads: int = 0) -> Outcome | None:
        """The outcome once Alice closes. None if she is to close an attempt as unfinished."""
        if self._corrections is None:
            return self._entry.outcome if self.state is State.CLOSE_DUE else None
        report = self._success(self._errors, traffic, refill_pads)
        return Outcome(report, self.seed, self.attempt, self._corrections, self._discards, self._hash_seed)

    def close(self, message: wire.AliceMessage) -> None:
        self._advance(message)

    def _reply(self, message: wire.AliceMessage) -> wire.BobMessage:
        if message.HasField("accept"):
            self._meet_revision(message.accept.revision)
        if self.state is State.FINISHED and self._entry.outcome is None:
            raise BlockError(Reason.ID_REUSED, "Alice reconciled this block, and Bob's result has expired")
        if self.state in (State.FINISHED, State.UNFINISHED):
            return wire.BobMessage(done=wire.Done())
        if message.HasField("accept"):
            self._accept(message.accept)
        if self.state is State.SAMPLE_DUE:
            return wire.BobMessage(sample=bits_message(self._take_sample()))
        expect(self.state is State.ANSWERED, "expected an answer")
        return self._correct(message)

    def _refuse_revision_0(self, message: wire.AliceMessage) -> None:
        inquired = self.state is State.INQUIRED and not message.accept.revision
        if inquired and move_of(message) in (Move.ACCEPT, Move.ACCEPT_AND_ANSWER):
            raise BlockError(
                Reason.PEER_OUTDATED,
                "Alice's key may be out, and her release cannot vouch that it is not; upgrade Alice's site",
            )

    def _accept(self, accept: wire.Accept) -> None:
        expect(accept.sample_bits <= self._key.size // 2, "the sample is over half the block")
        expect(
            self.block.options.sample_bits in (None, accept.sample_bits),
            "the sample is not of the size agreed",
        )
        self._accept_terms(accept)
        self._hear_of_earlier_attempts(accept)
        self.account.charge(sampled=accept.sample_bits)
        self.seed, self._accepted = accept.seed, accept

    def _accept_terms(self, accept: wire.Accept) -> None:
        ours, agreed = self._terms, read_terms(accept, self._key.size)
        if ours and accept.revision < DISTIL_REVISION:
            raise BlockError(Reason.PEER_OUTDATED, "Alice's release lacks distil; upgrade Alice's site")
        # The daemon has asked her Hello the same, but no tag covers that.
        if ours and self.account.elsewhere_bits and accept.revision < USES_REVISION:
            raise too_old_for_uses()
        expect(
            agreed.satisfies(ours) if agreed and ours else agreed is ours,
            "Alice's terms for the secret key are not those agreed",
        )
        self._take_terms(agreed)

    def _hear_of_earlier_attempts(self, accept: wire.Accept) -> None:
        account, uses = self.account, read_uses(accept.uses)
        self.recall(uses)
        earlier = accept.earlier_leaked_bits - total_bits(uses) * account.pays_for_elsewhere
        expect(
            max(accept.earlier_leaked_bits, accept.earlier_feedback_bits) < MAX_EARLIER_BITS
            and accept.earlier_feedback_bits >= account.earlier_feedback_bits,
            "the earlier leak is out of range",
        )
        if earlier >= account.earlier_leaked_bits:
            account.earlier_leaked_bits = earlier
            account.earlier_feedback_bits = accept.earlier_feedback_bits
            return
        shortfall = f"Alice counts {earlier} bits from earlier attempts, Bob {account.earlier_leaked_bits}"
        expect(not accept.revision, shortfall)
        # Her ledger has forgotten, and will fill again: from here on no count could be trusted.
        self._earlier = self._earlier.merged(Disclosed(told_bits=account.input_bits + account.cap))
        raise BlockError(Reason.PEER_OUTDATED, f"{shortfall}; discard the block, and upgrade Alice's site")

    def _correct(self, message: wire.AliceMessage) -> wire.BobMessage:
        expect(message.HasField("tag") == (self._tag is None), "a tag comes exactly when one is due")
        if self._method is None:
            self._charge_sample_errors(message.sample_errors if self._shares_sample_errors else None)
        if self._tag is None:
            self._tag = self._verifier.take_tag(message.tag)
        if self._method is None:
            self._method = self._begin()
        if message.answer.HasField("plain"):
            self._method = Plain(self._method.task, self._workers)
        step = self._method.receive(message.answer)
        if isinstance(step, wire.Ask):
            return wire.BobMessage(ask=step)
        if not self._verifier.matches(self._key ^ step, self._tag):
            self._tag = None
            ask = self._method.try_again()
            ask.fresh_tag = True
            return wire.BobMessage(ask=ask)
        self._errors = step.count()
        self._check_errors(self._errors)
        done = wire.BobMessage(
            done=wire.Done(corrected_errors=self._errors, leaked_bits=self.account.leaked_bits)
        )
        done.done.disclosed_elsewhere_bits = self.account.elsewhere_bits
        if self._groups and self._teaches():
            done.done.entropy_grade = self._unevenness.learn(self._groups, step)
        if self._terms:
            done.done.hashed_bits = self._hashed_bits()
            # Drawn last, so that nothing that was said about the key can depend on it.
            seed = fresh_seed(self._key_bits)
            self._hash_seed = done.done.hash_seed.data = seed.data
            done.done.hash_seed.size = seed.size
        self._corrections, self._discards = _native.shrink_mask(step.data), self._method.discards()
        return done

    def _begin(self) -> Method:
        task = Task(self._key, self.seed, self.account, self._max_reveals(), self.peer_revision)
        name, classes, sampled = self.block.options.method, self.block.classes, self.account.sampled_bits
        if self._is_told_plainly():
            return Plain(task, self._workers)
        method = CLASSES[name](task, self._workers)
        if METHODS[name].weighs_bits:
            if classes and sampled:
                classes = classes.without(sample_mask(self.seed, self.block.bits.size, sampled))
            if self._teaches():
                self.account.charge(feedback=lesson_bits(self._class_bits))
            # An Alice who cannot be charged for lessons does not allow for them in her rate, either.
            known = self._unevenness if self._teaches() else Unevenness()
            method.groups = self._groups = known.groups_of(self._key, classes, self._workers.may_see_key)
        return method

    def _max_reveals(self) -> int | None:
        assert self._accepted is not None
        return lower_limit(optional(self._accepted, "max_reveals"), self.block.options.max_reveals)
