"""Sift: Bob tells his bases, and hears Alice's and the intensities. Under a protocol, a test follows."""

from collections.abc import Sequence

from keymend.common.amplify.estimation import intensity_count
from keymend.common.block.classes import Classes
from keymend.common.errors import expect
from keymend.common.session.session import BobStage
from keymend.common.sifting.announcement import MAX_INTENSITIES, Announcement
from keymend.common.sifting.sieve import Sieve
from keymend.common.wire.fields import bits_message, read_bits
from keymend.v1 import peer_pb2 as wire

_UNKNOWN = "the intensities are unknown"


class Sift(BobStage):
    sieve: Sieve | None = None

    def step(self, message: wire.AliceMessage, reply: wire.BobMessage) -> bool:
        ours = self.attempt.block.announcement
        if message.HasField("accept"):
            expect(message.accept.sifts == (ours is not None), "Alice sifts exactly when Bob has detections")
        if ours is None:
            return True
        if message.HasField("accept"):
            reply.bases.pulses = ours.pulses
            bits_message(ours.bases, reply.bases.bases)
            return False
        self.sieve = self._sift(ours, message.sifted)
        if self.attempt.block.protocol:
            self._test(self.sieve, message.sifted, reply.test)
        return True

    def _sift(self, ours: Announcement, sifted: wire.Sifted) -> Sieve:
        protocol, bobs, paired = self.attempt.block.protocol, ours.bases, None
        expect(sifted.HasField("test_bits") == bool(protocol), "there is a test exactly under a protocol")
        if sifted.HasField("paired"):
            paired = read_bits(sifted.paired, bobs.size, "pairing")
            bobs = bobs.where(paired)
        sieve = Sieve(self.attempt, paired, read_bits(sifted.bases, bobs.size, "bases"), bobs)
        count = sifted.intensity_count
        expect(count == intensity_count(protocol) if protocol else 1 <= count <= MAX_INTENSITIES, _UNKNOWN)
        if protocol and protocol.key_bits:
            sieve.narrow(read_bits(sifted.subset, sieve.key_basis_bits, "subset"))
            expect(sieve.key_size == protocol.key_bits, "the subset is not of the size agreed")
        keys = _read_intensities(sifted.key_intensities, count, sieve.key_size)
        if protocol:
            sieve.keep_key_basis(
                keys, _read_intensities(sifted.test_intensities, count, sieve.test_basis_bits)
            )
        else:
            sieve.keep_both_bases(keys)
        return sieve

    def _test(self, sieve: Sieve, sifted: wire.Sifted, test: wire.Test) -> None:
        sieve.compare(read_bits(sifted.test_bits, sieve.test_bits.size, "test"))
        assert self.attempt.estimate is not None
        test.entropy_bits = self.attempt.estimate.entropy_bits
        bits_message(sieve.test_bits, test.bits)


def _read_intensities(planes: Sequence[wire.Bits], count: int, size: int) -> Classes:
    expect(len(planes) == (count - 1).bit_length(), _UNKNOWN)
    return Classes(tuple(read_bits(plane, size, "intensities") for plane in planes), count)
