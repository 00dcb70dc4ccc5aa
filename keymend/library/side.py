"""One side of one block, over the caller's own channel, and both sides in one process."""

from __future__ import annotations

import warnings
from functools import cache
from typing import Any

from numpy.typing import ArrayLike

from keymend.alice.session import AliceSession
from keymend.bob.session import BobSession
from keymend.bob.workers import Workers
from keymend.common.errors import BlockError, Reason
from keymend.common.protocol.allowance import Allowance
from keymend.common.protocol.attempt import Memory
from keymend.common.protocol.leakage import Limits
from keymend.common.protocol.methods import DEFAULT_METHOD
from keymend.common.protocol.outcome import Outcome
from keymend.common.protocol.parsing import parse
from keymend.common.protocol.transcript import Role, Transcript
from keymend.common.protocol.wire import MAX_ID_BYTES, PARTNER_SECONDS, abort_message, read_abort, read_text
from keymend.inputs.arguments import BlockId, block_for, options_of, rate_of, whole_number
from keymend.inputs.judgement import KeyWarning, nothing_left
from keymend.inputs.keys import Key, Packed, warn_of_pattern
from keymend.results import Result
from keymend.v1 import peer_pb2 as wire

_workers = cache(Workers)


class History:
    """What a link's earlier blocks say of its errors. Give the same one to each block."""

    def __init__(self) -> None:
        self._memory: Memory = {}


