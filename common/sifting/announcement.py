"""All of a site's detections but their bits: what sifting makes public."""

from __future__ import annotations

from dataclasses import dataclass, field

from keymend.common import _native
from keymend.common.amplify.estimation import intensity_count
from keymend.common.amplify.protocols import BB84, QkdProtocol
from keymend.common.bits import BitString
from keymend.common.block.classes import MAX_CLASSES, Classes
from keymend.common.errors import BlockError, Reason, from_the_peer

MAX_INTENSITIES = MAX_CLASSES // 2  # with the basis, they label a bit
MAX_PULSE_BYTES = 1 << 28
ONE_INTENSITY = Classes((), 1)


@dataclass(frozen=True)
class Announcement:
    bases: BitString  # 1 for the test basis
    intensities: Classes | None = None  # at Alice
    pulses: bytes = field(default=b"", repr=False)  # their gaps; empty for 0, 1, 2, and so on

    @classmethod
    def read(cls, size: int, bases: bytes, planes: list[bytes], pulses: bytes) -> Announcement:
        if len(planes) >= MAX_INTENSITIES.bit_length():
            raise ValueError(f"there are at most {MAX_INTENSITIES} intensities")
        _native.last_pulse(pulses, size)
        intensities = Classes.of_planes([BitString(plane, size) for plane in planes]) if planes else None
        return cls(BitString(bases, size), intensities, pulses)

    @property
    def parts(self) -> list[bytes]:
        planes = self.intensities.planes if self.intensities else ()
        return [self.bases.data, *(plane.data for plane in planes), self.pulses]

    @property
    def has_gaps(self) -> bool:
        """Whether some pulse between the first and the last has no row."""
        return bool(self.pulses) and _native.pulse_span(self.pulses, self.bases.size) > self.bases.size

    def pulses_in_common(self, bobs_pulses: bytes, bobs_size: int) -> tuple[BitString, BitString]:
        """Marks which of Alice's detections, and which of Bob's, are of a pulse that both hold."""
        size = self.bases.size
        with from_the_peer():
            last, rows = _native.last_pulse(bobs_pulses, bobs_size), size
        numbered, other = ("Bob", "Alice") if bobs_pulses else ("Alice", "Bob")
        if not bobs_pulses:
            last, rows = _native.last_pulse(self.pulses, size), bobs_size
        if not (self.pulses and bobs_pulses) and last >= rows:
            taken = f"{other} gives no pulse numbers, so the rows are the pulses 0 to {rows - 1}"
            problem = f"{taken}, but {numbered}'s run to {last}"
            raise BlockError(Reason.LENGTH_MISMATCH, problem, "give pulse numbers at both sites")
        hers, his = _native.common_pulses(self.pulses, size, bobs_pulses, bobs_size)
        return BitString(hers, size), BitString(his, bobs_size)

    def check(self, protocol: QkdProtocol | None) -> None:
        if len(self.pulses) > MAX_PULSE_BYTES:
            raise ValueError("the gaps between the pulse numbers take over 256 MiB; make shorter blocks")
        count = self.intensities.count if self.intensities else 1
        if isinstance(protocol, BB84) and count > 1:
            raise ValueError("BB84 is for single photons, and these detections have intensities; use Decoy")
        if protocol and count > intensity_count(protocol):
            known = f"0 to {intensity_count(protocol) - 1}, their places in its list"
            raise ValueError(f"unknown intensity {count - 1}: those of the protocol are {known}")
