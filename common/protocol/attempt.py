"""One attempt at one block: what its stages share, and the report that they add up to."""

from __future__ import annotations

import time
from typing import Any

from keymend.common.amplify.estimation import Estimate, estimate
from keymend.common.amplify.length import NO_THRESHOLD, Terms, VariableTerms, sample_error_bits
from keymend.common.bits import BitString
from keymend.common.entropy import efficiency
from keymend.common.errors import DETECTIONS_ADVICE, UNRELATED_KEYS_ADVICE, BlockError, Reason, expect
from keymend.common.protocol.block import Block
from keymend.common.protocol.classes import Classes, Tally
from keymend.common.protocol.leakage import NOTHING, Account, Disclosed, Limits
from keymend.common.protocol.methods import METHODS
from keymend.common.protocol.outcome import Outcome
from keymend.common.protocol.releases import Peer
from keymend.common.protocol.report import Report, SecretReport, Sifting
from keymend.common.protocol.seeds import sample_mask
from keymend.common.protocol.transcript import PAD_BITS, Traffic
from keymend.common.protocol.uses import Uses, joined, total_bits
from keymend.common.protocol.verification import EPSILON_AN_ATTEMPT, Verifier, count_bits

NAME_BYTES = 16
LEAST_FEEDBACK_BITS = 2  # of an attempt that has a tag, however little sifting left

# What a site has learnt of its link, as JSON. Blocks share it, so an entry is replaced, never changed.
Memory = dict[str, Any]


