"""Measures the constants of common/ldpc/fit.json, by least squares over simulated frames.

Each frame has an exact number of errors, and starts with too few rows of parity checks. Its checks are split
in two, a few at a time, until it decodes, which shows how many rows it needs. It is then decoded with fewer
rows than that, to see how the decoder stalls. The shipped constants play no part.

A stalled frame's *lag* says how far behind the decoder is, judged by the checks that are still unsatisfied.
Its *shortfall* is the share of further rows that it needs. The *counting noise* is the relative standard
deviation of the number of errors in a frame. See common/ldpc/rate.py.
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
# A frame starts with this share of the rows that the ensemble was designed for, so that nearly every frame
# stalls first.
_START = 0.985
_STEP = 0.15  # Each step adds this share of the rows, in units of the counting noise.
_DEFICITS = 0.01, 0.02, 0.04, 0.06  # These shares of the needed rows are withheld, to make frames stall.
# These are the candidates for the pair of `Fit.shortfall_per_lag` and `Fit.shortfall_offset`.
_SHORTFALLS = [*product(np.arange(0.1, 2, 0.01), np.arange(0.01, 0.1, 0.001))]


class _Point(NamedTuple):
    """Holds one QBER and frame length, and simulates frames for them."""

    qber: float
    bits: int

    @property
    def design(self) -> float:
        """Returns the efficiency that the ensemble for these frames was designed to reach."""
        return design_efficiency(LEAN.family(self.qber, self.bits), self.qber)

    @property
    def shannon_rows(self) -> float:
        """Returns the rows that a frame would need at the Shannon limit. A row stands for 64 checks."""
        return self.bits * binary_entropy(self.qber) / LANES

    def code(self, rows: float) -> Code:
        return shared_code(fit(LEAN.family(self.qber, self.bits), self.bits // LANES, int(rows)))

    def rows_needed(self, errors: Words) -> float:
        """Returns the number of rows with which a frame with these errors first decodes, to half a step."""
        code = self.code(_START * self.design * self.shannon_rows)
        step = max(round(code.rows * _STEP * counting_noise(self.qber, self.bits)), 1)
        decoder = BitDecoder(code.edges, code.columns, self.qber)
        for rows in range(code.rows, code.edges.size + step, step):
            run = decoder.run(*code.checks(code.running_parities(errors, 0, rows)), patience=LEAN.patience)
            # A trapping set is a few wrong bits on which the decoder is stuck. It counts as decoded, since
            # the daemons correct those bits by power sums rather than by more rows.
            if run.converged or run.in_trapping_set:
                break
        return rows - step / 2

    def stalls(self, policy: Policy, frames: list[Words], rows: Floats) -> Iterator[tuple[float, float]]:
        """Yields the lag and the shortfall of frames that get too few rows, for each of `_DEFICITS`.

        `frames` holds each frame's errors, and `rows` what each needs. Both figures are medians over several
        frames, because the noise of single frames would flatten the fitted curve.
        """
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
    """Returns the constants that best fit simulated frames, of which there are `frames` for each point.

    A point is one length and one QBER. Points with less counting noise weigh more in the fit.
    """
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
