"""Sifting and the test, as both sites do them. docs/protocol.md gives the messages.

Whatever the peer says, a site shows only bits of its *own* test basis, and only under its own node's
protocol, which never makes key of them.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import reduce
from operator import and_, invert

from keymend.common.amplify.estimation import needs_key_errors
from keymend.common.bits import BitString
from keymend.common.block.classes import Classes
from keymend.common.block.report import Sifting
from keymend.common.errors import DETECTIONS_ADVICE, BlockError, Reason, TooShort, expect
from keymend.common.session.attempt import Attempt
from keymend.common.session.verification import count_bits

_SURE = 4  # standard deviations
_BIAS = 0.15  # from an even choice of bases
_MOST_TESTS_A_KEY_BIT = 4
_CHANCE_QBER = 0.4  # or more
_OR_EVE = "or there is an eavesdropper"


class Sieve:
    """`paired` marks this site's detections that the other holds too, if not all. The bases are of those."""

    def __init__(
        self, attempt: Attempt, paired: BitString | None, alices: BitString, bobs: BitString
    ) -> None:
        self._attempt, self._protocol = attempt, attempt.block.protocol
        tests = alices & bobs
        counts = alices.count(), bobs.count(), tests.count()
        _check_choices(alices.size, *counts[:2])
        self._common, self.test_basis_bits = alices.size, counts[2]
        self.key_basis_bits = alices.size - counts[0] - counts[1] + counts[2]
        # For the checks: how often the bases were 00, 01, 10 and 11; and the basis of each match.
        self.basis_pairs = self.key_basis_bits, counts[1] - counts[2], counts[0] - counts[2], counts[2]
        self._alices, self._bobs = alices, bobs
        self._check_sizes(self.key_basis_bits, self.test_basis_bits)
        # Masks over this site's detections. Without a protocol, both bases make key.
        chosen = ~(alices | bobs if self._protocol else alices ^ bobs)
        self.chosen, self.tested = (mask.spread(paired) if paired else mask for mask in (chosen, tests))
        self._matched = self.chosen | self.tested  # before any subset is drawn
        self.key_size = self.key_basis_bits + (0 if self._protocol else self.test_basis_bits)

    @property
    def matched_bases(self) -> BitString:
        return self._alices.where(self._alices ^ self._bobs, 0)

    def sifted_forms(self) -> list[BitString]:
        """Returns what a node could get by sifting these rows itself, so the ledger knows that too.

        That is the matches in both bases, in each basis, and in the key basis at the first intensity.
        """
        block = self._attempt.block
        masks = [self._matched, self._matched & ~self.tested, self.tested]
        if block.announcement and (intensities := block.announcement.intensities):
            masks.append(reduce(and_, map(invert, intensities.planes), masks[1]))
        return [block.bits.where(mask) for mask in masks]

    def narrow(self, subset: BitString) -> None:
        self.chosen, self.key_size = subset.spread(self.chosen), subset.count()

    def keep_both_bases(self, intensities: Classes) -> None:
        """`intensities` are of the chosen bits."""
        labels = Classes((self.tested.where(self.chosen), *intensities.planes), 2 * intensities.count)
        counts = labels.sizes(self.key_size)
        self._take(labels, 0, counts[::2], counts[1::2])

    def keep_key_basis(self, intensities: Classes, tests_intensities: Classes) -> None:
        """Sets the test bits aside, and charges for showing them."""
        attempt, tests = self._attempt, self.test_basis_bits
        self.test_bits, self._test_classes = attempt.block.bits.where(self.tested), tests_intensities
        self._take(intensities, tests, intensities.sizes(self.key_size), tests_intensities.sizes(tests))
        attempt.account.charge(tested=tests)

    def accept_test(self) -> None:
        """Fails the block if its test is unsound, and otherwise charges for what is still to be told."""
        self._require_sound_test()
        # With one decoy, Bob ends by telling how many of the errors were at its intensity.
        self._attempt.account.charge(feedback=count_bits(self.key_size) * needs_key_errors(self._protocol))

    def compare(self, peers_bits: BitString) -> None:
        assert self._attempt.sifting is not None
        self._errors = self.test_bits ^ peers_bits
        _, errors = self._test_classes.tally(self._errors)
        self._attempt.take_counts(replace(self._attempt.sifting, test_errors=errors))

    @property
    def test_qber(self) -> float:
        return self._errors.count() / self._errors.size

    def _require_sound_test(self) -> None:
        """Ends a block that its test has shown to be of no use, however long it is made."""
        rate, limit = self.test_qber, self._attempt.account.limits.qber_limit
        if cause := _cause_of(self._errors):
            raise BlockError(
                Reason.SIFTING_FAILED, f"{rate:.1%} of the test bits differ, {cause}; discard the block"
            )
        if rate > limit + _SURE * math.sqrt(limit * (1 - limit) / self._errors.size):
            raise BlockError(Reason.NO_SECRET_KEY, f"{_too_noisy(rate, limit)}; discard the block")
        if rate > limit:  # perhaps only by chance
            raise TooShort(_too_noisy(rate, limit))

    def _take(self, classes: Classes, tested: int, keys: tuple[int, ...], tests: tuple[int, ...]) -> None:
        bits, matched = self._attempt.block.bits, self.key_basis_bits + self.test_basis_bits
        expect(sum(keys) + sum(tests) == self.key_size + tested, "an intensity is unknown")
        dropped = bits.size - self._common, self._common - matched, tested, matched - tested - self.key_size
        sifting = Sifting(bits.size, *dropped, keys, tests)
        self._attempt.take_sifted(sifting, self.chosen, bits.where(self.chosen), classes)

    def _check_sizes(self, keys: int, tests: int) -> None:
        protocol = self._protocol
        if not keys + tests:
            raise _unsiftable(f"the sites' bases match at none of their {self._common} common pulses")
        if protocol is None:
            return
        for basis, found, least in ("key", keys, protocol.key_bits), ("test", tests, protocol.test_bits):
            if found < (least or 1):
                raise TooShort(f"{found} detections match in the {basis} basis, and it takes {least or 1}")
        if not protocol.key_bits and tests - _SURE * math.sqrt(tests) > _MOST_TESTS_A_KEY_BIT * keys:
            raise BlockError(
                Reason.SIFTING_FAILED,
                f"{tests} detections match in the test basis, 1, and only {keys} in the key basis, 0, so the "
                "bases seem to be the wrong way round at both sites. If they are not, discard the block, and "
                "give the protocol key_bits for later ones",
            )


