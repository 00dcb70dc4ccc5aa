"""Which checks a site runs on its own data for a secret block. docs/checks.md says what each one rests on."""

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

_LARGEST_MISSTATEMENT = 0.1  # of an intensity's probability, relative to itself
# The decoy bounds take differences of counts, so a fault in the intensities costs several times its size.
_DECOY_LEVERAGE = 4


def examine_detections(attempt: Attempt, own: Announcement, sieve: Sieve) -> Defect | None:
    """Checks this site's rows, and what sifting has left of them."""

    def defects() -> Iterator[Defect | None]:
        yield worst_of(_balance(attempt, sieve))
        yield worst_of(_dependence(attempt, own, sieve))
        yield worst_of(_bases(own, sieve))
        yield Defect(Cause.BASES_DEPENDENT, choices.dependence_between(sieve.basis_pairs))
        if isinstance(attempt.block.protocol, Decoy):
            yield from _intensities(attempt, own, sieve)

    return total_of(defects())


def _balance(attempt: Attempt, sieve: Sieve) -> Iterator[Defect | None]:
    bits, classes = attempt.block.data.bits, attempt.prepared.classes
    planes = classes.planes if classes else ()
    in_key = imbalance_in(bits.where(sieve.chosen & ~sieve.tested), Cause.FEW_KEY_ZEROS)
    # A lean in the test basis only shifts the error rate a little, so charging it in full is margin enough.
    in_test = imbalance_in(
        bits.where(sieve.tested), Cause.FEW_TEST_ZEROS, MARGIN * (not attempt.block.protocol)
    )
    yield from (in_key, in_test)
    # A bias that goes one way in some classes, and the other way in the rest, cancels in those two.
    for count in range(1, len(planes) + 1):
        for some in combinations(planes, count):
            found, shared = likeness_of(attempt.prepared.key, reduce(xor, some)), worst_of((in_key, in_test))
            # A bias that all classes share shows here too, and keeps its name.
            yield (
                replace(found, cause=shared.cause)
                if found and shared and 2 * shared.share > found.share
                else found
            )


def _dependence(attempt: Attempt, own: Announcement, sieve: Sieve) -> Iterator[Defect | None]:
    bits = attempt.block.data.bits
    yield dependence_of(attempt.block.trace.rows, sieve.chosen)
    yield dependence_of(Landmarks(attempt.prepared.key))
    yield Defect(Cause.REPEATS, _loops_by_pulse(bits, own))
    yield periodicity_in(bits, own.pulses)
    # A generator that serves both may give a pulse the bit that another has as its basis or its intensity.
    for public in own.bases, *(own.intensities.planes if own.intensities else ()):
        yield likeness_at_any_lag(attempt.block.trace.rows, public)


def _bases(own: Announcement, sieve: Sieve) -> Iterator[Defect]:
    yield Defect(Cause.BASES_PREDICTABLE, _predictability(own.bases, own, sieve))
    yield Defect(Cause.BASES_UNEVEN, choices.unevenness_of(sieve.matched_bases))


def _predictability(chosen: BitString, own: Announcement, sieve: Sieve) -> float:
    # An eavesdropper may let through just those pulses whose choices she knows.
    repeated = choices.repetition_in(chosen) * chosen.size / sum(sieve.basis_pairs)
    return min(max(choices.correlation_of(chosen), repeated, _loops_by_pulse(chosen, own)), 1)


def _loops_by_pulse(bits: BitString, own: Announcement) -> bool:
    return bool(own.pulses) and _native.loops_by_pulse(bits.data, bits.size, own.pulses, share_of_ones(bits))


def _intensities(attempt: Attempt, own: Announcement, sieve: Sieve) -> Iterator[Defect]:
    """Only a row for every pulse shows their chances, since the clicks favour the bright ones."""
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
