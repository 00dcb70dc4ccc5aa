"""What Alice's and Bob's sessions have in common. A session is one attempt at one block."""

from __future__ import annotations

import time
from typing import Any

from keymend.common.amplify.length import Terms, sample_error_bits
from keymend.common.bits import BitString
from keymend.common.entropy import efficiency
from keymend.common.errors import BlockError, Reason, expect
from keymend.common.protocol import states
from keymend.common.protocol.block import Block
from keymend.common.protocol.leakage import Account, Disclosed, Limits
from keymend.common.protocol.methods import METHODS
from keymend.common.protocol.report import Report, SecretReport
from keymend.common.protocol.seeds import sample_mask
from keymend.common.protocol.states import LESSON_REVISION, USES_REVISION
from keymend.common.protocol.transcript import PAD_BITS, Traffic
from keymend.common.protocol.uses import Uses, joined, total_bits
from keymend.common.protocol.verification import EPSILON_AN_ATTEMPT, Verifier, count_bits
from keymend.v1 import peer_pb2 as wire

MAX_ROUNDS = 20_000
ATTEMPT_BYTES = 16


class Session:
    def __init__(self, block: Block, limits: Limits, earlier: Disclosed) -> None:
        size = block.bits.size
        self.block = block
        self.state = states.State.NEW
        self.account = Account(size, limits, limits.cap_bits(size), earlier.total_bits, earlier.feedback_bits)
        self.seed = 0
        self.authenticated = False  # once a pad is spent on the transcript
        self.attempt = b""
        self.uses: Uses = {}
        self._sample_errors: int | None = None
        self._earlier = earlier
        self._key = block.bits
        self._kernel = ""
        self._verifier = Verifier(self.account)
        self._rounds = 0
        self.peer_revision = 0  # by its first message, which the tags cover
        self._started = time.monotonic()
        self._take_terms(block.terms)

    @property
    def disclosed(self) -> Disclosed:
        """For the ledger. It leaves out the peer's claims, which nothing has authenticated yet."""
        return self._earlier + self.account.attempt

    def recall(self, uses: Uses) -> None:
        """From either ledger."""
        self.uses = joined(self.uses, uses)
        self.account.count_elsewhere(total_bits(self.uses))

    def failure(self, error: BlockError, traffic: Traffic) -> Report:
        return self._report(traffic, status="failed", reason=str(error))

    def _success(self, errors: int, traffic: Traffic, refill_pads: int) -> Report:
        account, qber, key_bits = self.account, errors / self._key.size, self._key_bits
        traffic = traffic.with_close(self.authenticated)
        return self._report(
            traffic,
            status="reconciled",
            key_bits=key_bits,
            corrected_errors=errors,
            qber=qber,
            efficiency=efficiency(account.leaked_bits, key_bits, qber),
            net_efficiency=efficiency(account.spent_bits, account.input_bits, qber),
            **self._secret(traffic, PAD_BITS * refill_pads),
        )

    def _secret(self, traffic: Traffic, refill_bits: int) -> dict[str, Any]:
        if self._terms is None:
            return {}
        # No earlier attempt can have had a tag for less feedback than this.
        most_attempts = self.account.earlier_feedback_bits // (1 + count_bits(self.account.input_bits))
        tags = self._verifier.epsilon + traffic.forgery_bound() * self.authenticated
        return {
            "refill_bits": refill_bits,
            "secret_bits": self._hashed_bits() - refill_bits,
            "epsilon_total": min(self._terms.epsilon_pa + tags + most_attempts * EPSILON_AN_ATTEMPT, 1.0),
            "authentication": "wegman_carter" if self.authenticated else "tls",
        }

    def _report(self, traffic: Traffic, **ending: Any) -> Report:
        method = self.block.options.method
        return (SecretReport if self._terms else Report)(
            **ending,
            **self._distillation(),
            block_id=self.block.id,
            method=method,
            input_bits=self.account.input_bits,
            sampled_bits=self.account.sampled_bits,
            discarded_bits=self.account.discarded_bits,
            leaked_bits=self.account.leaked_bits,
            feedback_bits=self.account.feedback_bits,
            round_trips=traffic.round_trips,
            messages=traffic.messages,
            wire_bytes=traffic.wire_bytes,
            epsilon_correct=self._verifier.epsilon,
            authentication_bits=PAD_BITS * self.authenticated,
            epsilon_forgery=traffic.forgery_bound() if self.authenticated else None,
            kernel=self._kernel if METHODS[method].has_kernel else None,
            seconds=time.monotonic() - self._started,
            disclosed_elsewhere_bits=self.account.elsewhere_bits,
            sample_errors=self._sample_errors,
            sample_error_bits=self.account.sample_error_bits,
        )

    def _distillation(self) -> dict[str, Any]:
        if (terms := self._terms) is None:
            return {}
        return vars(terms) | {
            "disclosed_bits": self.account.disclosed_bits,
            "variable_length_bits": terms.variable_length_bits,
            "hashing_bits": terms.hashing_bits,
        }

    @property
    def _key_bits(self) -> int:
        return self._key.size - self.account.discarded_bits

    def _take_terms(self, terms: Terms | None) -> None:
        self._terms = terms
        self.account.budget = terms.leak_budget if terms else None
        self.account.pays_for_elsewhere = terms is not None

    def _meet_revision(self, revision: int) -> None:
        self.peer_revision = revision
        if revision >= LESSON_REVISION:
            self.account.attempt_cap = self.account.input_bits

    def _is_told_plainly(self) -> bool:
        return (
            self.peer_revision >= LESSON_REVISION
            and self._key.size <= METHODS[self.block.options.method].plain_bits
        )

    def _teaches(self) -> bool:
        """Whether the link learns from this block how its errors are spread."""
        weighs = METHODS[self.block.options.method].weighs_bits
        return weighs and self.peer_revision >= LESSON_REVISION and not self._is_told_plainly()

    def _hashed_bits(self) -> int:
        """After what has been disclosed so far."""
        assert self._terms is not None
        if (bits := self._terms.hashed_bits(self.account.disclosed_bits)) <= 0:
            sums, elsewhere = self._terms.sums(self.account.disclosed_bits), self.account.elsewhere_bits
            other_ids = f"; {elsewhere} bits were disclosed under other ids" if elsewhere else ""
            raise BlockError(Reason.NO_SECRET_KEY, sums + other_ids)
        return bits

    @property
    def _shares_sample_errors(self) -> bool:
        return self._terms is not None or self.peer_revision >= USES_REVISION

    def _charge_sample_errors(self, errors: int | None) -> None:
        """A count that is not known is charged as the worst."""
        size = self.account.sampled_bits
        expect((errors or 0) <= size, "the sample has more errors than bits")
        self._sample_errors = errors if size else None
        self.account.charge(sample_errors=sample_error_bits(size, size // 2 if errors is None else errors))

    def _advance(self, message: wire.AliceMessage | wire.BobMessage) -> None:
        """For every message, sent or received."""
        self.state = states.after(self.state, message)

    def _count_round(self) -> None:
        self._rounds += 1
        expect(self._rounds <= MAX_ROUNDS, f"a block has at most {MAX_ROUNDS} rounds")

    def _take_sample(self) -> BitString:
        """Drops the sample from the key and returns it."""
        mask = sample_mask(self.seed, self._key.size, self.account.sampled_bits)
        self._key = self.block.bits.where(mask, 0)
        return self.block.bits.where(mask, 1)

    def _check_errors(self, errors: int) -> None:
        self.account.limits.check_qber(errors / self._key.size, "correction found a QBER of")
