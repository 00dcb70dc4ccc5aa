"""Detections: the kind of input that the daemons sift and, under a QKD protocol, test.

common/sifting has the steps that both sites take.
"""

from dataclasses import dataclass, replace
from typing import Self

from keymend.common.amplify.estimation import needs_key_errors
from keymend.common.amplify.protocols import Decoy
from keymend.common.bits import BitString
from keymend.common.block.block import Block, condensed
from keymend.common.block.input import Input, sizes_in_words
from keymend.common.block.trace import KEY_ANCHORS, ROW_ANCHORS, Trace
from keymend.common.checks.landmarks import anchor_count
from keymend.common.errors import BlockError, Reason, expect
from keymend.common.kinds.bits import packed_bits
from keymend.common.session.attempt import Attempt
from keymend.common.session.session import AliceTurn, BobTurn, Steps
from keymend.common.sifting.announcement import MAX_PULSE_BYTES, Announcement
from keymend.common.sifting.exchange import estimated, sift_at_alice, sift_at_bob
from keymend.common.sifting.sieve import DETECTIONS_ADVICE
from keymend.common.wire.allowance import SPARE_BYTES
from keymend.common.wire.fields import sized_field
from keymend.common.wire.transcript import Role
from keymend.v1 import node_pb2 as api
from keymend.v1 import peer_pb2 as wire

_PULSE_BYTES = 9  # The longest gap between two pulse numbers takes so many.


@dataclass(frozen=True)
class DetectionRecord(Input):
    """Holds one site's record of an exchange, which users know as `Detections`."""

    announcement: Announcement

    request_field = name = unit = "detections"
    instead, advice = "sifted bits", DETECTIONS_ADVICE
    quick_scan_bits, stored_bits_a_bit = 1 << 19, 1
    guards_itself = key_is_in_bits = True

    @classmethod
    def read(cls, value: api.Detections, size: int | None = None) -> Self:
        bits = packed_bits(value.bits, size)
        return cls(bits, Announcement.read(bits.size, value.bases, [*value.intensities], value.pulses))

    def request_parts(self) -> list[bytes]:
        bases, *planes, pulses = self.announcement.parts
        if self.announcement.intensities and not planes:
            planes = [bytes(len(bases))]  # All pulses have the first intensity, which is not to have none.
        names = "bits", "bases", *["intensities"] * len(planes), "pulses"
        numbers = (api.Detections.DESCRIPTOR.fields_by_name[name].number for name in names)
        values = self.bits.data, bases, *planes, pulses
        return [part for n, value in zip(numbers, values, strict=True) for part in sized_field(n, [value])]

    def check(self, block: Block) -> None:
        self.announcement.check(block.protocol)
        if block.classes:
            raise ValueError("leave classes out: the bases and intensities of detections serve as classes")
        if block.protocol and block.options.sample_bits:
            raise ValueError("leave sample_bits out: under a protocol, the test shows the QBER")
        self.check_options(block.options)

    def check_site(self, block: Block, role: Role) -> None:
        if self.announcement.intensities and role is Role.BOB:
            raise ValueError("only Alice gives intensities: she sends, and the key is made of her bits")
        if isinstance(block.protocol, Decoy) and not self.announcement.intensities and role is Role.ALICE:
            raise ValueError("Decoy needs the intensities of Alice's pulses; she is the one who sends")

    @property
    def public_parts(self) -> list[bytes]:
        return self.announcement.parts

    @property
    def preparing_bytes(self) -> tuple[int, int]:
        """Bounds the size of Bob's bases and pulse numbers, by how many detections this site holds."""
        bases = SPARE_BYTES + min(_PULSE_BYTES * self.bits.size, MAX_PULSE_BYTES) + self.bits.size
        return bases, bases

    def layout(self, block: Block) -> bytes:
        """Digests all that decides which bits are tested, and whether the test passes."""
        # This takes in the protocol's repr, so renaming BB84, Decoy or their fields would break retries.
        terms = f"{block.protocol} {block.terms_mark}" if block.protocol else ""
        return block.digest_of(b"".join(map(condensed, self.announcement.parts)), terms)

    def trace(self, block: Block) -> Trace:
        return Trace(self.bits, self.announcement.bases, bool(block.protocol), bool(block.terms))

    def stored_marks(self, block: Block, role: Role) -> int:
        # Alice also marks each sifted form. Those of the test basis cost nothing if that is public.
        forms = 2 + (block.protocol is None) + bool(self.announcement.intensities)
        of_forms = forms * anchor_count(self.bits.size, KEY_ANCHORS) if role is Role.ALICE else 0
        return 1 + anchor_count(self.bits.size, ROW_ANCHORS) + of_forms

    @classmethod
    def is_announced(cls, opening: wire.Open) -> bool:
        return opening.sifts

    def announce(self, attempt: Attempt, message: wire.BobMessage) -> Steps:
        message.open.sifts, message.open.pulse_bytes = True, len(self.announcement.pulses)
        return ()  # Bob's checks need Alice's bases, so he tells his defect later.

    def check_partner(self, block: Block, opening: wire.Open) -> None:
        """Lets the sizes differ only if a site gives pulse numbers, by which the rows can be paired."""
        held = sizes_in_words(self, opening)
        if not (self.announcement.pulses or opening.pulse_bytes):
            if opening.input_bits != self.bits.size:
                remedy = "give a row for every pulse, or pulse numbers"
                raise BlockError(Reason.LENGTH_MISMATCH, f"{held}, so they are out of step", remedy)
        elif opening.pulse_bytes + opening.input_bits // 8 > self.preparing_bytes[1]:
            raise BlockError(Reason.LENGTH_MISMATCH, f"{held}, which is too many more", "make shorter blocks")

    def prepare_at_alice(self, attempt: Attempt, turn: AliceTurn) -> Steps:
        return sift_at_alice(attempt, turn, self.announcement)

    def prepare_at_bob(self, attempt: Attempt, turn: BobTurn) -> Steps:
        return sift_at_bob(attempt, turn, self.announcement)

    def conclude_at_alice(self, attempt: Attempt, done: wire.Done) -> Steps:
        """Makes the last estimate of a protocol with one decoy, which needs the key's errors by intensity."""
        if (sifting := attempt.measured.sifting) and needs_key_errors(attempt.block.protocol):
            errors = done.corrected_errors - done.decoy_errors, done.decoy_errors
            pairs = zip(errors, sifting.key_detections, strict=True)
            expect(all(0 <= each <= bits for each, bits in pairs), "the errors by intensity are out of range")
            yield estimated(attempt, replace(sifting, key_errors=errors))

    def conclude_at_bob(self, attempt: Attempt, errors: BitString, done: wire.Done) -> Steps:
        """Counts the errors by basis or intensity, and tells Alice those that one decoy needs."""
        sifting, classes = attempt.measured.sifting, attempt.prepared.classes
        assert sifting and classes
        yield attempt.measured._replace(tally=(tally := classes.tally(errors)))
        if needs_key_errors(attempt.block.protocol):
            done.decoy_errors = tally[1][1]
            yield estimated(attempt, replace(sifting, key_errors=tally[1]))

    def prepared_bits(self, recipe: bytes) -> BitString:
        return self.bits.where(BitString(recipe, self.bits.size))  # The recipe marks the rows that were kept.
