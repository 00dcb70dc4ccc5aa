"""The codes that the daemons build."""

import numpy as np
import pytest
import scipy.sparse

from keymend.common.entropy import binary_entropy, qber_with_entropy
from keymend.common.ldpc import classic
from keymend.common.ldpc.code import construct, shared_code
from keymend.common.ldpc.ensembles import families, fit
from keymend.lab.design.catalogue import goals
from keymend.lab.design.published import published
from keymend.lab.design.realise import realise
from keymend.lab.trials import run_trial
from tests.common.leakage.test_leakage import rank


def matrix_of(code):
    rows, columns = code.ones()
    return scipy.sparse.csr_matrix((np.ones(rows.size, np.int32), (rows, columns)))


@pytest.mark.parametrize("placement", ["sockets", "growth", "dealt"])
def test_a_code_has_its_degrees_and_no_four_cycles(placement):
    shape = fit("fast", 400, 180)
    matrix = matrix_of(construct(shape, placement))
    degrees, counts = np.unique(np.asarray(matrix.sum(axis=0)), return_counts=True)
    assert tuple(zip(degrees, counts // 64, strict=True)) == shape.columns_by_degree
    assert matrix.max() == 1 and np.ptp(np.asarray(matrix.sum(axis=1))) <= 3
    assert scipy.sparse.triu(matrix @ matrix.T, 1).max() == 1


def test_edge_growth_keeps_a_given_distribution_of_check_degrees():
    degrees = np.diff(realise(published()[0.6].ensemble, 1000, "growth").row_ends, prepend=0)
    assert [np.mean(abs(degrees - degree) <= 1) for degree in (10, 13, 18)] == pytest.approx(
        [0.19, 0.35, 0.45], abs=0.03
    )


def test_splitting_ends_in_single_bits():
    code = shared_code(fit("lean", 50, 11))
    assert sorted(code.cuts) == list(range(1, code.edges.size + 1))


@pytest.mark.parametrize("family", families())
def test_no_shipped_ensemble_is_broken(family):
    assert [member.qber for member in families()[family]] == [
        goal.qber for name, goal in goals() if name == family
    ]
    for member in families()[family]:
        code = shared_code(fit(family, 4096, round(4096 * member.rows_per_column)))
        margin = 1.04 + 8 / np.sqrt(member.qber * (1 << 18))
        assert run_trial(code, qber_with_entropy(binary_entropy(member.qber) / margin), 4).failed <= 1, (
            member.qber
        )


def test_no_code_of_the_papers_pool_is_broken():
    for shape in classic.pool(3125)[:-1]:
        assert run_trial(shared_code(shape), qber_with_entropy(shape.rows / 3125 / 1.35), 2).failed == 0


@pytest.mark.parametrize("rows", [3, 8, 20])
def test_every_prefix_of_the_punctured_columns_has_full_rank(rows):
    shape = fit("long", 40, rows)
    order, matrix = classic.hiding_columns(shape), matrix_of(shared_code(shape)).tocsc()
    columns = [
        sum(1 << int(row) for row in matrix[:, 64 * int(c) + lane].indices)
        for c in order
        for lane in range(64)
    ]
    assert rank(columns) == 64 * order.size > 0


def test_the_papers_formula_for_shortening():
    shape = next(shape for shape in classic.pool(3125) if shape.rows == 1250)
    rate = 1 - 1.1 * binary_entropy(0.065)
    shortened = np.ceil((0.6 - rate * (1 - 0.1)) * 200_000)
    assert classic.punctured_bits(shape, 180_000, (1 - rate) * 180_000) == 20_000 - shortened
