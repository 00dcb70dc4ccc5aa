"""Sorts detections by the two sites' bases, and judges whether the bases and the test make sense."""

import math
from functools import reduce
from operator import and_, invert

from keymend.common.amplify.protocols import QkdProtocol
from keymend.common.bits import BitString
from keymend.common.block.classes import Classes
from keymend.common.block.report import Sifting
from keymend.common.errors import BlockError, Reason, TooShort, expect

DETECTIONS_ADVICE = (
    "discard the block. For later ones, check that the sites are not out of step, that neither has its bases "
    "the wrong way round, and that no basis has its bits inverted"
)

_SURE = 4  # A departure of so many standard deviations is not taken for chance.
_BIAS = 0.15  # A site whose bases are this far from even has plainly chosen them unevenly.
_MOST_TESTS_A_KEY_BIT = 4
_CHANCE_QBER = 0.4  # From this error rate on, two strings look unrelated.
_OR_EVE = "or there is an eavesdropper"


class Sieve:
    """Works out which of this site's detections make the key, and which are tested.

    Args:
        protocol: Without one, both bases make key, and nothing is tested.
        paired: It marks this site's detections whose pulse the other site holds too. None marks all.
        alices: These are Alice's bases for the paired detections.
        bobs: These are Bob's.
    """

    def __init__(
        self, protocol: QkdProtocol | None, paired: BitString | None, alices: BitString, bobs: BitString
    ) -> None:
        tests = alices & bobs
        hers, his, both = alices.count(), bobs.count(), tests.count()
        _check_choices(alices.size, hers, his)
        self.key_basis_bits, self.test_basis_bits = alices.size - hers - his + both, both
        # The checks need to know how often the two bases were 00, 01, 10 and 11.
        self.basis_pairs = self.key_basis_bits, his - both, hers - both, both
        self._alices, self._bobs = alices, bobs
        _check_sizes(protocol, *self.basis_pairs)
        # These three are masks over all of this site's detections.
        chosen = ~(alices | bobs if protocol else alices ^ bobs)
        self.chosen, self.tested = (mask.spread(paired) if paired else mask for mask in (chosen, tests))
        self._matched = self.chosen | self.tested
        self.key_size = self.key_basis_bits + (0 if protocol else both)

    @property
    def matched_bases(self) -> BitString:
        """Returns the basis of each detection at which the two sites' bases match."""
        return self._alices.where(self._alices ^ self._bobs, 0)

    def narrow(self, subset: BitString) -> None:
        """Keeps only a subset of the chosen detections for the key."""
        self.chosen, self.key_size = subset.spread(self.chosen), subset.count()

    def sifted_forms(self, bits: BitString, intensities: Classes | None) -> list[BitString]:
        """Returns what a node could get by sifting these rows itself.

        That is the matches in both bases, in each basis, and in the key basis at the first intensity.
        """
        masks = [self._matched, self._matched & ~self.tested, self.tested]
        if intensities:
            masks.append(reduce(and_, map(invert, intensities.planes), masks[1]))
        return [bits.where(mask) for mask in masks]

    def counts(self, tested: int, keys: tuple[int, ...], tests: tuple[int, ...]) -> Sifting:
        """Says where the detections went, given how many are tested, and each basis's counts by intensity."""
        paired, matched = self._alices.size, self.key_basis_bits + self.test_basis_bits
        expect(sum(keys) + sum(tests) == self.key_size + tested, "an intensity is unknown")
        dropped = self.chosen.size - paired, paired - matched, tested, matched - tested - self.key_size
        return Sifting(self.chosen.size, *dropped, keys, tests)


def objection_to(errors: BitString, qber_limit: float) -> BlockError | None:
    """Returns the error for a test that has too many errors, or None if it has not."""
    rate = errors.count() / errors.size
    differ, over = f"{rate:.1%} of the test bits differ", f"which is over the qber_limit of {qber_limit:.1%}"
    if cause := _cause_of(errors):
        return BlockError(Reason.SIFTING_FAILED, f"{differ}, {cause}", "discard the block")
    noisy = f"{differ}, {over}: the link is noisy, {_OR_EVE}"
    if rate > qber_limit + _SURE * math.sqrt(qber_limit * (1 - qber_limit) / errors.size):
        return BlockError(Reason.NO_SECRET_KEY, noisy, "discard the block")
    return TooShort(noisy) if rate > qber_limit else None  # That may be chance, so a longer block may pass.


def _check_choices(pulses: int, alices_tests: int, bobs_tests: int) -> None:
    """Fails the block if one site mostly chose the test basis, and the other mostly the key basis."""
    if not pulses:
        raise BlockError(Reason.SIFTING_FAILED, "the sites have no pulse number in common", DETECTIONS_ADVICE)
    shares = alices_tests / pulses, bobs_tests / pulses
    margin = _BIAS + _SURE / 2 / math.sqrt(pulses)
    if min(shares) < 0.5 - margin and max(shares) > 0.5 + margin:
        raise BlockError(
            Reason.SIFTING_FAILED,
            f"Alice has the test basis, 1, at {shares[0]:.0%} of the pulses, and Bob at {shares[1]:.0%}, so "
            f"{'Alice' if shares[0] > shares[1] else 'Bob'}'s bases seem to be the wrong way round",
        )


def _check_sizes(protocol: QkdProtocol | None, keys: int, unlike: int, other_unlike: int, tests: int) -> None:
    """Fails the block if too few detections match in either basis."""
    if not keys + tests:
        problem = f"the sites' bases match at none of their {unlike + other_unlike} common pulses"
        raise BlockError(Reason.SIFTING_FAILED, problem, DETECTIONS_ADVICE)
    if protocol is None:
        return
    for basis, found, least in ("key", keys, protocol.key_bits), ("test", tests, protocol.test_bits):
        if found < (least or 1):
            raise TooShort(f"{found} detections match in the {basis} basis, and it takes {least or 1}")
    if not protocol.key_bits and tests - _SURE * math.sqrt(tests) > _MOST_TESTS_A_KEY_BIT * keys:
        raise BlockError(
            Reason.SIFTING_FAILED,
            f"{tests} detections match in the test basis, 1, and only {keys} in the key basis, 0, so the "
            "bases seem to be the wrong way round at both sites",
            "If they are not, discard the block, and give the protocol key_bits for later ones",
        )


def _cause_of(errors: BitString) -> str | None:
    """Explains a test that is worse than any link could be. Its bits are public, so this may be told."""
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
