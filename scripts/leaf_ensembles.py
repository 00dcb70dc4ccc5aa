"""Improves the ensembles of the tree's leaves on the real decoder, and rewrites ensembles.json.

It is an evolution strategy: each generation tries some random changes on the same simulated leaves, and moves
towards those that cost least. Run `python scripts/leaf_ensembles.py`, and then `keymend codes fit --tree`.
"""

import json
import math
from concurrent.futures import ProcessPoolExecutor
from itertools import islice

import numpy as np

from keymend.common.bits import Floats
from keymend.common.ldpc.code import LANES
from keymend.common.ldpc.tree.ensembles import FILE, Ensemble, ensembles
from keymend.lab.design.leaf_trial import Draw, LeafTrial, random_leaves

GENERATIONS, CANDIDATES, LEAVES = 70, 12, 6
UPDATE_BITS, STALL_BITS = 0.005, 700
LOWEST, HIGHEST = (
    Ensemble(0, 0, 0, 3.6, 0, 4, 0, 0, 0, -1, -1),
    Ensemble(1, 2, 0.6, 12, 0.4, 26, 0.93, 7.5, 15, 1, 1),
)


def cost(leaf: LeafTrial, draw: Draw, ensemble: Ensemble) -> float:
    """Returns the bits that the draw needs, and the price of its work and any stall at the usual margin."""
    leaf.ensemble_for = lambda _: ensemble
    need = leaf.need(draw)
    found, updates = leaf.decode(draw, (need + 1.6 * leaf.deviation) / LANES + 1)
    return need + UPDATE_BITS * updates * leaf.columns + STALL_BITS * (not found)


def is_near(leaf: LeafTrial, told: float) -> bool:
    """Says whether about this share of the leaf would be told."""
    its = leaf.entropy + 0.06 * leaf.entropy**0.8 * (1 - leaf.entropy)
    return abs(math.log(its / (1 - its) * (1 - told) / told)) < 0.3


def improve(start: Ensemble) -> Ensemble:
    random, outer = np.random.default_rng(1), start.core_rate > 0
    columns = (512, 1600) if 0.02 < start.told < 0.9 else (700, 3000)
    # Tilted leaves are rare, so they are favoured, or their constants would be left to chance.
    near = (leaf for leaf in random_leaves(random, columns) if is_near(leaf, start.told))
    leaves = list(islice((leaf for leaf in near if random.random() < 0.4 + abs(leaf.tilt)), 60))
    low_rate, high_rate = (
        (0, 0, 0.025, 0.05 * start.outer_degree, 2),
        (0.025, 0.15 * start.high_degree, 0, 0, 0),
    )
    steps = np.array([0, 0.1, 0.04, 0.8, *(low_rate if outer else high_rate), 0.12, 0.05 if outer else 0.2])
    ranks = np.maximum(math.log(CANDIDATES / 2 + 0.5) - np.log(1 + np.arange(CANDIDATES)), 0)
    path: list[Floats] = [np.array(start)]
    for _ in range(GENERATIONS):
        changes = random.normal(size=(CANDIDATES // 2, steps.size)) * steps
        tried = np.clip(path[-1] + np.vstack([changes, -changes]), LOWEST, HIGHEST)
        draws = [(leaves[at], leaves[at].draw()) for at in random.integers(len(leaves), size=LEAVES)]
        costs = [sum(cost(*each, Ensemble(*values)) for each in draws) for values in tried.tolist()]
        path.append((path[-1] + np.average(tried[np.argsort(costs)], 0, ranks)) / 2)
    return Ensemble(*np.mean(path[GENERATIONS // 2 :], 0).round(3).tolist())


if __name__ == "__main__":
    with ProcessPoolExecutor() as pool:
        rows = ",\n".join(json.dumps(each._asdict()) for each in pool.map(improve, ensembles()))
    FILE.write_text(f"[\n{rows}\n]\n")
