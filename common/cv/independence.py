"""Tests of whether Alice's samples depend on one another, and a charge for what they may still leak.

The mapping of independent Gaussian numbers says nothing of Alice's bits, so it leaks at most the divergence
of her Gaussianised samples from those. While dependence is weak, each correlation adds half the square of
its expected z-score to that divergence, in nats, and each line in a spectrum adds half its energy. The charge
is an upper confidence bound on those sums. It covers only what is measured here; docs/samples.md lists that.
"""

import math
from dataclasses import dataclass

import numpy as np

from keymend.common import _native
from keymend.common.bits import Floats, Shorts
from keymend.common.cv.mapping import DIMENSION, stretches
from keymend.common.cv.repetition import FEWEST_SAMPLES, repetition_in

# Chance has a probability of e^-30 to refuse a block at any one test, and of e^-15 to show a line there.
_REFUSED, _SEEN = 30, 15
_CONFIDENCE = 4.75  # In deviations: each bound is too low in one block in a million.
# A departure of more nats than this for each sample is refused, for the charge holds only for weak ones.
# Products of powers have long tails in a short block, so a few nats are always charged instead.
_MOST_NATS_A_SAMPLE, _ALWAYS_CHARGED = math.log(2) / 4096, 70
_SCORES, _SERIES = 3, 5  # The series are the values of I and Q, their powers, and the values' product.
_LONGEST_SEGMENT = 1 << 15  # In symbols. A longer one would show weaker lines, but outgrow the CPU's cache.
_CHARGED_LAGS, _FILTER_LAGS, _POWER_LAGS = 4096, 64, 16
_LONGEST_CYCLE = 128  # In symbols. Interleaved ADCs make many weak lines, which are measured as one pattern.
# Dependence of a higher order comes with more of the same kind that is not measured, so it counts twice.
_UNMEASURED = 2
_LINE_SHARE = 0.8  # At least this much of a line's energy is in the two nearest bins.
_TONE_WIDTHS = (2, 8)  # In bins. Anything wider is a correlation within the charged lags.
_SQUARE_WIDTHS = (2, 8, 32, 128, 512, 2048)  # Phase noise widens a line in the squares.

_WHITEN = "filter out tones and drift, and keep one sample a symbol"
_BURSTS = "vary in strength too quickly; leave out bursts and gaps at both sites"
_SQUARES = (
    "have a line in the spectrum of their squares; balance and orthogonalise the quadratures before carrier "
    "recovery, and keep the gain steady"
)
_QUADRATURES = (
    "have quadratures that depend on each other; modulate I and Q independently, as diagonal QPSK and "
    "square QAM do but 8-PSK does not, and recover the phase"
)


@dataclass(frozen=True)
class Dependence:
    fault: str | None = None  # It completes "Alice's samples ...", with the cause and the remedy.
    leaked_bits: float = 0.0  # To subtract from the entropy.


@dataclass(frozen=True)
class _Excess:
    """By how many nats a statistic exceeds its mean for independent samples.

    For them it has a gamma distribution of this shape, or a narrower one.
    """

    nats: float
    shape: float

    def exceeds(self, limit: float) -> bool:
        """Says whether it is over the limit, and too large for chance."""
        return self.nats > max(limit, _by_chance(self.shape, _REFUSED))

    def upper_bound(self) -> float:
        """Returns the true excess that lies `_CONFIDENCE` of its own deviations above this one."""
        nats = max(self.nats, 0)
        return nats + _CONFIDENCE**2 + _CONFIDENCE * math.sqrt(self.shape + 2 * nats + _CONFIDENCE**2)


def _by_chance(shape: float, surprise: float) -> float:
    """Returns an excess that a gamma variable passes with a probability under e^-surprise."""
    return math.sqrt(2 * shape * surprise) + surprise


