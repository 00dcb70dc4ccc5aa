"""Runs density evolution on multi-edge ensembles, and searches for those that `ldpc-soft` uses.

Such a code has a small *core* of bits, which is protected by the checks of a *precode*. Every other bit is
*outer*: it has one check of its own, on a few core bits (see common/ldpc/soft/ensembles.py). The edges of the
outer checks and those of the precode each have a density of their own, as in Richardson and Urbanke's
multi-edge type analysis.

Here the *efficiency* is the share of the channel's capacity that a code keeps, so higher is better. The
search maximises it, less a price on decoding time, by sequential quadratic programming. The result is a local
optimum.
"""

import json
import math
from collections.abc import Callable, Mapping
from concurrent.futures import ProcessPoolExecutor
from dataclasses import astuple, replace
from itertools import pairwise
from multiprocessing import get_context

import numpy as np

from keymend.common.bits import Floats
from keymend.common.ldpc.soft.capacity import mapped_capacity, mapped_llrs, snr_with
from keymend.common.ldpc.soft.ensembles import OUTER_DEGREES, PRECODE_DEGREES, Row, SoftEnsemble, ensemble_for
from keymend.lab.design import density

_DECODED = 2e-3  # Decoding is done once the entropy of a core bit is below this.
_MOST_ITERATIONS = 900
_STABILITY = 1.0  # If `growth_near_zero` is above this, a long code keeps some wrong bits.
_PRECODE_COST = 4  # An edge of the precode costs as much decoding time as so many outer edges.
# The efficiency of a mixture of two designs stays at least so far under the highest at which it decodes.
_ROOM = 0.002
_PRICE = 0.008  # It is worth giving up so much efficiency to decode e (2.718) times as fast.


def _around(degree: float) -> dict[int, float]:
    """Returns the shares of the two adjacent whole degrees whose mean is `degree`."""
    low = math.floor(degree)
    return {low: low + 1 - degree, low + 1: degree - low}


def _from_checks(sent: Floats, checks: Mapping[int, float]) -> Floats:
    """Returns the density that comes back along an edge from checks whose inputs have the density `sent`.

    `checks` holds the shares of the checks, by degree.
    """
    one_more, output, mixed = density.check_with(sent), density.CERTAIN, 0 * sent
    for degree in range(1, max(checks) + 1):
        mixed += degree * checks.get(degree, 0) * output
        output = output @ one_more
    return np.asarray(mixed / mixed.sum())


