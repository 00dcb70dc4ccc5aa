"""One side of one block, over the caller's own channel."""

from __future__ import annotations

import warnings
from dataclasses import replace
from functools import cache
from typing import Any

from numpy.typing import ArrayLike

from keymend.alice.session import AliceSession
from keymend.bob.session import BobSession
from keymend.bob.workers import Workers
from keymend.common.amplify.length import DEFAULT_EPSILON_PA
from keymend.common.amplify.protocols import QkdProtocol
from keymend.common.block.outcome import Outcome
from keymend.common.block.report import Report, SecretReport
from keymend.common.errors import BlockError, Reason
from keymend.common.leakage.account import Limits
from keymend.common.leakage.duplicates import duplicates_message
from keymend.common.session.attempt import NAME_BYTES, Memory
from keymend.common.session.ending import failure_of
from keymend.common.wire.allowance import Allowance
from keymend.common.wire.fields import MAX_ID_BYTES, PARTNER_SECONDS, abort_message, read_abort, read_text
from keymend.common.wire.parsing import parse
from keymend.common.wire.transcript import Role, Transcript
from keymend.inputs.arguments import BlockId, Rate, Submitted, block_for, rate_of, whole_number
from keymend.inputs.judgement import KeyWarning, nothing_left
from keymend.inputs.keys import Packed
from keymend.library.ledger import AttemptRow, ledger_of
from keymend.results import Result, Secret
from keymend.v1 import peer_pb2 as wire

_workers = cache(Workers)


class History:
    """What a link's earlier blocks say of its errors or its SNR. Give the same one to each of its blocks.

    Each site keeps its own. It holds counts of errors and no key bits, and can be pickled.

    Example:
        >>> import numpy as np, keymend
        >>> random, history = np.random.default_rng(), keymend.History()
        >>> for block in range(3):
        ...     bits = random.integers(0, 2, 50_000)
        ...     noisy = bits ^ (random.random(50_000) < 0.02)
        ...     _, bob = keymend.reconcile(bits, noisy, method="cascade", history=history)
        ...     print("needed a sample:", bob.sampled_bits > 0)
        needed a sample: True
        needed a sample: False
        needed a sample: False
    """

    def __init__(self) -> None:
        self._memory: Memory = {}


