"""Tests of whether Alice's quadratures depend on one another, and a charge for what they may still leak.

If the quadratures are independent Gaussian numbers, the public message of mapping.py says nothing of Alice's
bits. So the message leaks at most the divergence of her Gaussianised quadratures from such numbers. While the
dependence is weak, each correlation adds half the square of its expected z-score to that divergence, in nats,
and each *line*, or narrow peak in a spectrum, adds half its energy. The charge is an upper confidence bound
on those sums. It covers only what is measured here; docs/samples.md lists that.

A *symbol* is two successive quadratures, I and Q. The tests work on three *scores* of each quadrature, called
its value, its power and its skew. common/native/soft/mapping.hpp defines them.
"""

import math
from dataclasses import dataclass

import numpy as np

from keymend.common import _native
from keymend.common.bits import Floats, Shorts
from keymend.common.cv.mapping import DIMENSION, stretches
from keymend.common.cv.repetition import FEWEST_SAMPLES, Fault, repetition_in

# At any one test, chance alone refuses a block with a probability of e^-30, and shows a line with one of
# e^-15.
_REFUSED, _SEEN = 30, 15
_CONFIDENCE = 4.75  # With so many standard deviations, each bound is too low in one block in a million.
# A departure of more than `_MOST_NATS_A_SAMPLE` for each quadrature is refused, because the charge is valid
# only for weak dependence. But products of powers have long tails in a short block, so a departure of up to
# `_ALWAYS_CHARGED` nats is always charged and never refused.
_MOST_NATS_A_SAMPLE, _ALWAYS_CHARGED = math.log(2) / 4096, 70
# The five series are the values of I and of Q, the powers of I and of Q, and the product of the two values.
_SCORES, _SERIES = 3, 5
# Spectra are taken over segments of at most so many symbols. A longer segment would show weaker lines, but
# would outgrow the CPU's cache.
_LONGEST_SEGMENT = 1 << 15
# These are the longest lag at which values are charged, the longest that a filter is taken to reach, and the
# longest at which powers are charged. All are counted in quadratures.
_CHARGED_LAGS, _FILTER_LAGS, _POWER_LAGS = 4096, 64, 16
# Interleaved ADCs make many weak lines, which are measured together as one periodic pattern. The pattern's
# cycle has at most so many symbols.
_LONGEST_CYCLE = 128
# Dependence of a higher order, as between powers, comes with more of the same sort that is not measured. So
# it counts twice.
_UNMEASURED = 2
_LINE_SHARE = 0.8  # At least this much of a line's energy is in the two nearest bins.
# Tones are looked for in bands of so many bins. Anything wider shows as a correlation within the charged
# lags.
_TONE_WIDTHS = (2, 8)
# Phase noise widens a line in the spectrum of the squares, so wider bands are searched there.
_SQUARE_WIDTHS = (2, 8, 32, 128, 512, 2048)

_WHITEN = "filter out tones and drift, and keep one sample a symbol"
_BURSTS = Fault("vary in strength too quickly", "leave out bursts and gaps at both sites")
_SQUARES = Fault(
    "have a line in the spectrum of their squares",
    "balance and orthogonalise the quadratures before carrier recovery, and keep the gain steady",
)
_QUADRATURES = Fault(
    "have quadratures that depend on each other",
    "modulate I and Q independently, as diagonal QPSK and square QAM do but 8-PSK does not, and recover the "
    "phase",
)


@dataclass(frozen=True)
class Dependence:
    """Holds the tests' verdict: either a fault that refuses the block, or a charge for what may leak."""

    fault: Fault | None = None
    leaked_bits: float = 0.0  # So many bits must be subtracted from the entropy.


