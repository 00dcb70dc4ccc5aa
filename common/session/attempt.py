"""One attempt at one block: what its stages share."""

from __future__ import annotations

import time
from dataclasses import replace
from typing import Any

from keymend.common.amplify.estimation import Estimate, estimate
from keymend.common.amplify.length import NO_THRESHOLD, Terms, VariableTerms, sample_error_bits
from keymend.common.bits import BitString, Shorts
from keymend.common.block.block import Block
from keymend.common.block.classes import Classes, Tally
from keymend.common.block.methods import METHODS
from keymend.common.block.report import Sifting
from keymend.common.block.seeds import sample_mask
from keymend.common.cv.mapping import Commitment
from keymend.common.errors import BlockError, Reason, TooShort, expect
from keymend.common.leakage.account import NOTHING, Account, Disclosed, Limits
from keymend.common.leakage.duplicates import Duplicates, joined, total_bits
from keymend.common.session.findings import Findings
from keymend.common.session.refill import FEWEST_PADS
from keymend.common.session.verification import Verifier
from keymend.common.wire.transcript import PAD_BITS

NAME_BYTES = 16
LEAST_FEEDBACK_BITS = 2  # of an attempt that has a tag, however little sifting left

# What a site has learnt of its link, as JSON. Blocks share it, so an entry is replaced, never changed.
Memory = dict[str, Any]


