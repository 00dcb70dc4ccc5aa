"""Sift: to Bob's bases Alice replies with hers, and the intensities. Under a protocol, a test follows."""

import math
from dataclasses import replace

from google.protobuf.internal.containers import RepeatedCompositeFieldContainer

from keymend.common import _native
from keymend.common.amplify.estimation import intensity_count
from keymend.common.bits import BitString
from keymend.common.block.classes import Classes
from keymend.common.block.methods import METHODS
from keymend.common.errors import BlockError, Reason, expect, from_the_peer
from keymend.common.leakage.account import CAP_ALLOWANCE_BITS, Disclosed
from keymend.common.session.attempt import LEAST_FEEDBACK_BITS
from keymend.common.session.forecast import forecast_for
from keymend.common.session.session import AliceStage
from keymend.common.sifting.announcement import ONE_INTENSITY, Announcement
from keymend.common.sifting.sieve import Sieve
from keymend.common.sifting.subset import random_subset
from keymend.common.wire.fields import bits_message, read_bits
from keymend.v1 import peer_pb2 as wire

_ROUNDING_BITS = 1e-3  # by which two machines' logarithms may differ


class Sift(AliceStage):
    sieve: Sieve | None = None
    test_qber: float | None = None

    def step(self, message: wire.BobMessage, reply: wire.AliceMessage) -> bool:
        ours = self.attempt.block.announcement
        if ours is None:
            return True
        if message.HasField("open"):
            self._opening, reply.accept.sifts = message.open, True
            return False
        if message.HasField("bases"):
            self.sieve = self._match(ours, message.bases, reply.sifted)
            self._sift(self.sieve, ours.intensities or ONE_INTENSITY, reply.sifted)
            self.attempt.sifted_forms = self.sieve.sifted_forms()
            return not self.attempt.block.is_checked  # or Bob's Test is due, with what his checks have found
        if self.sieve and self.attempt.block.protocol:
            self._test(self.sieve, message.test)
        return True

    def _match(self, ours: Announcement, theirs: wire.Bases, sifted: wire.Sifted) -> Sieve:
        pulses = theirs.pulses
        expect(len(pulses) == self._opening.pulse_bytes, "the pulse numbers are not of the size announced")
        alices, bobs, paired = ours.bases, read_bits(theirs.bases, self._opening.input_bits, "bases"), None
        if masks := _paired(ours, pulses, bobs.size):
            paired, bobs_paired = masks
            alices, bobs = alices.where(paired), bobs.where(bobs_paired)
            if bobs.size < bobs_paired.size:
                bits_message(bobs_paired, sifted.paired)
        bits_message(alices, sifted.bases)
        return Sieve(self.attempt, paired, alices, bobs)

    def _sift(self, sieve: Sieve, intensities: Classes, sifted: wire.Sifted) -> None:
        attempt, protocol = self.attempt, self.attempt.block.protocol
        if protocol and protocol.key_bits:
            sieve.narrow(subset := random_subset(sieve.key_basis_bits, protocol.key_bits))
            bits_message(subset, sifted.subset)
            # A retry draws another, and so has another chance to pass; this lets its report count them.
            attempt.at_risk = Disclosed(feedback_bits=LEAST_FEEDBACK_BITS)
        if protocol:
            intensities = _widened(intensities, intensity_count(protocol), attempt.block.bits.size)
        sifted.intensity_count = intensities.count
        keys = _told(intensities.where(sieve.chosen), sifted.key_intensities)
        if protocol:
            sieve.keep_key_basis(keys, _told(intensities.where(sieve.tested), sifted.test_intensities))
            bits_message(sieve.test_bits, sifted.test_bits)
        else:
            sieve.keep_both_bases(keys)
        if (opening := self._opening).HasField("cap_bits"):  # which is for all his detections
            share = max(opening.cap_bits - CAP_ALLOWANCE_BITS, 0) * attempt.key.size // opening.input_bits
            attempt.account.cap = min(attempt.account.cap, share + CAP_ALLOWANCE_BITS)

    def _test(self, sieve: Sieve, test: wire.Test) -> None:
        attempt = self.attempt
        sieve.compare(read_bits(test.bits, sieve.test_bits.size, "test"))
        assert attempt.estimate is not None
        ours, theirs = attempt.estimate.entropy_bits, test.entropy_bits
        estimates = f"Alice estimates {ours:.10g} bits of entropy, Bob {theirs:.10g}"
        expect(math.isclose(ours, theirs, abs_tol=_ROUNDING_BITS, rel_tol=0), estimates)
        self.test_qber, hint = sieve.test_qber, attempt.options.qber_hint
        if METHODS[attempt.options.method].needs_estimate and forecast_for(attempt).qber is None:
            hint = self.test_qber  # the test does a sample's job
        attempt.options = replace(attempt.options, qber_hint=hint, sample_bits=0)


def _paired(ours: Announcement, pulses: bytes, size: int) -> tuple[BitString, BitString] | None:
    """Which of her detections, and of his, are of a pulse that both hold. None if all are."""
    own_size = ours.bases.size
    if (ours.pulses, own_size) == (pulses, size):
        return None
    with from_the_peer():
        bobs_last = _native.last_pulse(pulses, size)
    if not (ours.pulses and pulses):
        numbered, other = ("Bob", "Alice") if pulses else ("Alice", "Bob")
        last, rows = (bobs_last, own_size) if pulses else (_native.last_pulse(ours.pulses, own_size), size)
        if last >= rows:
            raise BlockError(
                Reason.LENGTH_MISMATCH,
                f"{other} gives no pulse numbers, so the rows are the pulses 0 to {rows - 1}, but "
                f"{numbered}'s run to {last}; give pulse numbers at both sites",
            )
    hers, his = _native.common_pulses(ours.pulses, own_size, pulses, size)
    return BitString(hers, own_size), BitString(his, size)


def _told(intensities: Classes, planes: RepeatedCompositeFieldContainer[wire.Bits]) -> Classes:
    for plane in intensities.planes:
        bits_message(plane, planes.add())
    return intensities


def _widened(intensities: Classes, count: int, size: int) -> Classes:
    """To all of the protocol's, though the last may never have been detected."""
    missing = (count - 1).bit_length() - len(intensities.planes)
    return Classes((*intensities.planes, *(~BitString.ones(size) for _ in range(missing))), count)
