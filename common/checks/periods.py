"""A test of whether bits lean towards a pattern that repeats with the pulses, however many pulses were lost.

Suppose that the pattern guesses the bits with an advantage f, as randomness.py defines it. Two bits that are
a whole number of periods apart then agree with an advantage of f squared. So the test adds up the products of
all such pairs. One autocorrelation gives those sums for every period at once.
"""

import math

import numpy as np
from numpy.typing import NDArray

from keymend.common import _native
from keymend.common.bits import BitString
from keymend.common.checks.defects import Cause, Defect
from keymend.common.checks.randomness import MARGIN, defect_of

_SPAN = 1 << 17  # Only so many pulses are tested, from the first row on. They stand for the whole block.
_FEWEST_ROWS = 1024
# A period under `_SHORTEST_PERIOD` need not be tried, since a multiple of it is. Leaving the short periods
# out keeps dead time and afterpulses out of the sums.
_SHORTEST_PERIOD, _MOST_MULTIPLES = 64, 256
# This is -ln of the chance of a false alarm at one period. Its second term allows for trying so many periods.
_SURPRISE = 21 + math.log(_SPAN)


def periodicity_in(bits: BitString, pulses: bytes) -> Defect | None:
    """Returns a defect if the bits lean towards a pattern that repeats with the pulses, or else None.

    `pulses` holds the rows' pulse numbers, coded as their gaps. If it is empty, each row is the next pulse.
    """
    numbers = _native.first_pulses(pulses, bits.size, _SPAN) if pulses else np.arange(min(bits.size, _SPAN))
    places = (numbers - numbers[0])[: numbers.searchsorted(numbers[0] + _SPAN)].astype(int)
    values = np.unpackbits(bits.octets(), count=places.size)
    if places.size < _FEWEST_ROWS or not 0.25 < (ones := values.mean()) < 0.75:
        return None
    grid = np.zeros((2, places[-1] + 1), np.float32)
    grid[0, places], grid[1, places] = (values - ones) / math.sqrt(ones * (1 - ones)), 1
    # The grid's first row has the standardised bits by pulse, and its second marks the pulses that have a
    # bit.
    products, pairs = _sums_by_period(grid)
    pairs = np.maximum(pairs, 1)
    # A bias that wanders raises the agreement at all periods alike, and is charged elsewhere.
    agreements = products / pairs - max(products.sum() / pairs.sum(), 0)
    # Each sum is a chi-squared variable, with a degree of freedom for each place in the period that has rows.
    deviations, freedom = agreements * np.sqrt(pairs), places.size**2 / (2 * pairs)
    beyond_chance = deviations > math.sqrt(2 * _SURPRISE) + _SURPRISE * np.sqrt(2 / freedom)
    if not beyond_chance.any():
        return None
    clearest = np.where(beyond_chance, deviations, 0).argmax()
    square = agreements[clearest] + MARGIN / math.sqrt(pairs[clearest])
    return defect_of(Cause.REPEATS, math.sqrt(square) + MARGIN / math.sqrt(places.size))


def _sums_by_period(grid: NDArray[np.float32]) -> NDArray[np.float64]:
    """Returns, for each row of the grid, its autocorrelation summed over the multiples of each period."""
    span = grid.shape[1]
    spectra = np.fft.rfft(grid, 2 << (span - 1).bit_length())
    by_lag = np.fft.irfft(spectra * spectra.conj())[:, :span]
    shortest = max(_SHORTEST_PERIOD, span // _MOST_MULTIPLES)
    sums = np.zeros((len(grid), span // 2 - shortest))
    for multiple in range(1, span // shortest + 1):
        terms = by_lag[:, multiple * shortest : multiple * (span // 2) : multiple]
        sums[:, : terms.shape[1]] += terms
    return sums