class Attempt:
    def __init__(self, block: Block, limits: Limits, earlier: Disclosed, memory: Memory) -> None:
        size = block.bits.size
        limits = Limits.at_low_rates(size) if METHODS[block.options.method].low_rate else limits
        self.block, self.memory = block, memory
        self.account = Account(size, limits, limits.cap_bits(size), earlier.total_bits, earlier.feedback_bits)
        self.verifier = Verifier(self.account)
        self.authenticated = False  # once a pad is spent on the transcript
        self.started = time.monotonic()
        # From `agree`:
        self.earlier, self.peers_earlier = earlier, NOTHING
        self.name, self.seed, self.kernel = b"", 0, ""
        self.options = block.options
        self.duplicates: Duplicates = {}
        self.pool_level_bits = 0  # up to which Alice lets this block refill the pool
        self.must_refill = False  # the pool is down to its reserve
        self.class_bits = len(block.classes.planes) if block.classes else 0
        self.take_terms(block.terms)
        self.terms_changed = block.terms_changed  # at either site
        # From `sift`:
        self.sifting: Sifting | None = None
        self.estimate: Estimate | None = None
        self.kept, self._counts_problem = b"", ""
        self.sifted_forms: list[BitString] = []  # at Alice, until her ledger has looked them up
        # From `check`:
        self.findings = Findings()
        self.abort_tells = NOTHING  # at Alice: what her abort says of the key
        # From `map`:
        self.mapping: Commitment | None = None  # at Alice, who may have it from an earlier attempt
        self.repeats_mapping = False
        self.llrs: Shorts | None = None  # at Bob; those of samples lack their scale
        self.capacity: float | None = None  # of Bob's own LLRs
        self.snr: float | None = None  # once the block is verified
        # From those and `prepare`:
        self.key, self.classes = block.bits, block.classes
        self.sample_errors: int | None = None
        self.at_risk = NOTHING  # which is no leak once the attempt proves authentic
        # From `correct`:
        self.reveals = 0
        # From `verify` and `amplify`, as in the outcome:
        self.corrected_errors: int | None = None
        self.corrected_key: BitString | None = None  # at Bob
        self.corrections = self.discards = self.hash_seed = b""
        self.tally: Tally | None = None

    @property
    def disclosed(self) -> Disclosed:
        """For the ledger. It leaves out the peer's claims, which nothing has authenticated yet, but for one.

        What Alice tells comes on top of what Bob has heard: she may have been restored, and he may miss it.
        """
        heard = Disclosed(told_bits=self.peers_earlier.told_bits if self.account.attempt.told_bits else 0)
        return self.earlier.merged(heard) + self.account.attempt + self.at_risk

    @property
    def agreed(self) -> Disclosed:
        """Both ledgers' totals, which a finished attempt has authenticated."""
        return self.earlier.merged(self.peers_earlier) + self.account.attempt

    @property
    def key_bits(self) -> int:
        return self.key.size - self.account.discarded_bits

    @property
    def is_told_plainly(self) -> bool:
        return self.key.size <= METHODS[self.options.method].plain_bits

    def recall(self, duplicates: Duplicates) -> None:
        """From either ledger."""
        self.duplicates = joined(self.duplicates, duplicates)
        self.account.count_elsewhere(total_bits(self.duplicates))

    def take_sifted_forms(self) -> list[BitString]:
        forms, self.sifted_forms = self.sifted_forms, []
        return forms

    def take_terms(self, terms: Terms | None) -> None:
        self.terms = terms
        self.account.budget = terms.leak_budget if terms else None
        self.account.secret = terms is not None

    def take_sifted(self, sifting: Sifting, kept: BitString, key: BitString, classes: Classes) -> None:
        self.sifting, self.kept, self.key, self.classes = sifting, kept.data, key, classes
        self.class_bits = len(classes.planes)
        if METHODS[self.options.method].low_rate:
            self.account.limits = Limits.at_low_rates(key.size)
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
        sample, rest = self.key.where(mask), ~mask
        self.key, self.classes = self.key.where(rest), self.classes and self.classes.where(rest)
        return sample

    def charge_sample_errors(self, errors: int) -> None:
        size = self.account.sampled_bits
        expect(errors <= size, "the sample has more errors than bits")
        self.sample_errors = errors if size else None
        self.account.charge(sample_errors=sample_error_bits(size, errors))

    def count_reveal(self) -> None:
        if self.options.max_reveals == self.reveals:
            raise BlockError(Reason.REVEAL_LIMIT, f"not decoded after {self.reveals} reveals")
        self.reveals += 1

    @property
    def reveals_left(self) -> int | None:
        return None if self.options.max_reveals is None else self.options.max_reveals - self.reveals

    @property
    def defect_bits(self) -> int:
        """What the checks take from the entropy."""
        if not self.findings:
            return 0
        given = self.terms.entropy_bits if self.terms and not self.block.protocol else 0
        entropy = self.estimate.entropy_bits if self.estimate else given
        return self.findings.lost_bits(self.account.input_bits, entropy)

    def settled_terms(self) -> Terms:
        """Returns the terms with the entropy that is used. The length is fixed only if all was, in time."""
        terms, lost = self.terms, self.defect_bits
        assert terms is not None
        if terms.entropy_bits == NO_THRESHOLD:
            terms = replace(terms, entropy_bits=self.estimate.entropy_bits if self.estimate else 0.0)
        elif self.block.protocol or not lost:  # a threshold stays, and the estimate must pay the charge
            tried_otherwise = self.terms_changed or self.account.elsewhere_bits
            return VariableTerms(**vars(terms)) if tried_otherwise else terms
        return VariableTerms(max(terms.entropy_bits - lost, 0.0), terms.epsilon_pa, terms.leak_budget)

    def hashed_bits(self, expected_leak: int = 0) -> int:
        """Returns the length of the secret key's hash, or 0 without terms. It fails a block that has none."""
        if self.terms is None:
            return 0
        terms, disclosed = self.settled_terms(), self.account.disclosed_bits + expected_leak
        if self.estimate:
            self._require_entropy(self.estimate, terms.entropy_bits)
        if (bits := terms.hashed_bits(disclosed)) <= 0:
            elsewhere = self.account.elsewhere_bits
            raise self._too_short(
                terms.sums(disclosed) + f"; {elsewhere} bits were disclosed under other ids" * bool(elsewhere)
            )
        if self.must_refill and bits <= FEWEST_PADS * PAD_BITS:
            needed = f"keeps its last pads for blocks of over {FEWEST_PADS * PAD_BITS}"
            raise TooShort(f"{bits} secret bits are left, and the authentication pool {needed}")
        return bits

    def _require_entropy(self, found: Estimate, threshold: float) -> None:
        if self._counts_problem:
            raise BlockError(Reason.NO_SECRET_KEY, self._counts_problem)
        if not found.entropy_bits - self.defect_bits >= threshold > 0:
            bound = f"bounds the phase error rate by {found.phase_error_rate:.1%}"
            short = (
                f"under the threshold of {threshold:.10g}" if threshold else "as it is too noisy or too short"
            )
            raise self._too_short(
                f"the test {bound}, and the entropy by {found.entropy_bits:.0f} bits, {short}"
            )

    def _too_short(self, problem: str) -> TooShort:
        """The defect comes first, since a long message is cut."""
        lost = self.defect_bits
        return TooShort(f"{self.findings.in_words()}, which costs {lost} bits; " * bool(lost) + problem)
