"""Runs one site's session on messages that a caller carries, in place of a daemon and its link."""

from dataclasses import replace
from functools import cache
from typing import Any

from keymend.alice.session import AliceSession
from keymend.bob.session import BobSession
from keymend.bob.workers import Workers
from keymend.common.block.block import Block
from keymend.common.block.outcome import Outcome
from keymend.common.block.report import Report, SecretReport
from keymend.common.errors import BlockError, Reason, in_words
from keymend.common.leakage.duplicates import duplicates_message
from keymend.common.session.attempt import NAME_BYTES, Context
from keymend.common.session.ending import failure_of
from keymend.common.wire.allowance import Allowance
from keymend.common.wire.fields import MAX_ID_BYTES, PARTNER_SECONDS, abort_message, read_abort, read_text
from keymend.common.wire.parsing import parse
from keymend.common.wire.transcript import MESSAGE_OF, Role, Transcript
from keymend.inputs.arguments import whole_number
from keymend.inputs.judgement import nothing_left, warn_caller
from keymend.inputs.keys import Packed
from keymend.library.ledger import AttemptRow, ledger_of
from keymend.results import Result, Secret
from keymend.v1 import peer_pb2 as wire

_workers = cache(Workers)


class Endpoint:
    """Turns each message from the other side into the next, and keeps the process's ledger up to date.

    Args:
        role: It says which site's session this is.
        block: This is that site's block.
        context: It has the limits, the link's memory and the source of randomness.
        seed: It fixes Alice's public choices, unless it is None.
        is_public: The messages leave the process. If not, bits that are only reconciled leak to no one.
    """

    def __init__(self, role: Role, block: Block, context: Context, seed: Any, is_public: bool) -> None:
        block.check_site(role)
        self.result: Result | Secret | None = None
        self._session: AliceSession | BobSession
        if role is Role.BOB:
            self._session = BobSession(block, context, _workers())
        else:
            self._session = AliceSession(
                block, context, None if seed is None else whole_number(seed, "seed") % 2**64
            )
        self._role, self._transcript, self._allowance = role, Transcript(), Allowance()
        self._allowance.add(block.size, *block.data.preparing_bytes)
        self._awaiting_close: Outcome | None = None
        self._ledger, self._row = ledger_of(role), AttemptRow(bool(block.terms))
        self._counts = is_public or bool(block.terms)

    @property
    def disclosed_bits(self) -> int:
        """All that this side has seen said about the key so far, whether or not the block ends."""
        return self._session.account.disclosed_bits

    def start(self) -> bytes | None:
        """Begins the block.

        Returns:
            Bob's first message. Alice has none, and gets None.

        Raises:
            ValueError: This side has started already.
        """
        if isinstance(self._session, AliceSession):
            return None
        if self._transcript.traffic.messages:
            raise ValueError("this side has started already; make a new one for each block")
        try:
            self._enter(self._session.attempt.agreement.name)
        except BlockError as error:
            return self._abort(error)
        opening = self._session.open()
        opening.open.wait_seconds = (
            PARTNER_SECONDS  # Only a daemon heeds this, but the messages are the same.
        )
        return self._send(opening)

    def receive(self, message: bytes) -> bytes | None:
        """Takes the other side's next message. A faulty one ends the block with a failed result.

        Args:
            message: As the other side's `start` or `receive` returned it.

        Returns:
            The reply to send, or None if there is none.

        Raises:
            ValueError: The message is not bytes, Bob has not started, or this side has its result.

        Example:
            >>> import keymend
            >>> alice = keymend.Side("alice", "0110100")
            >>> abort = alice.receive(b"not a message")
            >>> alice.result.reason.partition(":")[0]
            'protocol_error'
        """
        if not isinstance(message, Packed):
            raise ValueError(f"a message is bytes, not {type(message).__name__}")
        if self.result is not None:
            raise ValueError("this side has its result; make a new one for each block")
        if self._role is Role.BOB and not self._transcript.traffic.messages:
            raise ValueError("Bob speaks first: call start()")
        raw, session = bytes(message), self._session
        try:
            self._allowance.spend(len(raw))
            self._transcript.add(self._role.peer, raw)
            heard: Any = parse(MESSAGE_OF[self._role.peer], raw)
            if heard.HasField("abort"):
                self._fail(read_abort(heard.abort))
                return None
            if self._row.superseded:
                raise BlockError(
                    Reason.ID_REUSED, "a later block has some of the same bits", "discard this one"
                )
            if isinstance(session, AliceSession):
                return self._as_alice(session, heard)
            return self._as_bob(session, heard)
        except BlockError as error:
            return self._abort(error)

    def _enter(self, attempt_name: bytes) -> None:
        """Enters the attempt in the process's ledger, and charges it for earlier ones with the same bits."""
        block, counts = self._session.block, self._counts
        name = f"{read_text(block.id, 24)}\t{attempt_name.hex() * counts}"
        self._session.account.recall(self._ledger.enter(block, name, self._row, heeds_others=counts))

    def _as_alice(self, session: AliceSession, message: wire.BobMessage) -> bytes:
        block, bobs_id = session.block, message.open.block_id
        if message.HasField("open") and bobs_id != block.id:
            problem = f"block_id is {block.id!r} for Alice, {read_text(bobs_id, MAX_ID_BYTES)!r} for Bob"
            raise BlockError(Reason.OPTION_MISMATCH, problem)
        if message.HasField("done"):
            self._succeed(session.finish(message, self._transcript.traffic))
            return self._send(wire.AliceMessage(close=wire.Close()))
        if self._transcript.traffic.messages == 1:
            self._enter(message.open.attempt[:NAME_BYTES])
        reply = session.receive(message)
        if derived := session.attempt.take_derived():
            for bits in derived:
                session.account.recall(
                    self._ledger.enter_key(block, bits, self._row if self._counts else None)
                )
            reply.duplicates.extend(duplicates_message(session.account.duplicates))
        return self._send(reply)

    def _as_bob(self, session: BobSession, message: wire.AliceMessage) -> bytes | None:
        if self._awaiting_close:
            session.close(message)
            self._succeed(self._awaiting_close)
            return None
        raw = self._send(reply := session.receive(message))
        if reply.HasField("done"):
            self._awaiting_close, self._row.unconfirmed = session.finish(self._transcript.traffic), True
        return raw

    def _send(self, message: wire.AliceMessage | wire.BobMessage) -> bytes:
        self._transcript.add(self._role, raw := message.SerializeToString())
        if self._counts:
            self._row.disclosed = self._session.account.to_record
        return raw

    def _abort(self, error: BlockError) -> bytes:
        abort = self._send(MESSAGE_OF[self._role](abort=abort_message(error)))
        self._fail(error)
        return abort

    def _succeed(self, outcome: Outcome) -> None:
        block = self._session.block
        key, self._row.closed = outcome.key(block.data), True
        if not block.terms and key.size and key != block.data.bits and self._role is Role.ALICE:
            self._ledger.enter_key(block, key)  # A key that is handed out unhashed may come back as a block.
        self._end(outcome.report, key.data, *outcome.class_counts(block.classes) or ())
        if warning := nothing_left(outcome.report):
            warn_caller(warning)

    def _fail(self, error: BlockError) -> None:
        if isinstance(self._session, AliceSession):
            self._session.note_failure(error)
        if self._awaiting_close:
            error = error.with_remedy(in_words(error.remedy, "Alice may hold the key: have her discard it"))
            error.peer_may_hold_key = True
        self._end(failure_of(self._session.attempt, error, self._transcript.traffic), None)

    def _end(self, report: Report, key: bytes | None, bits: Any = None, errors: Any = None) -> None:
        if isinstance(report, SecretReport):
            report = replace(report, authentication=None)
            self.result = Secret(report=report, key=key, class_bits=bits, class_errors=errors)
        else:
            self.result = Result(**vars(report), key=key, class_bits=bits, class_errors=errors)
