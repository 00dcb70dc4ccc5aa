"""Tests of whether Alice's samples depend on one another, for then the mapping would leak.

Independent samples fail them in fewer than one block in a million. They look at correlations alone, and
so can refuse samples but never prove them fit.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from keymend.common import _native
from keymend.common.bits import Shorts
from keymend.common.protocol.mapping import DIMENSION
from keymend.common.protocol.symbols import Quadratures

_SURE = 7  # standard deviations
_SURPRISE = 30  # nats, for a line in the spectrum
_LONGEST_SEGMENT, _FEWEST_SEGMENTS = 1 << 13, 16
_FEWEST_SAMPLES = 512  # fewer are told whole, and so give no secret key
_PIECE = 1 << 17
_PROBE_BYTES = 512
_WHITEN = "filter out tones and drift, and keep one sample a symbol"

Series = NDArray[np.float32]


class _Spectrum:
    """The mean periodogram of a series that comes in pieces."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._segment = min(_LONGEST_SEGMENT, 1 << (size // _FEWEST_SEGMENTS).bit_length() - 1)
        self._power = np.zeros(self._segment // 2 + 1)

    def add(self, piece: Series) -> None:
        if spare := -piece.size % self._segment:
            piece = np.pad(piece, (0, spare))
        parts = np.fft.rfft(piece.reshape(-1, self._segment)).view(np.float32)
        self._power += np.einsum("ij,ij->j", parts, parts).reshape(-1, 2).sum(axis=1)

    def fault(self) -> str | None:
        covariances = np.fft.irfft(self._power)
        if covariances[0] <= 0:
            return None
        correlations = covariances[1 : self._segment // 2] / covariances[0]
        squares, lags = self._size * correlations**2, np.arange(1, self._segment // 2)
        if squares.max() > _SURE**2 or np.any(squares.cumsum() > lags + _SURE * (np.sqrt(2 * lags) + _SURE)):
            worst = squares.argmax()
            return f"are correlated, by {correlations[worst]:.2g} at a lag of {lags[worst]}"
        ratios = np.maximum(self._power / covariances[0], 1)
        surprises = self._size / self._segment * (ratios - 1 - np.log(ratios))
        surprises[[0, -1]] /= 2  # these have no imaginary part
        if surprises.max() > _SURPRISE:
            return f"have a tone, at {surprises.argmax() / self._segment:.3g} of their rate"
        return None


@dataclass(frozen=True)
class Dependence:
    fault: str | None = None
    leaked_bits: float = 0.0


def repetition_in(samples: Quadratures) -> str | None:
    return None


def dependence_in(samples: Quadratures, standard: Shorts) -> Dependence:
    return Dependence(_fault_in(samples, standard))


def _fault_in(samples: Quadratures, standard: Shorts) -> str | None:
    """What is amiss, with its remedy."""
    if samples.size < _FEWEST_SAMPLES:
        return None
    groups = standard.size // DIMENSION
    values, powers = _Spectrum(standard.size), _Spectrum(groups)
    covariances, strengths = np.zeros((DIMENSION, DIMENSION)), []
    for at in range(0, standard.size, _PIECE):
        clipped, of_groups, products = _native.survey(standard[at : at + _PIECE])
        values.add(clipped)
        strengths.append(of_groups)
        covariances += products.reshape(DIMENSION, DIMENSION)
    if not covariances.diagonal().all():
        return "do not vary, in one quadrature or both; check the detector"
    if _repeats(samples.raw) or _stands_still(samples.values):
        return "repeat themselves, or stand still; give each symbol once, and leave out gaps at both sites"
    if fault := _within_groups(covariances, groups):
        return fault
    if fault := values.fault():
        return f"{fault}; {_WHITEN}"
    totals = np.concatenate(strengths)
    powers.add(totals - totals.mean())
    return powers.fault() and "vary in strength too quickly; leave out bursts and gaps at both sites"


def _within_groups(covariances: np.ndarray, groups: int) -> str | None:
    deviations = np.sqrt(covariances.diagonal())
    correlations = np.triu(covariances / np.outer(deviations, deviations), 1)
    first, second = divmod(int(np.abs(correlations).argmax()), DIMENSION)
    if abs(worst := correlations[first, second]) * math.sqrt(groups) <= _SURE:
        return None
    remedy = f"orthogonalise the quadratures, {_WHITEN}"
    return f"are correlated, by {worst:.2g} at a lag of {second - first}; {remedy}"


def _repeats(raw: bytes) -> bool:
    starts = (len(raw) * eighths // 16 * 2 for eighths in (0, 2, 4))
    return any(raw.find(raw[start : start + _PROBE_BYTES], start + 2) >= 0 for start in starts)


def _stands_still(values: Shorts) -> bool:
    """For longer than chance allows. No value is likelier than the root of the chance that two are equal."""
    same = values[2:] == values[:-2]
    chance = (np.count_nonzero(same) + _SURPRISE) / (same.size + _SURPRISE + 1)
    run = math.ceil(2 * (math.log(same.size) + _SURPRISE) / -math.log(chance))
    return run <= same.size and b"\1" * run in same.tobytes()
