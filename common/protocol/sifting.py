"""Sifting and the test, as both sites do them. docs/protocol.md gives the messages.

Whatever the peer says, a site shows only bits of its *own* test basis, and only under its own node's
protocol, which never makes key of them.
"""

from __future__ import annotations

import math
from dataclasses import replace

from keymend.common.amplify.estimation import needs_key_errors
from keymend.common.bits import BitString
from keymend.common.entropy import binary_entropy
from keymend.common.errors import DETECTIONS_ADVICE, BlockError, Reason, expect
from keymend.common.protocol.attempt import Attempt
from keymend.common.protocol.classes import Classes
from keymend.common.protocol.report import Sifting
from keymend.common.protocol.verification import count_bits

_SURE = 4  # standard deviations
_BIAS = 0.15  # from an even choice of bases
_MOST_TESTS_A_KEY_BIT = 4
_UNRELATED = 0.4  # an error rate; no attack that leaves a trace of the bits gives more
_NO_KEY_QBER = 0.11  # where both bases are as noisy (Shor and Preskill)


class Sieve:
    """`paired` marks this site's detections that the other holds too, if not all. The bases are of those."""

    def __init__(
        self, attempt: Attempt, paired: BitString | None, alices: BitString, bobs: BitString
    ) -> None:
        self._attempt, self._paired, self._protocol = attempt, paired, attempt.block.protocol
        _check_choices(alices, bobs)
        self.matched = ~(alices ^ bobs)
        self.bases = alices.where(self.matched)
        self.key_basis_bits = self.bases.size - self.bases.count()
        self._check_sizes(self.key_basis_bits, self.bases.size - self.key_basis_bits)

    def sift(self, intensities: Classes, subset: BitString | None) -> None:
        """Makes the attempt's key, and sets the test bits aside. `intensities` are of the matches."""
        attempt, bases, protocol = self._attempt, self.bases, self._protocol
        detections, key_basis = attempt.block.bits, ~bases
        own = self.matched.spread(self._paired) if self._paired else self.matched
        bits, chosen = detections.where(own), subset.spread(key_basis) if subset else key_basis
        self.test_bits, self._test_classes = bits.where(bases), intensities.where(bases)
        key_classes, tests = intensities.where(chosen), self.test_bits.size
        key_size = subset.count() if subset else self.key_basis_bits
        counts = key_classes.sizes(key_size), self._test_classes.sizes(tests)
        expect(sum(map(sum, counts)) == key_size + tests, "an intensity is unknown")
        unpaired, mismatched = detections.size - self.matched.size, self.matched.size - bases.size
        surplus = self.key_basis_bits - key_size
        sifting = Sifting(detections.size, unpaired, mismatched, tests * bool(protocol), surplus, *counts)
        if protocol is None:
            labels = Classes((bases, *intensities.planes), 2 * intensities.count)
            attempt.take_sifted(sifting, own, bits, labels)
            return
        attempt.take_sifted(sifting, chosen.spread(own), bits.where(chosen), key_classes)
        # With one decoy, Bob ends by telling how many of the errors were at its intensity.
        attempt.account.charge(tested=tests, feedback=count_bits(key_size) * needs_key_errors(protocol))

    def compare(self, peers_bits: BitString) -> None:
        assert self._attempt.sifting is not None
        self._errors = self.test_bits ^ peers_bits
        _, errors = self._test_classes.tally(self._errors)
        self._attempt.take_counts(replace(self._attempt.sifting, test_errors=errors))

    @property
    def test_qber(self) -> float:
        return self._errors.count() / self._errors.size

    def require_hope(self) -> None:
        """Ends a block that its test has shown to be of no use, before anything is said of its key."""
        attempt, rate, limit = self._attempt, self.test_qber, self._attempt.account.limits.qber_limit
        if cause := _cause_of(self._errors):
            raise BlockError(Reason.SIFTING_FAILED, cause)
        attempt.hashed_bits()
        # The key basis may be far cleaner than the test basis, so only a test as bad as this speaks for it.
        hint = attempt.options.qber_hint
        expected = rate * (rate > _NO_KEY_QBER) if hint is None else min(hint, rate)
        leak = attempt.account.disclosed_bits + math.floor(attempt.key.size * binary_entropy(expected))
        if rate > limit or attempt.settled_terms().hashed_bits(leak) <= 0:
            problem = f"over the qber_limit of {limit:.1%}" if rate > limit else "too many to leave a key"
            advice = ". If the key basis is far less noisy, give later ones a qber_hint" * (rate <= limit)
            raise BlockError(
                Reason.NO_SECRET_KEY,
                f"{rate:.1%} of the test bits differ, which is {problem}: the link is noisy, or there is an "
                "eavesdropper; discard the block" + advice,
            )

    def _check_sizes(self, keys: int, tests: int) -> None:
        protocol = self._protocol
        if not keys + tests:
            raise _unsiftable(f"the sites' bases match at none of their {self.matched.size} common pulses")
        if protocol is None:
            return
        for basis, found, least in ("key", keys, protocol.key_bits), ("test", tests, protocol.test_bits):
            if found < (least or 1):
                shortfall = f"{found} detections match in the {basis} basis, and it takes {least or 1}"
                raise BlockError(Reason.NO_SECRET_KEY, f"{shortfall}; make the blocks longer")
        if not protocol.key_bits and tests - _SURE * math.sqrt(tests) > _MOST_TESTS_A_KEY_BIT * keys:
            raise BlockError(
                Reason.SIFTING_FAILED,
                f"{tests} detections match in the test basis, 1, and only {keys} in the key basis, 0, so the "
                "bases seem to be the wrong way round at both sites; if not, give the protocol key_bits",
            )


def _unsiftable(problem: str) -> BlockError:
    return BlockError(Reason.SIFTING_FAILED, f"{problem}; {DETECTIONS_ADVICE}")


def _check_choices(alices: BitString, bobs: BitString) -> None:
    if not alices.size:
        raise _unsiftable("the sites have no pulse number in common")
    shares = [bases.count() / bases.size for bases in (alices, bobs)]
    margin = _BIAS + _SURE / 2 / math.sqrt(alices.size)
    if min(shares) < 0.5 - margin and max(shares) > 0.5 + margin:
        raise BlockError(
            Reason.SIFTING_FAILED,
            f"Alice has the test basis, 1, at {shares[0]:.0%} of the pulses, and Bob at {shares[1]:.0%}, so "
            f"{'Alice' if shares[0] > shares[1] else 'Bob'}'s bases seem to be the wrong way round",
        )


def _cause_of(errors: BitString) -> str | None:
    """Of a test that is worse than any link. Its bits are public, so this may be told."""
    rate, noise = errors.count() / errors.size, _SURE / 2 / math.sqrt(errors.size)
    found = f"{rate:.1%} of the test bits differ"
    if rate > 0.5 + 2 * noise:
        return f"{found}, so one site has its bits inverted in the test basis; discard the block"
    if rate > _UNRELATED:
        cause = "the sites are out of step, or one has its bases the wrong way round"
        return f"{found}, as if by chance: {cause}; discard the block"
    quarter = errors.size // 32 * 8
    first, last = (BitString.leading(errors.data[at // 8 :], quarter).count() for at in (0, 3 * quarter))
    if last > _UNRELATED * quarter and last - first > _SURE * math.sqrt(quarter / 2):
        return f"{found}, and the last as if by chance: the sites fall out of step; discard the block"
    return None