class Side:
    """Pass on whatever `start` and `receive` return, whole and in order, until there is a `result`.

    The channel must be authenticated, and a second attempt on the same bits does not count the first.
    """

    def __init__(
        self,
        role: str,
        bits: Key,
        *,
        key_bits: int | None = None,
        method: str = DEFAULT_METHOD,
        qber_hint: float | None = None,
        sample_bits: int | None = None,
        max_reveals: int | None = None,
        classes: ArrayLike | None = None,
        history: History | None = None,
        block_id: BlockId = "block",
        qber_limit: float = Limits.qber_limit,
        leak_cap: float = Limits.leak_cap,
        seed: int | None = None,
    ) -> None:
        if not (isinstance(role, str) and role.lower() in tuple(Role)):
            raise ValueError('role is "alice" or "bob"')
        if not isinstance(history, History | None):
            raise ValueError("history is a keymend.History")
        self.result: Result | None = None
        self._role = Role(role.lower())
        if classes is not None and self._role is Role.ALICE:
            raise ValueError("only Bob gives classes; leave them out at Alice")
        history = history or History()
        options = options_of(method, qber_hint, sample_bits, max_reveals)
        block = block_for(
            block_id, bits, key_bits, options, name=f"{self._role.title()}'s key", classes=classes
        )
        warn_of_pattern(block.bits, stacklevel=2)
        limits = _limits(leak_cap, qber_limit)
        self._session: AliceSession | BobSession
        if self._role is Role.ALICE:
            self._session = AliceSession(block, limits, history._memory)
            if seed is not None:
                self._session.attempt.seed = whole_number(seed, "seed") % (1 << 64)
        else:
            self._session = BobSession(block, limits, _workers(), memory=history._memory)
        self._transcript = Transcript(authenticated=False)
        self._allowance = Allowance()
        self._allowance.add_block_of(block.bits.size)
        self._awaiting_close: Outcome | None = None

    @property
    def disclosed_bits(self) -> int:
        """All that this side has seen said about the key so far, whether or not the block ends."""
        return self._session.account.disclosed_bits

    def start(self) -> bytes | None:
        """Bob's first message. Alice has none."""
        if isinstance(self._session, AliceSession):
            return None
        if self._transcript.traffic.messages:
            raise ValueError("this side has started already; make a new one for each block")
        opening = self._session.open()
        opening.open.wait_seconds = PARTNER_SECONDS  # only a daemon heeds it, but the messages stay the same
        return self._send(opening)

    def receive(self, message: bytes) -> bytes | None:
        """The reply, if there is one. A faulty message ends the block with a failed result."""
        if not isinstance(message, Packed):
            raise ValueError(f"a message is bytes, not {type(message).__name__}")
        if self.result is not None:
            raise ValueError("this side has its result; make a new one for each block")
        if self._role is Role.BOB and not self._transcript.traffic.messages:
            raise ValueError("Bob speaks first: call start()")
        raw, session, alice = bytes(message), self._session, self._role is Role.ALICE
        try:
            self._allowance.spend(len(raw))
            self._transcript.add(self._role.peer, raw)
            heard: Any = parse(wire.BobMessage if alice else wire.AliceMessage, raw)
            if heard.HasField("abort"):
                self._fail(read_abort(heard.abort))
                return None
            if isinstance(session, AliceSession):
                return self._as_alice(session, heard)
            return self._as_bob(session, heard)
        except BlockError as error:
            kind = wire.AliceMessage if alice else wire.BobMessage
            abort = self._send(kind(abort=abort_message(error)))
            self._fail(error)
            return abort

    def _as_alice(self, session: AliceSession, message: wire.BobMessage) -> bytes:
        if message.HasField("open") and message.open.block_id != session.block.id:
            ids = (
                f"{session.block.id!r} for Alice, {read_text(message.open.block_id, MAX_ID_BYTES)!r} for Bob"
            )
            raise BlockError(Reason.OPTION_MISMATCH, f"block_id is {ids}")
        if not message.HasField("done"):
            return self._send(session.receive(message))
        self._succeed(session.finish(message, self._transcript.traffic))
        return self._send(wire.AliceMessage(close=wire.Close()))

    def _as_bob(self, session: BobSession, message: wire.AliceMessage) -> bytes | None:
        if self._awaiting_close:
            session.close(message)
            self._succeed(self._awaiting_close)
            return None
        reply = session.receive(message)
        raw = self._send(reply)
        if reply.HasField("done"):
            self._awaiting_close = session.finish(self._transcript.traffic)
        return raw

    def _send(self, message: wire.AliceMessage | wire.BobMessage) -> bytes:
        raw = message.SerializeToString()
        self._transcript.add(self._role, raw)
        return raw

    def _succeed(self, outcome: Outcome) -> None:
        block = self._session.block
        bits, errors = outcome.class_counts(block.bits, block.classes) if block.classes else (None, None)
        key = outcome.key(block.bits).data
        self.result = Result(**outcome.report.to_dict(), key=key, class_bits=bits, class_errors=errors)
        if warning := nothing_left(outcome.report):
            warnings.warn(warning, KeyWarning, stacklevel=4)

    def _fail(self, error: BlockError) -> None:
        fields = self._session.attempt.failure(error, self._transcript.traffic).to_dict()
        if self._awaiting_close:
            fields |= {
                "reason": f"{error}. Alice may hold the key: have her discard it",
                "peer_may_hold_key": True,
            }
        self.result = Result(**fields, key=None)


def _limits(leak_cap: Any, qber_limit: Any) -> Limits:
    limits = Limits(rate_of(leak_cap, "leak_cap"), rate_of(qber_limit, "qber_limit"))
    if not (0 < limits.leak_cap <= 1 and 0 < limits.qber_limit <= 0.5):
        raise ValueError("leak_cap is above 0 and at most 1, and qber_limit above 0 and at most 0.5")
    return limits


def reconcile(
    alice: Key, bob: Key, *, classes: ArrayLike | None = None, **options: Any
) -> tuple[Result, Result]:
    """Alice's result and Bob's, from the messages that the daemons would send. The options are `Side`'s."""
    first, second = Side("alice", alice, **options), Side("bob", bob, classes=classes, **options)
    message = second.start()
    while message is not None and (message := first.receive(message)) is not None:
        message = second.receive(message)
    assert first.result and second.result
    return first.result, second.result