class Attempt:
    def __init__(self, block: Block, limits: Limits, earlier: Disclosed, memory: Memory) -> None:
        size = block.bits.size
        self.block, self.memory = block, memory
        self.account = Account(size, limits, limits.cap_bits(size), earlier.total_bits, earlier.feedback_bits)
        self.verifier = Verifier(self.account)
        self.authenticated = False  # once a pad is spent on the transcript
        self._started = time.monotonic()
        # From `agree`:
        self.earlier, self.peers_earlier = earlier, NOTHING
        self.name, self.seed, self.kernel, self.peer = b"", 0, "", Peer()
        self.options = block.options
        self.uses: Uses = {}
        self.pool_level_bits = 0  # up to which Alice lets this block refill the pool
        self.class_bits = len(block.classes.planes) if block.classes else 0
        self.take_terms(block.terms)
        self.terms_changed = block.terms_changed  # at either site
        # From `sift`:
        self.sifting: Sifting | None = None
        self.estimate: Estimate | None = None
        self.kept, self._counts_problem = b"", ""
        # From there and `prepare`:
        self.key, self.classes = block.bits, block.classes
        self.sample_errors: int | None = None
        self.at_risk = NOTHING  # which is no leak once the attempt proves authentic
        # From `correct`:
        self.reveals = 0
        # From `verify` and `amplify`, as in the outcome:
        self.corrected_errors: int | None = None
        self.corrections = self.discards = self.hash_seed = b""
        self.tally: Tally | None = None

    @property
    def disclosed(self) -> Disclosed:
        """For the ledger. It leaves out the peer's claims, which nothing has authenticated yet."""
        return self.earlier + self.account.attempt + self.at_risk

    @property
    def agreed(self) -> Disclosed:
        """Both ledgers' totals, which a finished attempt has authenticated."""
        return self.earlier.merged(self.peers_earlier) + self.account.attempt

    @property
    def key_bits(self) -> int:
        return self.key.size - self.account.discarded_bits

    @property
    def is_told_plainly(self) -> bool:
        return self.peer.takes_plain_keys and self.key.size <= METHODS[self.options.method].plain_bits

    @property
    def shares_sample_errors(self) -> bool:
        return self.terms is not None or self.peer.shares_sample_errors

    def meet(self, revision: int) -> None:
        self.peer = Peer(revision)
        if self.peer.takes_plain_keys:
            self.account.attempt_cap = self.account.input_bits

    def recall(self, uses: Uses) -> None:
        """From either ledger."""
        self.uses = joined(self.uses, uses)
        self.account.count_elsewhere(total_bits(self.uses))

    def take_terms(self, terms: Terms | None) -> None:
        self.terms = terms
        self.account.budget = terms.leak_budget if terms else None
        self.account.pays_for_elsewhere = terms is not None

    def take_sifted(self, sifting: Sifting, kept: BitString, key: BitString, classes: Classes) -> None:
        self.sifting, self.kept, self.key, self.classes = sifting, kept.data, key, classes
        self.class_bits = len(classes.planes)
        self.account.narrow(key.size)
        try:
            self.options.check(key.size)
            if self.terms and not self.block.protocol:
                self.terms.check(key.size)
        except ValueError as error:
            raise BlockError(Reason.OPTION_MISMATCH, f"after sifting, {error}") from None

    def take_counts(self, sifting: Sifting) -> None:
        """Of the test, or later of correction too."""
        protocol, self.sifting = self.block.protocol, sifting
        assert protocol is not None
        counts = sifting.key_detections, sifting.test_detections, sifting.test_errors, sifting.key_errors
        try:
            self.estimate = estimate(protocol, *counts)
        except ValueError as error:
            self.estimate, self._counts_problem = Estimate(protocol.epsilon_sec), str(error)

    def take_sample(self) -> BitString:
        """Drops the sample from the key and returns it."""
        mask = sample_mask(self.seed, self.key.size, self.account.sampled_bits)
        sample = self.key.where(mask)
        self.key, self.classes = self.key.where(mask, 0), self.classes and self.classes.where(~mask)
        return sample

    def charge_sample_errors(self, errors: int | None) -> None:
        """A count that is not known is charged as the worst."""
        size = self.account.sampled_bits
        expect((errors or 0) <= size, "the sample has more errors than bits")
        self.sample_errors = errors if size else None
        self.account.charge(sample_errors=sample_error_bits(size, size // 2 if errors is None else errors))

    def count_reveal(self) -> None:
        if self.options.max_reveals == self.reveals:
            raise BlockError(Reason.REVEAL_LIMIT, f"not decoded after {self.reveals} reveals")
        self.reveals += 1

    @property
    def reveals_left(self) -> int | None:
        return None if self.options.max_reveals is None else self.options.max_reveals - self.reveals

    def settled_terms(self) -> Terms:
        """The estimate stands in for a missing threshold. The length is fixed only if all was, in time."""
        terms = self.terms
        assert terms is not None
        if terms.entropy_bits == NO_THRESHOLD:
            entropy = self.estimate.entropy_bits if self.estimate else 0.0
            return VariableTerms(entropy, terms.epsilon_pa, terms.leak_budget)
        tried_otherwise = self.terms_changed or self.account.elsewhere_bits
        return VariableTerms(**vars(terms)) if tried_otherwise and self.peer.pays_for_changes else terms

    def hashed_bits(self) -> int:
        """The length of the secret key's hash, after what has been disclosed so far; zero without terms."""
        if self.terms is None:
            return 0
        terms = self.settled_terms()
        if self.estimate:
            self._require_entropy(self.estimate, terms.entropy_bits)
        if (bits := terms.hashed_bits(self.account.disclosed_bits)) <= 0:
            sums, elsewhere = terms.sums(self.account.disclosed_bits), self.account.elsewhere_bits
            other_ids = f"; {elsewhere} bits were disclosed under other ids" if elsewhere else ""
            raise BlockError(Reason.NO_SECRET_KEY, sums + other_ids)
        return bits

    def failure(self, error: BlockError, traffic: Traffic) -> Report:
        advice = DETECTIONS_ADVICE if self.block.announcement else UNRELATED_KEYS_ADVICE
        return self._report(
            traffic, status="failed", reason=str(error).replace(UNRELATED_KEYS_ADVICE, advice)
        )

    def outcome(self, traffic: Traffic, refill_pads: int) -> Outcome:
        """Once every stage is over."""
        assert self.corrected_errors is not None
        account, qber = self.account, self.corrected_errors / self.key.size
        traffic = traffic.with_close(self.authenticated)
        report = self._report(
            traffic,
            status="reconciled",
            key_bits=self.key_bits,
            corrected_errors=self.corrected_errors,
            qber=qber,
            efficiency=efficiency(account.leaked_bits, self.key_bits, qber),
            net_efficiency=efficiency(account.spent_bits, account.input_bits, qber),
            **self._secret(traffic, PAD_BITS * refill_pads),
        )
        masks = self.corrections, self.discards, self.hash_seed, self.kept
        return Outcome(report, self.seed, self.name, *masks, self.tally)

    def _require_entropy(self, found: Estimate, threshold: float) -> None:
        if found.entropy_bits >= threshold > 0:
            return
        bound = f"bounds the phase error rate by {found.phase_error_rate:.1%}"
        short = f"under the threshold of {threshold:.10g}; discard the block, and never lower it for this one"
        ending = short if threshold else "as it is too noisy or too short; discard the block"
        problem = f"the test {bound}, and the entropy by {found.entropy_bits:.0f} bits, {ending}"
        raise BlockError(Reason.NO_SECRET_KEY, self._counts_problem or problem)

    def _epsilon(self, terms: Terms, most_attempts: int) -> float:
        """Of secrecy. Each attempt that drew a subset had its own chance to pass the test."""
        if (protocol := self.block.protocol) is None:
            return terms.epsilon_pa
        elsewhere = sum(use.feedback_bits for use in self.uses.values()) // LEAST_FEEDBACK_BITS
        return protocol.epsilon_sec * (1 + (most_attempts + elsewhere) * bool(protocol.key_bits))

    def _secret(self, traffic: Traffic, refill_bits: int) -> dict[str, Any]:
        if self.terms is None:
            return {}
        # No earlier attempt can have had a tag for less feedback than this.
        least = LEAST_FEEDBACK_BITS if self.sifting else 1 + count_bits(self.account.input_bits)
        most_attempts = self.account.earlier_feedback_bits // least
        secrecy = self._epsilon(self.terms, most_attempts)
        tags = self.verifier.epsilon + traffic.forgery_bound() * self.authenticated
        return {
            "refill_bits": refill_bits,
            "secret_bits": self.hashed_bits() - refill_bits,
            "epsilon_total": min(secrecy + tags + most_attempts * EPSILON_AN_ATTEMPT, 1.0),
            "authentication": "wegman_carter" if self.authenticated else "tls",
        }

    def _report(self, traffic: Traffic, **ending: Any) -> Report:
        method, account, terms = self.block.options.method, self.account, self.terms and self.settled_terms()
        if terms:
            ending |= vars(terms) | {
                "disclosed_bits": account.disclosed_bits,
                "variable_length_bits": terms.variable_length_bits,
                "hashing_bits": terms.hashing_bits,
            }
        return (SecretReport if terms else Report)(
            **ending,
            **vars(traffic),
            block_id=self.block.id,
            method=method,
            input_bits=account.input_bits,
            sampled_bits=account.sampled_bits,
            discarded_bits=account.discarded_bits,
            leaked_bits=account.leaked_bits,
            feedback_bits=account.feedback_bits,
            epsilon_correct=self.verifier.epsilon,
            authentication_bits=PAD_BITS * self.authenticated,
            epsilon_forgery=traffic.forgery_bound() if self.authenticated else None,
            kernel=self.kernel if METHODS[method].has_kernel else None,
            seconds=time.monotonic() - self._started,
            disclosed_elsewhere_bits=account.elsewhere_bits,
            sample_errors=self.sample_errors,
            sample_error_bits=account.sample_error_bits,
            sifting=self.sifting,
            estimate=self.estimate,
        )