@dataclass(frozen=True)
class _Excess:
    """Holds the nats by which a statistic exceeds the mean that it has for independent quadratures.

    For independent quadratures, the statistic has a gamma distribution with this `shape`, or a narrower
    distribution.
    """

    nats: float
    shape: float

    def exceeds(self, limit: float) -> bool:
        """Says whether the excess is both over the limit and too large for chance."""
        return self.nats > max(limit, _by_chance(self.shape, _REFUSED))

    def upper_bound(self) -> float:
        """Returns an upper confidence bound on the true excess.

        That is the true excess which would lie `_CONFIDENCE` of its own standard deviations above the
        measured one.
        """
        nats = max(self.nats, 0)
        return nats + _CONFIDENCE**2 + _CONFIDENCE * math.sqrt(self.shape + 2 * nats + _CONFIDENCE**2)


def _by_chance(shape: float, surprise: float) -> float:
    """Returns an excess that a gamma variable passes with a probability under e^-surprise."""
    return math.sqrt(2 * shape * surprise) + surprise


class _Spectrum:
    """Finds the lines in a power spectrum, by searching bands of each of the given widths.

    `power` is a sum of periodograms, in nats. Independent Gaussian quadratures put `shape` in each of its
    bins, on average. `strongest` holds the excess of the strongest band of each width.
    """

    def __init__(self, power: Floats, shape: float, widths: tuple[int, ...]) -> None:
        self._excess = power - power.mean()
        self._excess[[0, -1]] /= 2  # These bins have no imaginary part.
        self._shape = shape
        # This is the frequency of the strongest bin, as a share of the highest frequency.
        self.peak = float(self._excess.argmax() / (power.size - 1))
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
        """Says whether any band has an excess of over `limit` nats that is too large for chance."""
        return any(band.exceeds(limit) for band in self.strongest)

    def seen_nats(self) -> float:
        """Returns an upper bound on the energy of the lines that stand out from the noise."""
        return self._lines.upper_bound() / _LINE_SHARE if self._lines.shape else 0

    def unseen_nats(self) -> float:
        """Returns an upper bound on the energy of a narrow line that is too weak to stand out."""
        return _Excess(_by_chance(2 * self._shape, _SEEN), 2 * self._shape).upper_bound() / _LINE_SHARE


