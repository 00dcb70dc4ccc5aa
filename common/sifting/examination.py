"""Chooses and runs the checks that a site makes on its own detections for a secret block.

docs/checks.md says what each check rests on.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import reduce
from itertools import combinations
from operator import xor

from keymend.common import _native
from keymend.common.amplify.estimation import estimate
from keymend.common.amplify.protocols import Decoy
from keymend.common.bits import BitString
from keymend.common.checks import choices
from keymend.common.checks.defects import Cause, Defect, total_of, worst_of
from keymend.common.checks.landmarks import Landmarks
from keymend.common.checks.periods import periodicity_in
from keymend.common.checks.randomness import (
    MARGIN,
    dependence_of,
    imbalance_in,
    likeness_at_any_lag,
    likeness_of,
    share_of_ones,
)
from keymend.common.session.attempt import Attempt
from keymend.common.sifting.announcement import Announcement
from keymend.common.sifting.sieve import Sieve

# The block fails if an intensity's measured probability is off by more than this share of the stated one.
_LARGEST_MISSTATEMENT = 0.1
# The decoy bounds take differences of counts, so a fault in the intensities costs several times its size.
_DECOY_LEVERAGE = 4


def examine_detections(attempt: Attempt, own: Announcement, sieve: Sieve) -> Defect | None:
    """Checks this site's rows, and what sifting has left of them, and returns the total defect or None."""

    def defects() -> Iterator[Defect | None]:
        yield worst_of(_balance(attempt, sieve))
        yield worst_of(_dependence(attempt, own, sieve))
        yield worst_of(_bases(own, sieve))
        yield Defect(Cause.BASES_DEPENDENT, choices.dependence_between(sieve.basis_pairs))
        if isinstance(attempt.block.protocol, Decoy):
            yield from _intensities(attempt, own, sieve)

    return total_of(defects())


def _balance(attempt: Attempt, sieve: Sieve) -> Iterator[Defect | None]:
    """Yields the tests of whether zeros and ones are balanced, in each basis and across the classes."""
    bits, classes = attempt.block.data.bits, attempt.prepared.classes
    planes = classes.planes if classes else ()
    in_key = imbalance_in(bits.where(sieve.chosen & ~sieve.tested), Cause.FEW_KEY_ZEROS)
    # Under a protocol, a bias in the test basis only shifts the error rate a little. Charging it in full is
    # then margin enough, so no margin is added.
    in_test = imbalance_in(
        bits.where(sieve.tested), Cause.FEW_TEST_ZEROS, MARGIN * (not attempt.block.protocol)
    )
    yield from (in_key, in_test)
    # A bias that goes one way in some classes, and the other way in the rest, cancels out in the two tests
    # above. So the key is also compared with each XOR of the binary digits of its labels.
    for count in range(1, len(planes) + 1):
        for some in combinations(planes, count):
            found, shared = likeness_of(attempt.prepared.key, reduce(xor, some)), worst_of((in_key, in_test))
            # A bias that all classes share shows here too. It keeps the cause that the tests above gave it.
            yield (
                replace(found, cause=shared.cause)
                if found and shared and 2 * shared.share > found.share
                else found
            )


def _dependence(attempt: Attempt, own: Announcement, sieve: Sieve) -> Iterator[Defect | None]:
    """Yields the tests of whether bits follow from other bits, the pulse number or public choices."""
    bits = attempt.block.data.bits
    yield dependence_of(attempt.block.trace.rows, sieve.chosen)
    yield dependence_of(Landmarks(attempt.prepared.key))
    yield Defect(Cause.REPEATS, _loops_by_pulse(bits, own))
    yield periodicity_in(bits, own.pulses)
    # If one generator makes both the bits and the public choices, the bit of one pulse may be the basis or
    # the intensity of another.
    for public in own.bases, *(own.intensities.planes if own.intensities else ()):
        yield likeness_at_any_lag(attempt.block.trace.rows, public)


def _bases(own: Announcement, sieve: Sieve) -> Iterator[Defect]:
    """Yields the tests of whether the bases can be predicted, and whether they are spread evenly."""
    yield Defect(Cause.BASES_PREDICTABLE, _predictability(own.bases, own, sieve))
    yield Defect(Cause.BASES_UNEVEN, choices.unevenness_of(sieve.matched_bases))


def _predictability(chosen: BitString, own: Announcement, sieve: Sieve) -> float:
    """Returns the share of the key for which an eavesdropper may have predicted the choices in `chosen`."""
    # An eavesdropper may let through just those pulses whose choices she knows.
    repeated = choices.repetition_in(chosen) * chosen.size / sum(sieve.basis_pairs)
    return min(max(choices.correlation_of(chosen), repeated, _loops_by_pulse(chosen, own)), 1)


def _loops_by_pulse(bits: BitString, own: Announcement) -> bool:
    """Says whether the bits follow a loop in the pulse numbers. Without pulse numbers it says no."""
    return bool(own.pulses) and _native.loops_by_pulse(bits.data, bits.size, own.pulses, share_of_ones(bits))


def _intensities(attempt: Attempt, own: Announcement, sieve: Sieve) -> Iterator[Defect]:
    """Yields the tests of whether Alice's intensities are random, and have the stated probabilities.

    Most of the tests need a row for every pulse. Clicks favour the bright pulses, so a record of the detected
    pulses alone does not show the chances with which the intensities were sent.
    """
    size, protocol, sifting = own.bases.size, attempt.block.protocol, attempt.measured.sifting
    assert isinstance(protocol, Decoy) and sifting is not None
    if not own.intensities:
        return
    every_pulse = 2 * sum(sieve.basis_pairs) < size and not own.has_gaps
    for plane in own.intensities.planes:
        shares = (_predictability(plane, own, sieve), choices.unevenness_of(plane)) if every_pulse else ()
        share = max(*shares, choices.repetition_in(plane), _loops_by_pulse(plane, own))
        yield Defect(Cause.INTENSITIES_PREDICTABLE, min(_DECOY_LEVERAGE * share, 1))
    stated = protocol.probabilities
    counts = (*own.intensities.sizes(size), 0, 0)[: len(stated)]
    pairs = [*zip(counts, stated, strict=True)]
    if not every_pulse or all(
        _native.surprise_at(n, size, chance) <= choices.SURPRISE for n, chance in pairs
    ):
        return
    if any(abs(count / size - chance) > _LARGEST_MISSTATEMENT * chance for count, chance in pairs):
        yield Defect(Cause.WRONG_PROBABILITIES, 1)
        return
    assert attempt.measured.estimate is not None
    # A small misstatement is charged the entropy that the estimate loses with the measured probabilities.
    found = replace(protocol, probabilities=[count / size for count in counts])
    try:
        entropy = estimate(
            found, sifting.key_detections, sifting.test_detections, sifting.test_errors
        ).entropy_bits
    except ValueError:
        entropy = 0
    yield Defect(
        Cause.WRONG_PROBABILITIES,
        max(attempt.measured.estimate.entropy_bits - entropy, 0) / attempt.prepared.key.size,
    )
