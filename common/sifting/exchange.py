"""The preparing stage of detections, at both sites. docs/protocol.md specifies its messages.

Bob tells his bases, and Alice answers with hers and with the intensities. Under a protocol they then compare
all their bits in the test basis. Whatever the peer says, a site shows only bits of its *own* test basis, and
only under its own node's protocol, which never makes key of them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

from keymend.common.amplify.estimation import Estimate, estimate, intensity_count, needs_key_errors
from keymend.common.amplify.protocols import QkdProtocol
from keymend.common.bits import BitString
from keymend.common.block.classes import Classes
from keymend.common.block.report import Sifting
from keymend.common.errors import expect
from keymend.common.leakage.disclosed import Disclosed
from keymend.common.session.attempt import Attempt
from keymend.common.session.findings import tell_defect
from keymend.common.session.forecast import forecast_for
from keymend.common.session.guards import fit_length, keep_to_bobs_cap
from keymend.common.session.records import Agreement, Derived, Measured, Prepared
from keymend.common.session.session import SEND, AliceTurn, BobTurn, Steps
from keymend.common.session.verification import LEAST_FEEDBACK_BITS, count_bits
from keymend.common.sifting.announcement import MAX_INTENSITIES, ONE_INTENSITY, Announcement
from keymend.common.sifting.examination import examine_detections
from keymend.common.sifting.sieve import Sieve, objection_to
from keymend.common.sifting.subset import random_subset
from keymend.common.wire.fields import bits_message, read_bits
from keymend.v1 import peer_pb2 as wire

_ROUNDING_BITS = 1e-3  # Two machines' logarithms may differ by so much.
_UNKNOWN = "the intensities are unknown"


def sift_at_alice(attempt: Attempt, turn: AliceTurn, own: Announcement) -> Steps:
    """Asks for Bob's bases, sifts, and checks Alice's data once his Test has come."""
    block, account, opening = attempt.block, attempt.account, turn.heard.open
    turn.reply.accept.sifts = True
    yield SEND
    sifted, protocol, intensities = turn.reply.sifted, block.protocol, own.intensities or ONE_INTENSITY
    sieve = _pair(protocol, own, opening, turn.heard.bases, sifted)
    if protocol and protocol.key_bits:
        sieve.narrow(subset := random_subset(sieve.key_basis_bits, protocol.key_bits, attempt.context.random))
        bits_message(subset, sifted.subset)
        # A retry draws another subset, and so has another chance to pass. This lets its report count them.
        account.at_risk = Disclosed(feedback_bits=LEAST_FEEDBACK_BITS)
    if protocol:
        intensities = _widened(intensities, intensity_count(protocol), block.size)
    sifted.intensity_count = intensities.count
    keys, tests = intensities.where(sieve.chosen), intensities.where(sieve.tested) if protocol else None
    sifted.key_intensities.extend(map(bits_message, keys.planes))
    yield from _keep_chosen(attempt, sieve, keys, tests)
    if tests:
        sifted.test_intensities.extend(map(bits_message, tests.planes))
        bits_message(test_bits := block.data.bits.where(sieve.tested), sifted.test_bits)
    keep_to_bobs_cap(account, opening)
    yield Derived(sieve.sifted_forms(block.data.bits, own.intensities))
    if block.is_checked:
        del sifted  # It would keep the whole reply in memory.
        yield SEND
        if tests:
            yield from _compare(attempt, tests, test_bits, turn.heard.test.bits)
            yield _after_test(attempt, turn.heard.test)
        yield attempt.prepared._replace(defect=examine_detections(attempt, own, sieve))


def sift_at_bob(attempt: Attempt, turn: BobTurn, own: Announcement) -> Steps:
    """Tells Bob's bases, sifts as Alice says, and sends his Test with what his checks have found."""
    block, protocol, bobs, paired = attempt.block, attempt.block.protocol, own.bases, None
    expect(turn.heard.accept.sifts, "Alice sifts exactly when Bob has detections")
    turn.reply.bases.pulses = own.pulses
    bits_message(own.bases, turn.reply.bases.bases)
    yield SEND
    sifted, count, tests = turn.heard.sifted, turn.heard.sifted.intensity_count, None
    expect(sifted.HasField("test_bits") == bool(protocol), "there is a test exactly under a protocol")
    if sifted.HasField("paired"):
        bobs = bobs.where(paired := read_bits(sifted.paired, bobs.size, "pairing"))
    sieve = Sieve(protocol, paired, read_bits(sifted.bases, bobs.size, "bases"), bobs)
    expect(count == intensity_count(protocol) if protocol else 1 <= count <= MAX_INTENSITIES, _UNKNOWN)
    if protocol and protocol.key_bits:
        sieve.narrow(read_bits(sifted.subset, sieve.key_basis_bits, "subset"))
        expect(sieve.key_size == protocol.key_bits, "the subset is not of the size agreed")
    keys = _read_intensities(sifted.key_intensities, count, sieve.key_size)
    if protocol:
        tests = _read_intensities(sifted.test_intensities, count, sieve.test_basis_bits)
    yield from _keep_chosen(attempt, sieve, keys, tests)
    if tests:
        yield from _compare(
            attempt, tests, test_bits := block.data.bits.where(sieve.tested), sifted.test_bits
        )
        assert attempt.measured.estimate is not None
        turn.reply.test.entropy_bits = attempt.measured.estimate.entropy_bits
        bits_message(test_bits, turn.reply.test.bits)
    if block.is_checked:
        turn.reply.test.SetInParent()
        defect = examine_detections(attempt, own, sieve)
        yield tell_defect(attempt.findings, defect, attempt.account, turn.reply)
        yield SEND