class _Spectrum:
    """A sum of periodograms, in nats, in which independent Gaussian samples put `shape` in each bin."""

    def __init__(self, power: Floats, shape: float, widths: tuple[int, ...]) -> None:
        self._excess = power - power.mean()
        self._excess[[0, -1]] /= 2  # These bins have no imaginary part.
        self._shape = shape
        self.peak = float(self._excess.argmax() / (power.size - 1))  # As a share of the highest frequency.
        sums, in_lines = np.append(0, self._excess.cumsum()), np.zeros(power.size, bool)
        self.strongest = []
        for width in (width for width in widths if 16 * width < power.size):
            bands = sums[width:] - sums[:-width]
            self.strongest.append(_Excess(bands.max(), shape * width))
            starts = np.flatnonzero(bands > _by_chance(shape * width, _SEEN))
            for offset in range(width if starts.size else 0):
                in_lines[starts + offset] = True
        self._lines = _Excess(self._excess[in_lines].sum(), shape * np.count_nonzero(in_lines))

    def has_line_over(self, limit: float) -> bool:
        return any(band.exceeds(limit) for band in self.strongest)

    def seen_nats(self) -> float:
        """Bounds the energy of the lines that stand out."""
        return self._lines.upper_bound() / _LINE_SHARE if self._lines.shape else 0

    def unseen_nats(self) -> float:
        """Bounds the energy of a narrow line that does not stand out."""
        return _Excess(_by_chance(2 * self._shape, _SEEN), 2 * self._shape).upper_bound() / _LINE_SHARE


