"""Measures the constants of common/ldpc/tree/fit.json, by least squares over simulated leaves."""

import math
from collections.abc import Callable
from itertools import islice

import numpy as np

from keymend.common.bits import Floats
from keymend.common.ldpc.code import LANES
from keymend.common.ldpc.tree.design import FITTED_COLUMNS, LeafFit
from keymend.common.ldpc.tree.evolution import Knowledge
from keymend.lab.design.leaf_trial import random_leaves

_LEAVES_A_FRAME, _DRAWS = 30, 2
_MARGIN = 2.5  # The work is measured with so many of a leaf's deviations, and one row, above its need.


def refit_tree(frames: int, seed: int, on_progress: Callable[[float], None] = lambda _: None) -> LeafFit:
    """Returns the constants that best fit the leaves of about so many frames, of any length and QBER."""
    leaves = list(
        islice(random_leaves(np.random.default_rng(seed), FITTED_COLUMNS), frames * _LEAVES_A_FRAME)
    )
    needs, gaps, work = [], [], []
    for leaf in leaves:
        draws = [leaf.draw() for _ in range(_DRAWS)]
        needs.append([leaf.need(draw) for draw in draws])
        # The gap is taken from each draw's own surprise, which removes most of the noise from it.
        gaps.append(np.mean(needs[-1]) - np.mean([draw.surprise for draw in draws]))
        work.append(
            leaf.decode(draws[0], (draws[0].surprise + gaps[-1] + _MARGIN * leaf.deviation) / LANES + 1)[1]
        )
        on_progress(len(work) / len(leaves))
    bits, nodes = (
        np.array([leaf.bits for leaf in leaves], float),
        Knowledge.of(np.array([leaf.density for leaf in leaves])),
    )
    terms, weights = LeafFit.terms(bits, nodes), 1 / np.array([leaf.deviation + 20 for leaf in leaves])
    gap = _least_squares(terms[0], np.array(gaps), weights)
    misses = np.abs(np.array(needs).T - bits * nodes.entropy - terms[0] @ gap).mean(0)
    scatter = _least_squares(terms[1], misses * math.sqrt(math.pi / 2), weights)
    return LeafFit(gap, scatter, _least_squares(terms[2], np.log(work), np.ones(len(work))))


def _least_squares(terms: Floats, values: Floats, weights: Floats) -> list[float]:
    return [float(f"{each:.4g}") for each in np.linalg.lstsq(terms * weights[:, None], values * weights)[0]]