def estimated(attempt: Attempt, sifting: Sifting) -> Measured:
    """Returns the attempt's measurements with these counts, and with the entropy that follows from them."""
    protocol, measured = attempt.block.protocol, attempt.measured._replace(sifting=sifting)
    assert protocol is not None
    counts = sifting.key_detections, sifting.test_detections, sifting.test_errors, sifting.key_errors
    try:
        return measured._replace(estimate=estimate(protocol, *counts))
    except ValueError as error:
        return measured._replace(estimate=Estimate(protocol.epsilon_sec), estimate_problem=str(error))


def _pair(
    protocol: QkdProtocol | None, own: Announcement, opening: wire.Open, told: wire.Bases, sifted: wire.Sifted
) -> Sieve:
    """Finds the pulses that both sites hold, and tells Bob which those are, with Alice's bases for them."""
    pulses = told.pulses
    expect(len(pulses) == opening.pulse_bytes, "the pulse numbers are not of the size announced")
    alices, bobs, paired = own.bases, read_bits(told.bases, opening.input_bits, "bases"), None
    if (own.pulses, alices.size) != (pulses, bobs.size):
        paired, bobs_paired = own.pulses_in_common(pulses, bobs.size)
        alices, bobs = alices.where(paired), bobs.where(bobs_paired)
        if bobs.size < bobs_paired.size:
            bits_message(bobs_paired, sifted.paired)
    bits_message(alices, sifted.bases)
    return Sieve(protocol, paired, alices, bobs)


def _keep_chosen(attempt: Attempt, sieve: Sieve, keys: Classes, tests: Classes | None) -> Steps:
    """Makes the chosen detections the block's bits, and charges for showing any test bits.

    `keys` and `tests` hold the intensities of those two. Without a test, the basis labels each key bit too.
    """
    block, size, classes = attempt.block, sieve.key_size, keys
    if tests:
        sifting = sieve.counts(sieve.test_basis_bits, keys.sizes(size), tests.sizes(sieve.test_basis_bits))
    else:
        classes = Classes((sieve.tested.where(sieve.chosen), *keys.planes), 2 * keys.count)
        counts = classes.sizes(size)
        sifting = sieve.counts(0, counts[::2], counts[1::2])
    yield Measured(sifting)
    yield Prepared(block.data.bits.where(sieve.chosen), classes, len(classes.planes), sieve.chosen.data)
    fit_length(attempt, "sifting")
    if tests:
        attempt.account.charge(tested=sifting.tested)


def _compare(attempt: Attempt, intensities: Classes, own: BitString, told: wire.Bits) -> Steps:
    """Counts the test's errors by intensity, and estimates the entropy from them."""
    errors, sifting = own ^ read_bits(told, own.size, "test"), attempt.measured.sifting
    assert sifting is not None
    measured = estimated(attempt, replace(sifting, test_errors=intensities.tally(errors)[1]))
    yield measured._replace(test_qber=errors.count() / errors.size)
    # With one decoy, Bob ends by telling how many of the key's errors were at the decoy's intensity.
    closing = count_bits(attempt.prepared.key.size) * needs_key_errors(attempt.block.protocol)
    objection = objection_to(errors, attempt.account.limits.qber_limit)
    yield attempt.prepared._replace(objection=objection, closing_feedback_bits=closing)


def _after_test(attempt: Attempt, test: wire.Test) -> Agreement:
    """Checks Bob's estimate against Alice's. Returns the agreement with the test in place of a sample."""
    assert attempt.measured.estimate is not None
    ours, theirs, options = (
        attempt.measured.estimate.entropy_bits,
        test.entropy_bits,
        attempt.agreement.options,
    )
    estimates = f"Alice estimates {ours:.10g} bits of entropy, Bob {theirs:.10g}"
    expect(math.isclose(ours, theirs, abs_tol=_ROUNDING_BITS, rel_tol=0), estimates)
    blind = attempt.block.method.needs_estimate and forecast_for(attempt).qber is None
    hint = attempt.measured.test_qber if blind else options.qber_hint
    return attempt.agreement._replace(options=replace(options, qber_hint=hint, sample_bits=0))


def _read_intensities(planes: Sequence[wire.Bits], count: int, size: int) -> Classes:
    expect(len(planes) == (count - 1).bit_length(), _UNKNOWN)
    return Classes(tuple(read_bits(plane, size, "intensities") for plane in planes), count)


def _widened(intensities: Classes, count: int, size: int) -> Classes:
    """Makes room for all the protocol's intensities, since the last may never have been detected."""
    missing = (count - 1).bit_length() - len(intensities.planes)
    return Classes((*intensities.planes, *(~BitString.ones(size) for _ in range(missing))), count)