class Evolution:
    """Runs density evolution for one ensemble on one channel.

    `edges` is the work of an iteration for each bit, counted in outer edges. `growth_near_zero` is the factor
    by which an iteration multiplies the errors, once very few are left.
    """

    def __init__(self, ensemble: SoftEnsemble, channel: Floats) -> None:
        self._channel, self._own_bit = density.spectrum_of(channel), density.check_with(channel)
        self._classes = classes = np.array(ensemble.classes)
        self._outer = dict(zip(OUTER_DEGREES, ensemble.outer, strict=True))
        core = ensemble.core * ensemble.efficiency * ensemble.capacity
        outer_edges = (1 - core) * np.dot(OUTER_DEGREES, ensemble.outer)
        precode_edges = classes @ PRECODE_DEGREES
        self.edges = float(outer_edges + _PRECODE_COST * core * precode_edges)
        # The first row is for outer edges and the second for the precode's. Each holds the mean number of
        # such edges at a core bit of each class.
        self._degrees = np.array(
            [
                outer_edges / core * np.array(ensemble.pulls) / (classes @ ensemble.pulls),
                PRECODE_DEGREES,
            ]
        )
        mean, short = precode_edges / (1 - 1 / ensemble.core), ensemble.short_share
        long_degree = max((mean - short * ensemble.short_degree) / (1 - short), 2)
        self._precode: dict[int, float] = {}
        for degree, share in (ensemble.short_degree, short), (long_degree, 1 - short):
            for whole, part in _around(degree).items():
                self._precode[whole] = self._precode.get(whole, 0) + share * part
        fan_out = sum(d * (d - 1) * share for d, share in self._precode.items()) / mean
        left_in_doubt = self._channel[0] ** (1 + self._degrees[0, 0])
        self.growth_near_zero = float(2 * classes[0] / precode_edges * fan_out * left_in_doubt)

    def iterations(self) -> float:
        """Returns how many iterations decoding takes, or more than `_MOST_ITERATIONS` if it is stuck.

        The last iteration counts as a fraction, so that the result varies smoothly for the search.
        """
        low = np.floor(self._degrees).astype(int)[..., None]
        upper = self._degrees[..., None] - low
        heard, before = np.ones((2, 1, self._channel.size)), 1.0
        for done in range(_MOST_ITERATIONS):
            fewer = heard ** (low - 1)
            whole = fewer * heard
            # For each type of edge and each class of bit, `every` combines the messages on all such edges.
            # `others` combines all but one, and is weighted by the number of edges.
            every = whole * (1 - upper + upper * heard)
            others = (1 - upper) * low * fewer + upper * (low + 1) * whole
            beside = every[::-1]
            spectra = self._classes @ (others * beside) / (self._degrees @ self._classes)[:, None]
            beliefs = self._classes @ (every[0] * beside[0])
            *sent, decided = density.densities_of(np.vstack((spectra, beliefs)) * self._channel)
            now = max(float(density.entropy(decided)), 1e-9)
            if now < _DECODED:
                return done + math.log(before / _DECODED) / math.log(before / now)
            if done and now > before - 1e-6:
                break
            outer = _from_checks(sent[0], self._outer) @ self._own_bit
            inner = _from_checks(sent[1], self._precode)
            heard, before = density.spectrum_of(np.array([outer, inner]))[:, None], now
        return _MOST_ITERATIONS * (1 + now)


def channel_at(snr: float) -> Floats:
    """Returns the density of the LLRs that decoding starts from, at this signal-to-noise ratio."""
    return density.llr_density(*mapped_llrs(snr))


def _ensemble(capacity: float, x: Floats) -> SoftEnsemble:
    """Returns the ensemble that the search's variables `x` stand for.

    The variables are scaled so that a step in any of them has a similar effect.
    """
    classes, outer = np.array([x[2], 3 - x[2] - x[3], x[3]]), np.maximum(x[6:12], 0)
    shares = [tuple((each / each.sum()).tolist()) for each in (classes, np.exp([0, *x[4:6]]), outer)]
    return SoftEnsemble(
        capacity, x[0] / 10, 1 + math.exp(x[1]), shares[0], shares[1], shares[2], x[12], 8 * x[13]
    )


def _variables(ensemble: SoftEnsemble) -> Floats:
    """Returns the search's variables for an ensemble. This is the inverse of `_ensemble`."""
    _, efficiency, core, classes, pulls, outer, short_share, short_degree = astuple(ensemble)
    logs = np.log(np.array(pulls[1:]) / pulls[0])
    classes = 3 * classes[0], 3 * classes[2]
    return np.array(
        [10 * efficiency, math.log(core - 1), *classes, *logs, *outer, short_share, short_degree / 8]
    )


_BOUNDS = [(5, 10), (-3.5, 1), (0.3, 2.1), (0.01, 0.9), (-1, 1), (-1, 3), *[(0, 1)] * 6]


def optimise(snr: float, start: SoftEnsemble, steps: int = 40) -> SoftEnsemble:
    """Returns the best ensemble for this signal-to-noise ratio that a search from `start` finds."""
    from scipy.optimize import minimize

    channel, capacity = channel_at(snr), mapped_capacity(snr)

    def loss(x: Floats) -> float:
        evolution = Evolution(_ensemble(capacity, x), channel)
        iterations = evolution.iterations()
        unstable = max(evolution.growth_near_zero - _STABILITY, 0)
        kept = x[0] / 10 if iterations < _MOST_ITERATIONS else 0.5
        return 10 * (_PRICE * math.log(iterations * evolution.edges) + unstable**2 - kept)

    x = _variables(start)
    while x[0] > _BOUNDS[0][0] and Evolution(_ensemble(capacity, x), channel).iterations() > 250:
        x[0] -= 0.05
    # The precode may have short checks only if that of `start` has some.
    bounds = [*_BOUNDS, (0, 0.9 * bool(start.short_share)), (3 / 8, 3)]
    best = minimize(
        loss, x, method="SLSQP", bounds=bounds, options={"maxiter": steps, "eps": 1e-3, "ftol": 1e-4}
    )
    return _ensemble(capacity, best.x)