def _too_noisy(rate: float, limit: float) -> str:
    over = f"which is over the qber_limit of {limit:.1%}"
    return f"{rate:.1%} of the test bits differ, {over}: the link is noisy, or there is an eavesdropper"


def _unsiftable(problem: str) -> BlockError:
    return BlockError(Reason.SIFTING_FAILED, f"{problem}; {DETECTIONS_ADVICE}")


def _check_choices(pulses: int, alices_tests: int, bobs_tests: int) -> None:
    if not pulses:
        raise _unsiftable("the sites have no pulse number in common")
    shares = alices_tests / pulses, bobs_tests / pulses
    margin = _BIAS + _SURE / 2 / math.sqrt(pulses)
    if min(shares) < 0.5 - margin and max(shares) > 0.5 + margin:
        raise BlockError(
            Reason.SIFTING_FAILED,
            f"Alice has the test basis, 1, at {shares[0]:.0%} of the pulses, and Bob at {shares[1]:.0%}, so "
            f"{'Alice' if shares[0] > shares[1] else 'Bob'}'s bases seem to be the wrong way round",
        )


def _cause_of(errors: BitString) -> str | None:
    """Of a test that is worse than any link. Its bits are public, so this may be told."""
    rate, noise = errors.count() / errors.size, _SURE / 2 / math.sqrt(errors.size)
    if rate > 0.5 + noise:
        return "so one site has its bits inverted in the test basis"
    if rate > max(_CHANCE_QBER, noise):
        return (
            f"as if by chance: the sites are out of step, or one has its bases the wrong way round, {_OR_EVE}"
        )
    quarter = errors.size // 32 * 8
    first, last = (BitString.leading(errors.data[at // 8 :], quarter).count() for at in (0, 3 * quarter))
    if last > _CHANCE_QBER * quarter and last - first > _SURE * math.sqrt(quarter / 2):
        return f"and the last as if by chance: the sites fall out of step, {_OR_EVE}"
    return None