class _Survey:
    """The spectra of the samples' scores, and the squared z-scores of their correlations.

    common/native/soft/mapping.hpp defines the scores. Each two samples are taken for a symbol's I and Q.
    """

    def __init__(self, standard: Shorts) -> None:
        self.size, symbols = standard.size, standard.size // 2
        length = min(_LONGEST_SEGMENT, 1 << (symbols - 1).bit_length())
        self.segment = 2 * min(length, symbols)  # In samples.
        # A sum over more of a segment's lags would have a longer tail than the tests allow for.
        self.lags = min(_CHARGED_LAGS, self.segment // 16)
        own = np.zeros((_SERIES, length // 2 + 1), np.float32)
        cross = np.zeros((2, length // 2 + 1), np.complex64)  # From I to Q, for values and for powers.
        in_groups, in_symbols = np.zeros(DIMENSION**2), np.zeros(_SCORES**2)
        cycle = min(_LONGEST_CYCLE, length // 64)
        folded = np.zeros((_SERIES, cycle))
        for part in stretches(standard.size):
            series, of_groups, of_symbols = _native.survey(standard[part])
            series = series.reshape(_SERIES, -1)
            if spare := -series.shape[1] % length:
                series = np.pad(series, ((0, 0), (0, spare)))
            cycles = np.einsum("ijk->ik", series.reshape(_SERIES, -1, cycle))
            folded += np.roll(cycles, part.start // 2, axis=1)
            spectra = np.fft.rfft(series.reshape(_SERIES, -1, length), norm="ortho")
            halves = np.einsum("ijk,ijk->ik", spectra.view(np.float32), spectra.view(np.float32))
            own += halves[:, ::2] + halves[:, 1::2]
            cross += (spectra[0:4:2].conj() * spectra[1:4:2]).sum(axis=1)
            in_groups += of_groups
            in_symbols += of_symbols
        shape, places = symbols / length, in_groups.reshape(DIMENSION, DIMENSION)
        # This is the mean of a squared z-score, which is under 1 for a coarse alphabet.
        self._expected = float(places.trace() / standard.size) ** 2
        self.values = (_by_lag(own[0], own[1], cross[0]) * length) ** 2 / symbols
        self.powers = (_by_lag(own[2], own[3], cross[1]) * length) ** 2 / symbols
        self.places = places[np.triu_indices(DIMENSION, 1)] ** 2 / (standard.size // DIMENSION)
        self.pattern = folded**2 * cycle / symbols
        self.quadratures = in_symbols[1:] ** 2 / symbols  # The first is among the values already.
        self.tones = _Spectrum(own[:2].sum(axis=0, dtype=float), 2 * shape, _TONE_WIDTHS)
        # The mapping tells each group's total power anyway, so a gain leaks only as it varies within a group.
        total, frequencies = (own[2] + own[3]) / 2 + cross[1].real, np.fft.rfftfreq(length)
        hidden = (total - total.mean()) * (np.sinc(DIMENSION // 2 * frequencies) / np.sinc(frequencies)) ** 2
        self.squares = _Spectrum(own[2:].sum(axis=0) - hidden, 3 * shape, _SQUARE_WIDTHS)

    def excess(self, squares: Floats) -> _Excess:
        """Sums some of the squared z-scores."""
        return _Excess(float(squares.sum() - squares.size * self._expected) / 2, squares.size / 2)


def _by_lag(of_i: np.ndarray, of_q: np.ndarray, cross: np.ndarray) -> Floats:
    """Turns spectra into covariances, with a row for each lag from 1 sample, and a column for I and for Q."""
    i_to_i, q_to_q, i_to_q = np.fft.irfft([of_i, of_q, cross])
    half = i_to_i.size // 2
    rows = i_to_q[: half - 1], i_to_q[:half:-1], i_to_i[1:half], q_to_q[1:half]
    return np.stack(rows, axis=1, dtype=float).reshape(-1, 2)


def dependence_in(values: Shorts, standard: Shorts) -> Dependence:
    """Returns why the receiver's samples must not be mapped, or else what their mapping may leak."""
    if values.size < FEWEST_SAMPLES:
        return Dependence()
    if not (standard[::2].any() and standard[1::2].any()):
        return Dependence("do not vary, in one quadrature or both; check the detector")
    if fault := repetition_in(values, shortest=0):
        return Dependence(fault)
    survey = _Survey(standard)
    if fault := _fault_in(survey, max(_MOST_NATS_A_SAMPLE * standard.size, _ALWAYS_CHARGED)):
        return Dependence(fault)
    return Dependence(leaked_bits=_leaked_nats(survey) / math.log(2))


def _fault_in(survey: _Survey, limit: float) -> str | None:
    """Names the first departure that is beyond chance and over `limit` nats, the most specific first."""
    lag = int(survey.values.sum(axis=1).argmax()) + 1
    # No filter reaches far. A far correlation may be a strong one in a small part, which leaks much more.
    if survey.excess(survey.values[lag - 1]).exceeds(limit if lag <= _FILTER_LAGS else 0):
        size = math.sqrt(survey.values[lag - 1].sum() / survey.size)
        return f"are correlated, by {size:.2g} at a lag of {lag}; orthogonalise the quadratures, {_WHITEN}"
    if survey.tones.has_line_over(limit):
        return f"have a tone, at {survey.tones.peak / 4:.3g} of their rate or an alias of that; {_WHITEN}"
    charged = survey.values[: survey.lags]
    if any(survey.excess(each).exceeds(limit) for each in (charged[:_FILTER_LAGS], charged)):
        return f"are correlated at many lags; {_WHITEN}"
    if survey.excess(survey.places).exceeds(limit):
        return f"are correlated within groups of eight; orthogonalise the quadratures, {_WHITEN}"
    if survey.excess(survey.powers[1:_POWER_LAGS]).exceeds(limit):
        return _SQUARES if survey.squares.strongest[0].exceeds(limit) else _BURSTS
    if survey.excess(survey.quadratures).exceeds(limit):
        return _QUADRATURES
    if survey.squares.has_line_over(limit):
        return _SQUARES
    if survey.excess(survey.pattern).exceeds(limit):
        return "have a periodic pattern; calibrate the offsets and gains of interleaved ADCs"
    if survey.excess(survey.powers[survey.powers.sum(axis=1).argmax()]).exceeds(limit):
        return _BURSTS
    return None


def _leaked_nats(survey: _Survey) -> float:
    """Bounds all weak correlations together, and adds the lines that stand out."""
    linear = survey.excess(
        np.concatenate((survey.values[: survey.lags], survey.places, survey.pattern), None)
    )
    higher = survey.excess(np.append(survey.powers[:_POWER_LAGS], survey.quadratures))
    pooled = _Excess(
        linear.nats + _UNMEASURED * max(higher.nats, 0), linear.shape + _UNMEASURED**2 * higher.shape
    )
    # Pairs that straddle two segments are not seen, which makes the longest lags look weaker.
    correlations = pooled.upper_bound() / (1 - survey.lags / survey.segment) ** 2
    spectra = survey.tones, survey.squares
    # Each allowance for chance is rarely used up, so the largest is taken to serve for all.
    return max(correlations, *(each.unseen_nats() for each in spectra)) + sum(
        each.seen_nats() for each in spectra
    )
