"""Simulates a BB84 exchange photon by photon. Only the pulses that Bob detects are generated."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from keymend.common.amplify.protocols import BB84, Decoy, QkdProtocol
from keymend.common.bits import Bits
from keymend.inputs.detections import Detections

_MOST_PHOTONS = 16
_PIECE = 1 << 22


@dataclass(frozen=True)
class Record:
    """Holds the outcome of an exchange. Each array has an entry for each pulse that Bob detected."""

    sent: Bits
    alices_bases: Bits
    seen: Bits
    bobs_bases: Bits
    intensities: Bits  # Each entry is an index into the protocol's intensities.
    photons: Bits  # The pulse held so many photons, which neither site knows.

    def detections(self, pulses: NDArray[np.int64] | None = None) -> tuple[Detections, Detections]:
        """Returns what Alice knows of the exchange, and what Bob knows. `pulses` are the pulses' numbers."""
        intensities = self.intensities if self.intensities.any() else None
        return (
            Detections(self.sent, self.alices_bases, intensities, pulses),
            Detections(self.seen, self.bobs_bases, None, pulses),
        )


@dataclass(frozen=True)
class Exchange:
    """Describes the source, the channel and the detector of a simulated link."""

    protocol: QkdProtocol = BB84()  # noqa: RUF009, it is frozen
    qber: float = 0.02  # This is the error rate of the photons that arrive, without dark counts.
    test_share: float = 0.25  # Each site chooses the test basis for this share of the pulses.
    transmittance: float = 0.05
    dark_counts: float = 1e-5

    def yields(self) -> NDArray[np.float64]:
        """Returns the chance that Bob's detector clicks, for each number of photons in the pulse."""
        return 1 - (1 - self.dark_counts) * (1 - self.transmittance) ** np.arange(_MOST_PHOTONS)

    def record(self, size: int, random: np.random.Generator) -> Record:
        """Simulates an exchange in which Bob detects `size` pulses."""
        pieces = [self._rows(min(_PIECE, size - start), random) for start in range(0, size, _PIECE)]
        return Record(*map(np.concatenate, zip(*pieces, strict=True)))

    def _rows(self, size: int, random: np.random.Generator) -> list[Bits]:
        """Simulates `size` detections, and returns their arrays in the order of the fields of `Record`."""
        clicks = self.emissions() * self.yields()
        kinds = np.searchsorted((clicks / clicks.sum()).cumsum(), random.random(size)).astype(np.uint8)
        intensities, photons = np.divmod(kinds, np.uint8(_MOST_PHOTONS))
        alices, bobs = random.random((2, size), np.float32) < self.test_share
        dark = np.minimum(self.dark_counts / np.maximum(self.yields(), 1e-30), 1)
        wrong = np.where(alices == bobs, (self.qber + dark * (0.5 - self.qber))[photons], 0.5)
        sent = random.integers(0, 2, size, np.uint8)
        seen = sent ^ (random.random(size, np.float32) < wrong)
        return [sent, alices.view(np.uint8), seen, bobs.view(np.uint8), intensities, photons]

    def emissions(self) -> NDArray[np.float64]:
        """Returns the chance that Alice emits a pulse of each intensity (row) and photon number (column)."""
        photons = np.arange(_MOST_PHOTONS)
        if not isinstance(self.protocol, Decoy):
            return np.array([photons == 1], float)
        means, chances = (
            np.array(each)[:, None] for each in (self.protocol.intensities, self.protocol.probabilities)
        )
        return np.asarray(
            chances * np.exp(-means) * means**photons / [*map(math.factorial, range(_MOST_PHOTONS))]
        )