class _Survey:
    """Measures the spectra of the quadratures' scores, and the squared z-scores of their correlations.

    The squared z-scores are in five arrays. `values` and `powers` are for those scores at each lag. `places`
    is for each two of the eight places in a group. `pattern` is for the means at each step of a short cycle.
    `quadratures` is for the scores of I against those of Q within a symbol.

    `tones` is the spectrum of the values, and `squares` that of the powers and of the product of I and Q.
    """

    def __init__(self, standard: Shorts) -> None:
        self.size, symbols = standard.size, standard.size // 2
        length = min(_LONGEST_SEGMENT, 1 << (symbols - 1).bit_length())
        self.segment = 2 * min(length, symbols)  # This is counted in quadratures, not symbols.
        # A sum over more of a segment's lags would have a longer tail than the tests allow for.
        self.lags = min(_CHARGED_LAGS, self.segment // 16)
        own = np.zeros((_SERIES, length // 2 + 1), np.float32)
        # These are the cross-spectra from I to Q, one for the values and one for the powers.
        cross = np.zeros((2, length // 2 + 1), np.complex64)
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
        # The first sum, of I's value times Q's, is left out because `values` has it already.
        self.quadratures = in_symbols[1:] ** 2 / symbols
        self.tones = _Spectrum(own[:2].sum(axis=0, dtype=float), 2 * shape, _TONE_WIDTHS)
        # The mapping discloses each group's total power anyway, so a changing gain leaks only as far as it
        # varies within a group. The rest of its spectrum is taken out.
        total, frequencies = (own[2] + own[3]) / 2 + cross[1].real, np.fft.rfftfreq(length)
        hidden = (total - total.mean()) * (np.sinc(DIMENSION // 2 * frequencies) / np.sinc(frequencies)) ** 2
        self.squares = _Spectrum(own[2:].sum(axis=0) - hidden, 3 * shape, _SQUARE_WIDTHS)

    def excess(self, squares: Floats) -> _Excess:
        """Returns the excess of some squared z-scores, taken together, over what independence would give."""
        return _Excess(float(squares.sum() - squares.size * self._expected) / 2, squares.size / 2)


def _by_lag(of_i: np.ndarray, of_q: np.ndarray, cross: np.ndarray) -> Floats:
    """Turns the spectra of I and Q, and their cross-spectrum, into covariances.

    The result has a row for each lag, from a lag of one quadrature on. It has a column for I and one for Q.
    """
    i_to_i, q_to_q, i_to_q = np.fft.irfft([of_i, of_q, cross])
    half = i_to_i.size // 2
    rows = i_to_q[: half - 1], i_to_q[:half:-1], i_to_i[1:half], q_to_q[1:half]
    return np.stack(rows, axis=1, dtype=float).reshape(-1, 2)


def dependence_in(values: Shorts, standard: Shorts) -> Dependence:
    """Returns why the receiver's quadratures must not be mapped, or else what their mapping may leak.

    `values` holds the quadratures, and `standard` holds what `mapping.standardised` makes of them.
    """
    if values.size < FEWEST_SAMPLES:
        return Dependence()
    if not (standard[::2].any() and standard[1::2].any()):
        return Dependence(Fault("do not vary, in one quadrature or both", "check the detector"))
    if fault := repetition_in(values, shortest=0):
        return Dependence(fault)
    survey = _Survey(standard)
    if fault := _fault_in(survey, max(_MOST_NATS_A_SAMPLE * standard.size, _ALWAYS_CHARGED)):
        return Dependence(fault)
    return Dependence(leaked_bits=_leaked_nats(survey) / math.log(2))


def _fault_in(survey: _Survey, limit: float) -> Fault | None:
    """Describes the first departure that is beyond chance and over `limit` nats, or returns None.

    The tests that name the most specific causes come first.
    """
    lag = int(survey.values.sum(axis=1).argmax()) + 1
    # No filter reaches beyond `_FILTER_LAGS`. A weak correlation at a longer lag may really be a strong one
    # in a small part of the block, which leaks much more. So there, anything beyond chance is refused.
    if survey.excess(survey.values[lag - 1]).exceeds(limit if lag <= _FILTER_LAGS else 0):
        size = math.sqrt(survey.values[lag - 1].sum() / survey.size)
        return Fault(
            f"are correlated, by {size:.2g} at a lag of {lag}", f"orthogonalise the quadratures, {_WHITEN}"
        )
    if survey.tones.has_line_over(limit):
        return Fault(
            f"have a tone, at {survey.tones.peak / 4:.3g} of their rate or an alias of that", _WHITEN
        )
    charged = survey.values[: survey.lags]
    if any(survey.excess(each).exceeds(limit) for each in (charged[:_FILTER_LAGS], charged)):
        return Fault("are correlated at many lags", _WHITEN)
    if survey.excess(survey.places).exceeds(limit):
        return Fault("are correlated within groups of eight", f"orthogonalise the quadratures, {_WHITEN}")
    if survey.excess(survey.powers[1:_POWER_LAGS]).exceeds(limit):
        return _SQUARES if survey.squares.strongest[0].exceeds(limit) else _BURSTS
    if survey.excess(survey.quadratures).exceeds(limit):
        return _QUADRATURES
    if survey.squares.has_line_over(limit):
        return _SQUARES
    if survey.excess(survey.pattern).exceeds(limit):
        return Fault("have a periodic pattern", "calibrate the offsets and gains of interleaved ADCs")
    if survey.excess(survey.powers[survey.powers.sum(axis=1).argmax()]).exceeds(limit):
        return _BURSTS
    return None


def _leaked_nats(survey: _Survey) -> float:
    """Returns an upper bound on the leak: that of all weak correlations, plus the lines that stand out."""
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
    # Each bound includes an allowance for chance that is rarely used up, so the largest is taken to serve for
    # all of them.
    return max(correlations, *(each.unseen_nats() for each in spectra)) + sum(
        each.seen_nats() for each in spectra
    )