class Side:
    """One site's side of one block, over your own channel. It turns each message into the next.

    Pass on whatever `start` and `receive` return, whole, once and in order, also when `result` has just been
    set. **Authenticate the whole conversation, and use no key before that check.** Bits that come again
    pay for what earlier sides disclosed, but only within one process: after a restart, discard the bits of
    a block that failed or was cut off.

    Args:
        role: "alice" or "bob". The key is made of Alice's bits.
        bits: This site's `Detections`, 1 to 2^28 of them, its `Samples`, or at Bob `Soft`. Or its sifted
            bits: zeros and ones, as an array, a list or a str; or packed bytes, most significant bit first.
        entropy_bits: Give it or a `protocol` at both sites for a secret key, as to `distil`; the lower figure
            wins. With neither, the bits are only reconciled.
        epsilon_pa: What hashing adds to your proof's failure chance. A `protocol` sets it itself.
        leak_budget: A limit on all that the block discloses, in bits. It is charged in full, so with
            `entropy_bits` the key's length is fixed. Choose both before the block is made.
        protocol: For `Detections`: a `protocols.BB84` or `protocols.Decoy`, the same at both sites. The test
            basis is compared, and the entropy estimated from that.
        key_bits: The length of packed bits that end in padding.
        method: "ldpc" for a low leak, "ldpc-fast" or "polar" for speed, "ldpc-soft" for samples, LLRs and
            very high QBERs; or "ldpc-classic", "cascade", "cascade-optimised" or "winnow". The same at both
            sites. By default "ldpc-soft" for `Samples` and `Soft`, and otherwise "ldpc".
        qber_hint: The expected quantum bit error rate (QBER), as 0.03 or "3%". By default it is learnt from
            the link. Too high a hint wastes key.
        snr_hint: For `Samples`: the expected signal-to-noise ratio, not in decibels. A link needs one at
            first, and then learns it; a hint counts only while it is new.
        sample_bits: Bits to compare in public and drop, up to half the block. By default none, unless the
            method needs them to find the QBER. They are not fit for parameter estimation.
        max_reveals: How many times Bob may ask for more parities, with the LDPC methods and polar. Below 2,
            more is disclosed in the rounds that are left.
        classes: At Bob only: a label for each bit, such as its basis or detector, of up to 16 kinds. Where
            their error rates differ, ldpc and ldpc-fast disclose less.
        history: The link's `History`, which spares later blocks the search for the QBER.
        block_id: The block's name in the report; the same at both sites.
        qber_limit: A block with a higher QBER fails. Like `leak_cap`, it is not for ldpc-soft.
        leak_cap: A block fails rather than disclose more than this share of its bits, plus 512.
        seed: Makes a simulation repeatable, by fixing Alice's public choices. It never fixes the seed of a
            secret key's hash.

    Attributes:
        result: None until the block ends; then a `Result`, or for a secret key a `Secret`.

    Raises:
        ValueError: An argument is bad; the message names it. Nothing has been disclosed.

    Example:
        >>> import os, numpy as np, keymend
        >>> alices = np.unpackbits(np.frombuffer(os.urandom(12_500), np.uint8))  # for sifted bits
        >>> bobs = alices ^ (np.random.default_rng().random(100_000) < 0.02)
        >>> alice = keymend.Side("alice", alices, entropy_bits=70_000)
        >>> bob = keymend.Side("bob", bobs, entropy_bits=70_000)
        >>> message = bob.start()
        >>> while message and (message := alice.receive(message)):
        ...     message = bob.receive(message)
        >>> alice.result.key == bob.result.key, bob.result.secret_bits > 50_000
        (True, True)
    """

    _crosses_a_channel = True

    def __init__(
        self,
        role: str,
        bits: Submitted,
        *,
        entropy_bits: float | None = None,
        epsilon_pa: float = DEFAULT_EPSILON_PA,
        leak_budget: int | None = None,
        protocol: QkdProtocol | None = None,
        key_bits: int | None = None,
        method: str | None = None,
        qber_hint: Rate | None = None,
        snr_hint: float | None = None,
        sample_bits: int | None = None,
        max_reveals: int | None = None,
        classes: ArrayLike | None = None,
        history: History | None = None,
        block_id: BlockId = "block",
        qber_limit: Rate = Limits.qber_limit,
        leak_cap: Rate = Limits.leak_cap,
        seed: int | None = None,
    ) -> None:
        if not (isinstance(role, str) and role.lower() in tuple(Role)):
            raise ValueError('role is "alice" or "bob"')
        if not isinstance(history, History | None):
            raise ValueError("history is a keymend.History")
        self.result: Result | Secret | None = None
        self._role = Role(role.lower())
        history = history or History()
        secret = entropy_bits is not None or protocol is not None
        if not secret and (epsilon_pa, leak_budget) != (DEFAULT_EPSILON_PA, None):
            raise ValueError("epsilon_pa and leak_budget are for a secret key, which needs entropy_bits too")
        block = block_for(locals() | {"key": bits}, secret, f"{self._role.title()}'s key")
        block.check_site(self._role)
        limits = _limits(leak_cap, qber_limit)
        self._session: AliceSession | BobSession
        if self._role is Role.ALICE:
            self._session = AliceSession(block, limits, history._memory)
            if seed is not None:
                self._session.attempt.seed = whole_number(seed, "seed") % (1 << 64)
        else:
            self._session = BobSession(block, limits, _workers(), memory=history._memory)
        self._transcript = Transcript()
        self._allowance = Allowance()
        self._allowance.add(block)
        self._awaiting_close: Outcome | None = None
        self._ledger, self._row = ledger_of(self._role), AttemptRow(secret)
        # Bits that are only reconciled, and within the process, are disclosed to no one.
        self._counts = secret or self._crosses_a_channel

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
            self._enter(self._session.attempt.name)
        except BlockError as error:
            return self._abort(error)
        opening = self._session.open()
        opening.open.wait_seconds = PARTNER_SECONDS  # only a daemon heeds it, but the messages stay the same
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
        raw, session, alice = bytes(message), self._session, self._role is Role.ALICE
        try:
            self._allowance.spend(len(raw))
            self._transcript.add(self._role.peer, raw)
            heard: Any = parse(wire.BobMessage if alice else wire.AliceMessage, raw)
            if heard.HasField("abort"):
                self._fail(read_abort(heard.abort))
                return None
            if self._row.superseded:
                raise BlockError(
                    Reason.ID_REUSED, "a later block has some of the same bits; discard this one"
                )
            if isinstance(session, AliceSession):
                return self._as_alice(session, heard)
            return self._as_bob(session, heard)
        except BlockError as error:
            return self._abort(error)

    def _enter(self, attempt_name: bytes) -> None:
        """Enters the attempt in the process's ledger, and charges it for earlier ones with the same bits."""
        attempt, counts = self._session.attempt, self._counts
        name = f"{read_text(attempt.block.id, 24)}\t{attempt_name.hex() * counts}"
        attempt.recall(self._ledger.enter(attempt.block, name, self._row, heeds_others=counts))

    def _abort(self, error: BlockError) -> bytes:
        kind = wire.AliceMessage if self._role is Role.ALICE else wire.BobMessage
        abort = self._send(kind(abort=abort_message(error)))
        self._fail(error)
        return abort

    def _as_alice(self, session: AliceSession, message: wire.BobMessage) -> bytes:
        if message.HasField("open") and message.open.block_id != session.block.id:
            ids = (
                f"{session.block.id!r} for Alice, {read_text(message.open.block_id, MAX_ID_BYTES)!r} for Bob"
            )
            raise BlockError(Reason.OPTION_MISMATCH, f"block_id is {ids}")
        if message.HasField("done"):
            self._succeed(session.finish(message, self._transcript.traffic))
            return self._send(wire.AliceMessage(close=wire.Close()))
        if self._transcript.traffic.messages == 1:
            self._enter(message.open.attempt[:NAME_BYTES])
        reply = session.receive(message)
        if reply.HasField("sifted"):
            row = self._row if self._counts else None
            for form in session.attempt.take_sifted_forms():
                session.attempt.recall(self._ledger.enter_key(session.block, form, row))
            reply.duplicates.extend(duplicates_message(session.attempt.duplicates))
        return self._send(reply)

    def _as_bob(self, session: BobSession, message: wire.AliceMessage) -> bytes | None:
        if self._awaiting_close:
            session.close(message)
            self._succeed(self._awaiting_close)
            return None
        reply = session.receive(message)
        raw = self._send(reply)
        if reply.HasField("done"):
            self._awaiting_close, self._row.unconfirmed = session.finish(self._transcript.traffic), True
        return raw

    def _send(self, message: wire.AliceMessage | wire.BobMessage) -> bytes:
        raw = message.SerializeToString()
        self._transcript.add(self._role, raw)
        if self._counts:
            self._row.disclosed = self._session.attempt.disclosed
        return raw

    def _succeed(self, outcome: Outcome) -> None:
        block = self._session.block
        bits, errors = outcome.class_counts(block.classes) or (None, None)
        key, self._row.closed = outcome.key(block.bits), True
        if not block.terms and key.size and key != block.bits and self._role is Role.ALICE:
            self._ledger.enter_key(block, key)
        self._end(outcome.report, key.data, class_bits=bits, class_errors=errors)
        if warning := nothing_left(outcome.report):
            warnings.warn(warning, KeyWarning, stacklevel=4)

    def _fail(self, error: BlockError) -> None:
        report = failure_of(self._session.attempt, error, self._transcript.traffic)
        if self._awaiting_close:
            reason = f"{error}. Alice may hold the key: have her discard it"
            report = replace(report, reason=reason, peer_may_hold_key=True)
        self._end(report, None)

    def _end(self, report: Report, key: bytes | None, **counts: Any) -> None:
        if isinstance(report, SecretReport):
            self.result = Secret(report=replace(report, authentication=None), key=key, **counts)
        else:
            self.result = Result(**vars(report), key=key, **counts)


def _limits(leak_cap: Any, qber_limit: Any) -> Limits:
    limits = Limits(rate_of(leak_cap, "leak_cap"), rate_of(qber_limit, "qber_limit"))
    if not (0 < limits.leak_cap <= 1 and 0 < limits.qber_limit <= 0.5):
        raise ValueError("leak_cap is above 0 and at most 1, and qber_limit above 0 and at most 0.5")
    return limits
