"""What sifting makes public about a site's detections, which is everything but their bits."""

from __future__ import annotations

from dataclasses import dataclass, field

from keymend.common import _native
from keymend.common.amplify.estimation import intensity_count
from keymend.common.amplify.protocols import BB84, QkdProtocol
from keymend.common.bits import BitString
from keymend.common.block.classes import MAX_CLASSES, Classes
from keymend.common.errors import BlockError, Reason, from_the_peer

# A bit's class is made of its intensity and its basis, so each intensity takes two classes.
MAX_INTENSITIES = MAX_CLASSES // 2
MAX_PULSE_BYTES = 1 << 28
ONE_INTENSITY = Classes((), 1)


@dataclass(frozen=True)
class Announcement:
    """Holds the bases, intensities and pulse numbers of a site's detections, each of which is a *row*."""

    bases: BitString  # A 1 stands for the test basis, and a 0 for the key basis.
    intensities: Classes | None = None  # Only Alice has these.
    # The pulse numbers are coded as their gaps. If this is empty, the rows are the pulses 0, 1, 2, and so on.
    pulses: bytes = field(default=b"", repr=False)

    @classmethod
    def read(cls, size: int, bases: bytes, planes: list[bytes], pulses: bytes) -> Announcement:
        """Builds the announcement of `size` rows from its packed parts, or raises ValueError if one is bad.

        Each of the `planes` holds one binary digit of every row's intensity.
        """
        if len(planes) >= MAX_INTENSITIES.bit_length():
            raise ValueError(f"there are at most {MAX_INTENSITIES} intensities")
        _native.last_pulse(pulses, size)
        intensities = Classes.of_planes([BitString(plane, size) for plane in planes]) if planes else None
        return cls(BitString(bases, size), intensities, pulses)

    @property
    def parts(self) -> list[bytes]:
        """Returns the packed bases, the planes of the intensities and the pulse numbers, in that order."""
        planes = self.intensities.planes if self.intensities else ()
        return [self.bases.data, *(plane.data for plane in planes), self.pulses]

    @property
    def has_gaps(self) -> bool:
        """Says whether some pulse between the first and the last has no row."""
        return bool(self.pulses) and _native.pulse_span(self.pulses, self.bases.size) > self.bases.size

    def pulses_in_common(self, bobs_pulses: bytes, bobs_size: int) -> tuple[BitString, BitString]:
        """Returns masks of Alice's rows and of Bob's, which mark the pulses that both sites hold.

        It is called on Alice's announcement. It fails the block if only one site gives pulse numbers, and
        they run past the other site's rows.
        """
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
        """Raises ValueError if the pulse numbers are too bulky, or the protocol lacks an intensity."""
        if len(self.pulses) > MAX_PULSE_BYTES:
            raise ValueError("the gaps between the pulse numbers take over 256 MiB; make shorter blocks")
        count = self.intensities.count if self.intensities else 1
        if isinstance(protocol, BB84) and count > 1:
            raise ValueError("BB84 is for single photons, and these detections have intensities; use Decoy")
        if protocol and count > intensity_count(protocol):
            known = f"0 to {intensity_count(protocol) - 1}, their places in its list"
            raise ValueError(f"unknown intensity {count - 1}: those of the protocol are {known}")
