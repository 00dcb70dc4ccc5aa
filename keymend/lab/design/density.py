"""Predicts how sum-product decoding fares on a symmetric binary channel, by density evolution.

The decoder passes *messages* along the edges of a code's graph. Each is a log-likelihood ratio (LLR) for one
bit. Density evolution follows the probability distribution, or *density*, of these messages from one
iteration to the next. It describes the asymptotic limit of long codes under the flooding schedule, in which
every node is updated at once, and with punctured bits spread evenly.

The analysis is Richardson and Urbanke's, on a grid as in Chung, Forney, Richardson and Urbanke. Messages are
symmetric, so a density is kept as the distribution of their magnitude over the *levels* of the grid. A
message's *bias* is tanh(LLR / 2).

A check multiplies the biases of its inputs. That is done by a table, which shares each result between two
levels. A variable adds the LLRs of its inputs. That is done by multiplying *spectra*: Fourier transforms of
the density tilted by exp(-x/2). The tilted density decays on both sides, and so needs no clipping.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass

import numpy as np

from keymend.common.bits import Floats

Distribution = Mapping[int, float]  # This maps each degree to its share.

_STEP = 0.125  # The levels are so far apart, as LLRs.
_LEVELS = 104  # The levels cover magnitudes up to 13. One more level stands for certainty.
_TRANSFORM = 1024
# Once the entropy of the messages is below this, the stability condition decides whether decoding succeeds.
_DECODED = 1e-4
_STUCK = 2e-5  # Decoding is stuck if an iteration lowers the entropy by less than this share.
_BISECTIONS = 12

_MAGNITUDES = np.arange(_LEVELS) * _STEP
_BIAS = np.append(np.tanh(_MAGNITUDES / 2), 1.0)
_TILT = 2 * np.cosh(_MAGNITUDES / 2)
_WRONG = (1 - _BIAS[:-1]) / 2
_ENTROPY = np.append(-_WRONG * np.log2(_WRONG) - (1 - _WRONG) * np.log2(1 - _WRONG), 0.0)
CERTAIN = np.append(np.zeros(_LEVELS), 1.0)


def _share(bias: Floats) -> tuple[np.ndarray, Floats]:
    """Returns the level below each bias, and the share of its probability that goes to the next level up.

    The share is chosen so that the mean squared bias stays the same.
    """
    squares = _BIAS**2
    below = np.minimum(np.searchsorted(squares, bias**2, side="right") - 1, _LEVELS - 1)
    return below, (bias**2 - squares[below]) / (squares[below + 1] - squares[below])


# This table says where a check's output falls on the grid, for each pair of input levels.
_PAIR_LEVEL, _PAIR_SHARE = _share(np.outer(_BIAS, _BIAS).ravel())
_PAIR_ROW = np.repeat(np.arange(_LEVELS + 1) * (_LEVELS + 1), _LEVELS + 1)


def _spread(level: np.ndarray, share: Floats, mass: Floats) -> Floats:
    """Returns the density in which each `mass` is split between its `level` and, by `share`, the next."""
    upper = np.bincount(level, mass * share, _LEVELS + 1)
    density = np.bincount(level, mass, _LEVELS + 1) - upper + np.roll(upper, 1)
    return np.asarray(density / density.sum())


def entropy(density: Floats) -> Floats:
    """Returns the mean entropy of a bit given its message, for one density or for each row of densities."""
    return np.asarray(density @ _ENTROPY)


def through_check(a: Floats, b: Floats) -> Floats:
    """Returns the density that a check sends, given the densities of its two other inputs."""
    return _spread(_PAIR_LEVEL, _PAIR_SHARE, np.outer(a, b).ravel())


def check_with(density: Floats) -> Floats:
    """Returns the matrix that gives a check one more input, which has this density.

    Multiplying the density that the check sent without that input by the matrix gives what it sends with it.
    """
    cells, mass = _PAIR_ROW + _PAIR_LEVEL, np.tile(density, _LEVELS + 1)
    upper = np.bincount(cells, mass * _PAIR_SHARE, _PAIR_ROW.size)
    return (np.bincount(cells, mass, _PAIR_ROW.size) - upper + np.roll(upper, 1)).reshape(_LEVELS + 1, -1)


def check_outputs(density: Floats, degrees: list[int]) -> list[Floats]:
    """Returns the density that a check of each degree sends, if all of its inputs have this density.

    The degrees must be in rising order, since each result is built on the one before.
    """
    doublings, outputs = [density], []
    result, included = CERTAIN, 0
    for degree in degrees:
        missing = degree - 1 - included
        for bit in range(missing.bit_length()):
            if bit == len(doublings):
                doublings.append(through_check(doublings[-1], doublings[-1]))
            if missing >> bit & 1:
                result = doublings[bit] if result is CERTAIN else through_check(result, doublings[bit])
        included = degree - 1
        outputs.append(result)
    return outputs


def spectrum_of(density: Floats) -> Floats:
    """Returns a density's spectrum. A variable's output has the product of the spectra of its inputs.

    The first entry is the Bhattacharyya parameter, which is 0 for a certain message and 1 for a useless one.
    """
    return 2 * np.fft.rfft(density[..., :-1] / _TILT, _TRANSFORM).real


def densities_of(spectra: Floats) -> Floats:
    """Turns spectra back into densities. Both the argument and the result have one in each row."""
    finite = np.maximum(np.fft.irfft(spectra)[:, :_LEVELS] * _TILT, 0)
    finite[:, 0] /= 2
    return np.column_stack((finite, np.maximum(1 - finite.sum(axis=1), 0)))


def variable_outputs(channel: Floats, incoming: Floats, degrees: list[int]) -> Floats:
    """Returns the density that a variable of each degree sends, in one row for each degree.

    `channel` is the density of its own bit's LLR, and `incoming` is that of the messages from its checks.
    """
    return densities_of(spectrum_of(channel) * spectrum_of(incoming) ** (np.array(degrees)[:, None] - 1))


def llr_density(sizes: Floats, chances: Floats) -> Floats:
    """Returns the density of LLRs whose magnitudes are `sizes`, with these chances."""
    return _spread(*_share(np.tanh(sizes / 2)), chances)


def channel_density(qber: float, punctured: float = 0, shortened: float = 0) -> Floats:
    """Returns the density of the LLRs that decoding starts from, at this QBER.

    A share `punctured` of the bits is wholly unknown to the decoder, and a share `shortened` is certain.
    """
    level, share = _share(np.array([1 - 2 * qber, 0.0, 1.0]))
    return _spread(level, share, np.array([1 - punctured - shortened, punctured, shortened]))


@dataclass(frozen=True)
class EdgeEnsemble:
    """Holds the shares of the edges by the degree of their variable (lambda) and of their check (rho)."""

    variables: Distribution
    checks: Distribution

    @classmethod
    def from_columns(cls, columns: Distribution, rows_per_column: float) -> EdgeEnsemble:
        """Returns the ensemble with these shares of columns by degree, and checks of two adjacent degrees."""
        edges = sum(degree * share for degree, share in columns.items())
        mean = edges / rows_per_column / sum(columns.values())
        low = math.floor(mean)
        upper = (mean - low) * (low + 1) / mean
        return cls({d: d * share / edges for d, share in columns.items()}, {low: 1 - upper, low + 1: upper})

    @property
    def rate(self) -> float:
        def nodes(edges: Distribution) -> float:
            return sum(share / degree for degree, share in edges.items()) / sum(edges.values())

        return 1 - nodes(self.checks) / nodes(self.variables)

    def growth_near_zero(self, channel: Floats) -> float:
        """Returns the factor by which an iteration multiplies the errors, once very few are left.

        If it is below 1, the last errors die out. This is known as the stability condition.
        """
        fan_out = sum((degree - 1) * share for degree, share in self.checks.items())
        return self.variables.get(2, 0) * fan_out * float(channel[:-1] @ (2 / _TILT))

    def evolve(self, channel: Floats) -> Iterator[Floats]:
        """Yields the density that the variables send in each iteration, until decoding is done or stuck."""
        variables, checks = sorted(self.variables), sorted(self.checks)
        lambdas, rhos = (
            np.array([shares[d] for d in degrees]) / sum(shares.values())
            for shares, degrees in ((self.variables, variables), (self.checks, checks))
        )
        density, before = channel, math.inf
        while True:
            yield density
            now = float(entropy(density))
            if now < _DECODED or now > before * (1 - _STUCK):
                return
            incoming = rhos @ np.array(check_outputs(density, checks))
            density, before = lambdas @ variable_outputs(channel, incoming, variables), now

    def iterations(self, channel: Floats) -> int | None:
        """Returns how many iterations decoding takes, or None if it never succeeds."""
        path = list(self.evolve(channel))
        return len(path) if entropy(path[-1]) < _DECODED and self.growth_near_zero(channel) < 1 else None

    def threshold(
        self,
        punctured: float = 0,
        shortened: float = 0,
        on_progress: Callable[[float], None] = lambda _: None,
    ) -> float:
        """Returns the highest QBER at which decoding succeeds, to within 0.00005."""
        low, high = 0.0, 0.4
        for step in range(_BISECTIONS):
            middle = (low + high) / 2
            decoded = self.iterations(channel_density(middle, punctured, shortened))
            low, high = (middle, high) if decoded else (low, middle)
            on_progress((step + 1) / _BISECTIONS)
        return (low + high) / 2
