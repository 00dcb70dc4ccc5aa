"""Measures the constants of common/ldpc/fit.py, by least squares over simulated frames.

Each frame has an exact number of errors and starts with too few rows. Its checks are split, a few
at a time, until it decodes. It is then given fewer, to see how it stalls. Where it starts
depends on the present constants, so after a large change to the ensembles, fit twice.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from itertools import product

import numpy as np
from numpy.typing import ArrayLike

from keymend.common.bits import Words, words_of
from keymend.common.entropy import binary_entropy
from keymend.common.ldpc.code import LANES, Code, shared_code
from keymend.common.ldpc.decoder import Decoder
from keymend.common.ldpc.ensembles import design_efficiency, fit
from keymend.common.ldpc.fit import FIT, Fit
from keymend.common.ldpc.policy import LEAN, scatter

_QBERS = 0.01, 0.02, 0.05, 0.08
_FRAME_BITS = 1 << 15, 1 << 16, 1 << 17, 1 << 18
_START_SCATTERS = 2.5  # below the expected need, so that nearly every frame stalls first
_STEP_SCATTERS = 0.3
# Shares of the rows withheld. Further off, the lag levels out, and Bob goes by an estimate of the QBER.
_DEFICITS = 0.01, 0.02, 0.04, 0.06
# A decoder this far ahead stalled near the end, where it says little about the rate.
_LATE_LAG = -0.1


def refit(frames: int, seed: int, on_progress: Callable[[float], None] = lambda _: None) -> Fit:
    """`frames` are simulated for each length and QBER."""
    random, points = np.random.default_rng(seed), list(product(_QBERS, _FRAME_BITS))
    spreads, losses, signs, shortfalls = [], [], [], []
    for done, (qber, bits) in enumerate(points, 1):
        patterns = [words_of(random.permutation(bits) < qber * bits) for _ in range(frames)]
        rows = np.array([_rows_needed(qber, errors) for errors in patterns])
        spreads.append(rows.std(ddof=1) / rows.mean())
        design = design_efficiency(LEAN.suited_to(qber, bits).family, qber)
        losses.append(np.median(rows) * LANES / (bits * binary_entropy(qber)) - design)
        for index, deficit in enumerate(_DEFICITS):
            code = _code(qber, bits, deficit)
            stalls = [_stall_signs(qber, code, errors) for errors in patterns[index :: len(_DEFICITS)]]
            # Medians, since one frame's lag is noisy enough to flatten the line.
            lag, bearable_qber = np.median(stalls, axis=0)
            if lag > _LATE_LAG:
                signs.append((lag, bearable_qber, 1))
                shortfalls.append(np.median(rows[index :: len(_DEFICITS)]) / code.rows - 1)
        on_progress(done / len(points))
    unscaled = np.array([replace(FIT, scatter_scale=1).scatter(qber * bits) for qber, bits in points])
    scale = float(np.mean(spreads / unscaled))
    constants = (
        scale,
        *_least_squares([(scale * each, 1) for each in unscaled], losses),
        *_least_squares(signs, shortfalls),
    )
    return Fit(*(round(constant, 3) for constant in constants))


def _least_squares(terms: ArrayLike, values: ArrayLike) -> list[float]:
    return [float(each) for each in np.linalg.lstsq(np.array(terms), np.array(values))[0]]


def _code(qber: float, bits: int, deficit: float) -> Code:
    rows = int(LEAN.rows_needed(qber, bits) * (1 - deficit))
    return shared_code(fit(LEAN.suited_to(qber, bits).family, bits // LANES, rows))


def _stall_signs(qber: float, code: Code, errors: Words) -> tuple[float, float]:
    decoder = Decoder(code.edges, code.columns, qber)
    result = decoder.run(code.row_ends, code.syndrome(errors), patience=LEAN.patience)
    return LEAN.stall_signs(qber, LANES * errors.size, code.row_ends, result.unsatisfied_on_input)


def _rows_needed(qber: float, errors: Words) -> float:
    spread = scatter(qber, LANES * errors.size)
    code = _code(qber, LANES * errors.size, _START_SCATTERS * spread)
    step = max(round(code.rows * _STEP_SCATTERS * spread), 1)
    decoder = Decoder(code.edges, code.columns, qber)
    for rows in range(code.rows, code.edges.size + step, step):
        result = decoder.run(*code.checks(code.running_parities(errors, 0, rows)), patience=LEAN.patience)
        if result.converged or result.in_trapping_set:  # power sums finish a trapped frame
            break
    return rows - step / 2