# Each series is an ensemble to start from, and the signal-to-noise ratios to design for. The first few series
# start near ensembles of Mani et al. (2021), and each design in a series starts from the one before. Only
# designs of a similar structure can be interpolated, so where the structure changes, two designs lie at
# nearly the same ratio.
_SERIES = (
    (
        SoftEnsemble(0, 0.98, 2, (0.56, 0.34, 0.1), (1, 1.05, 1.3), (0.002, 0.73, 0.268, 0, 0, 0), 0.8, 4),
        (0.03, 0.015, 0.007),
    ),
    (
        SoftEnsemble(0, 0.98, 1.8, (0.56, 0.34, 0.1), (1, 1.05, 1.3), (0, 0.55, 0.45, 0, 0, 0), 0.7, 4),
        (0.05, 0.075, 0.0995),
    ),
    (
        SoftEnsemble(0, 0.98, 1.25, (0.58, 0.32, 0.1), (1, 0.85, 1.2), (0, 0.05, 0.95, 0, 0, 0), 0.3, 9),
        (0.16, 0.11, 0.1),
    ),
    (
        SoftEnsemble(0, 0.98, 1.2, (0.56, 0.32, 0.12), (1, 0.8, 2), (0, 0, 0.6, 0.4, 0, 0), 0, 9),
        (0.22, 0.3, 0.37, 0.45, 0.55, 0.7, 0.85, 1.1),
    ),
    (SoftEnsemble(0, 0.98, 1.22, (0.678, 0.251, 0.071), (1, 0.65, 3.8), (0, 0, 0, 1, 0, 0), 0, 9), (0.303,)),
    (SoftEnsemble(0, 0.98, 1.07, (0.7, 0.25, 0.05), (1, 0.65, 8.3), (0, 0, 0, 0, 0.9, 0.1), 0, 9), (0.555,)),
)


def _design_series(start: SoftEnsemble, snrs: tuple[float, ...]) -> list[SoftEnsemble]:
    """Returns a design for each signal-to-noise ratio. Each search starts from the result of the last."""
    return [start := optimise(snr, start) for snr in snrs]


def design_all(on_progress: Callable[[float], None]) -> str:
    """Designs every series, and returns the text of common/ldpc/soft/ensembles.json."""
    designs: list[SoftEnsemble] = []
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for done, series in enumerate(pool.map(_design_series, *zip(*_SERIES[::-1], strict=True)), 1):
            designs += series
            on_progress(done / len(_SERIES))
    return _table(designs)


def _row(ensemble: SoftEnsemble) -> Row:
    return {name: np.round(value, 4).tolist() for name, value in vars(ensemble).items()}


def _table(designs: list[SoftEnsemble]) -> str:
    """Returns the designs as JSON, in order of capacity.

    The daemons interpolate between rows, and such a mixture of two designs can be worse than either. If so,
    the mixture gets a row of its own, with the efficiency at which it really decodes.
    """
    designs = sorted(designs, key=lambda each: each.capacity)
    rows = [_row(designs[0])]
    for low, high in pairwise(designs):
        capacity = math.sqrt(low.capacity * high.capacity)
        mixed = ensemble_for(capacity, [_row(low), _row(high)])
        channel, efficiency = channel_at(snr_with(capacity)), mixed.efficiency
        while (
            high.capacity > 1.05 * low.capacity
            and Evolution(replace(mixed, efficiency=efficiency + _ROOM), channel).iterations()
            >= _MOST_ITERATIONS
        ):
            efficiency -= _ROOM / 2
        rows += [_row(replace(mixed, efficiency=efficiency))] * (efficiency < mixed.efficiency) + [_row(high)]
    return "[\n" + ",\n".join(map(json.dumps, rows)) + "\n]\n"
