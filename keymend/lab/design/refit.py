"""Measures the constants of common/ldpc/fit.json, by least squares over simulated frames.

Each frame has an exact number of errors, and starts with too few rows. Its checks are split, a few at a
time, until it decodes. It is then given fewer, to see how it stalls. The present constants play no part.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np

from keymend.common.bits import Floats, Words, words_of
from keymend.common.entropy import binary_entropy
from keymend.common.ldpc.code import LANES, Code, shared_code
from keymend.common.ldpc.decoder import BitDecoder
from keymend.common.ldpc.ensembles import design_efficiency, fit
from keymend.common.ldpc.rate import LEAN, Fit, Policy, counting_noise

_QBERS = 0.005, 0.01, 0.02, 0.05, 0.08, 0.11
_FRAME_BITS = 1 << 15, 1 << 16, 1 << 17, 1 << 18
_START = 0.985  # of the design's rows, so that nearly every frame stalls first
_STEP = 0.15  # in counting noise
_DEFICITS = 0.01, 0.02, 0.04, 0.06  # shares of the rows withheld
_SHORTFALLS = [*product(np.arange(0.1, 2, 0.01), np.arange(0.01, 0.1, 0.001))]  # the candidates


class _Point(NamedTuple):
    qber: float
    bits: int

    @property
    def design(self) -> float:
        return design_efficiency(LEAN.family(self.qber, self.bits), self.qber)

    @property
    def shannon_rows(self) -> float:
        return self.bits * binary_entropy(self.qber) / LANES

    def code(self, rows: float) -> Code:
        return shared_code(fit(LEAN.family(self.qber, self.bits), self.bits // LANES, int(rows)))

    def rows_needed(self, errors: Words) -> float:
        code = self.code(_START * self.design * self.shannon_rows)
        step = max(round(code.rows * _STEP * counting_noise(self.qber, self.bits)), 1)
        decoder = BitDecoder(code.edges, code.columns, self.qber)
        for rows in range(code.rows, code.edges.size + step, step):
            run = decoder.run(*code.checks(code.running_parities(errors, 0, rows)), patience=LEAN.patience)
            if run.converged or run.in_trapping_set:  # which power sums finish
                break
        return rows - step / 2

    def stalls(self, policy: Policy, frames: list[Words], rows: Floats) -> Iterator[tuple[float, float]]:
        """The lag and the shortfall: medians, as one frame's noise would flatten the curve."""
        for index, deficit in enumerate(_DEFICITS):
            code, own, lags = (
                self.code(np.median(rows) * (1 - deficit)),
                slice(index, None, len(_DEFICITS)),
                [],
            )
            for errors in frames[own]:
                decoder = BitDecoder(code.edges, code.columns, self.qber)
                run = decoder.run(code.row_ends, code.syndrome(errors), patience=policy.patience)
                lags.append(policy.lag(*self, code.row_ends, run.unsatisfied_on_input))
            yield float(np.median(lags)), np.median(rows[own]) / code.rows - 1


def refit(frames: int, seed: int, on_progress: Callable[[float], None] = lambda _: None) -> Fit:
    """`frames` are simulated for each length and QBER. Points with less counting noise weigh more."""
    random, trials = np.random.default_rng(seed), {}
    points = [_Point(*each) for each in product(_QBERS, _FRAME_BITS)]
    for point in points:
        patterns = [words_of(random.permutation(point.bits) < point.qber * point.bits) for _ in range(frames)]
        trials[point] = patterns, np.array([*map(point.rows_needed, patterns)])
        on_progress(len(trials) / len(points))
    noises = np.array([counting_noise(*point) for point in points])
    scale = np.mean([rows.std(ddof=1) / rows.mean() for _, rows in trials.values()] / noises)
    losses = [np.median(rows) / point.shannon_rows - point.design for point, (_, rows) in trials.items()]
    need = [round(float(each), 3) for each in (scale, *np.polyfit(scale * noises, losses, 1, w=1 / noises))]
    candidates = [Fit(*need, *(round(float(each), 3) for each in pair)) for pair in _SHORTFALLS]
    policy = replace(LEAN, fit=candidates[0])
    stalls = [
        (*each, counting_noise(*point)) for point in points for each in point.stalls(policy, *trials[point])
    ]
    return min(
        candidates,
        key=lambda fit: sum(((fit.shortfall(lag) - found) / noise) ** 2 for lag, found, noise in stalls),
    )
