"""Density evolution against Shannon's limit, and the plans and codes that are drawn from it."""

from itertools import accumulate, product

import numpy as np
import pytest

from keymend.alice.methods.tree import FAST_TREE, LEAN_TREE
from keymend.common.entropy import binary_entropy
from keymend.common.ldpc.tree.code import LeafShape
from keymend.common.ldpc.tree.design import FIT, design_for
from keymend.common.ldpc.tree.evolution import Noise, evolve
from keymend.common.ldpc.tree.frame import UNITS, Kind, TreeFrame
from keymend.lab.design.refit_tree import refit_tree
from tests.common.ldpc.test_derivations import connect, lifted
from tests.common.wire.test_protocol_vectors import LEAF, Generator


@pytest.mark.parametrize("qber", [0.003, 0.01, 0.02, 0.05, 0.11])
@pytest.mark.parametrize("level", [255, 240])
def test_the_polar_steps_lose_next_to_nothing(qber, level):
    entropy = evolve(Noise(qber, level)).nodes.entropy[UNITS:].mean()
    assert entropy == pytest.approx(binary_entropy(qber) * level / 255, rel=0.002)


@pytest.mark.parametrize("policy", [LEAN_TREE, FAST_TREE], ids=["ldpc", "ldpc-fast"])
@pytest.mark.parametrize("words", [256, 16 * 256, 77 * 256, 1 << 16, 1 << 18])
def test_every_plan_is_one_that_bob_takes_and_is_above_the_limit(words, policy):
    for qber in np.geomspace(0.0002, 0.5, 12):
        frame = TreeFrame(np.zeros(words, np.uint64), 1)
        patches = design_for(Noise(qber), words, 1, policy.prices).leaves(0, UNITS)
        told = sum(frame.apply(patch).size for patch in patches)
        assert frame.opened == UNITS
        assert binary_entropy(qber) <= told / words <= 1.1 * binary_entropy(qber) + 40 / words**0.75


@pytest.mark.parametrize("columns", [32, 48, 112, 1024, 1 << 14])
def test_a_leaf_may_be_given_any_number_of_rows(columns):
    design = design_for(Noise(0.02), 16 * columns, 1, LEAN_TREE.prices)
    for rows, node in product(
        {*np.geomspace(3, columns, 60).astype(int).tolist(), *range(columns - 29, columns)}, range(16, 32)
    ):
        patch = design.patch(node, rows)
        assert patch.kind == Kind.CORE or (
            patch.shape.fits() and patch.shape.outer + patch.shape.core_rows == rows
        )


def _dealt(degrees, rows, random):
    ring, deck = min(rows, degrees.count(2)), []
    for column, degree in enumerate(degrees):
        mine = [column * rows // ring, (column * rows // ring + 1) % rows] if column < ring else []
        while len(mine) < degree:
            if free := [at for at, row in enumerate(deck) if row not in mine]:
                mine.append(deck.pop(free[-1]))
            else:
                deck[:0] = random.permutation(rows)
        yield mine


def _apportioned(total, weights):
    return np.diff([0, *(total * each // sum(weights) for each in accumulate(weights))]).tolist()


@pytest.mark.parametrize(
    "shape", [LEAF, LeafShape(90, 90, 7, 3, 20, 4, 5, 7, 0, 0), LeafShape(50, 50, 3, 9, 0, 3, 0, 3, 0, 0)]
)
def test_a_code_is_built_as_the_protocol_says(shape):
    degrees = sorted([2] * shape.twos + [shape.mid_degree] * shape.mids + [shape.high_degree] * shape.highs)
    degrees, random = sorted(degrees + [3] * (shape.core - len(degrees))), Generator(1)
    rows = lifted(list(_dealt(degrees, shape.core_rows, random)), shape.core_rows, random, 32)
    if outer := shape.columns - shape.core:
        pulls = [8 * sum(word in dict(row) for row in rows) - shape.lean for word in range(shape.core)]
        random, edges = Generator(shape.outer_edges), shape.outer_edges
        words_of = connect(sorted(_apportioned(edges, [1] * outer)), _apportioned(edges, pulls), random)
        rows[:0] = [
            [*((word, random.below(64)) for word in words), (shape.core + row, 0)]
            for row, words in enumerate(words_of)
        ]
    code = shape.build()
    assert code.edges.tolist() == [64 * word + shift for row in rows for word, shift in row]
    assert code.row_ends.tolist() == list(accumulate(map(len, rows))) and shape.edges == code.edges.size


def test_the_fitter_gives_a_constant_for_each_term():
    fit = refit_tree(2, 1)
    assert [len(each) for each in fit] == [len(each) for each in FIT] and np.isfinite(
        np.concatenate(fit)
    ).all()
