"""`keymend codes`, run as a user runs it."""

import json
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse
from ldpc import BpDecoder

from keymend.common.bits import lanes_of, words_of
from keymend.common.ldpc.decoder import BitDecoder
from keymend.common.ldpc.ensembles import mixture
from keymend.common.ldpc.rate import FIT, LEAN, Fit
from keymend.lab.design.catalogue import goals
from keymend.lab.design.density import EdgeEnsemble
from keymend.lab.design.realise import realise
from tests.processes.daemons import keymend

pytestmark = pytest.mark.processes


def test_pypi_ldpc_recovers_the_same_word_from_an_exported_matrix(tmp_path):
    arguments = "--rate", 0.6, "--bits", 8192
    assert keymend("codes", "export", *arguments, "--out", tmp_path / "h.alist").returncode == 0
    lines = [np.array(line.split(), int) for line in (tmp_path / "h.alist").read_text().splitlines()]
    (bits, checks), by_column, by_row = lines[0], np.array(lines[4:8196]), np.array(lines[8196:])
    matrix = np.zeros((checks + 1, bits + 1), np.uint8)
    matrix[by_column, np.arange(1, bits + 1)[:, None]] = 1
    assert all(
        np.array_equal(np.flatnonzero(matrix[row]), ones[ones > 0]) for row, ones in enumerate(by_row, 1)
    )

    code = realise(EdgeEnsemble.from_columns(mixture("lean", 1 - 0.6), 1 - 0.6), 128)
    assert (
        json.loads(keymend("codes", "build", *arguments, "--json").stdout)["fingerprint"]
        == code.fingerprint.hex()
    )
    errors = np.random.default_rng(1).random(bits) < 0.06
    syndrome = code.syndrome(words_of(errors))
    theirs = BpDecoder(
        scipy.sparse.csr_matrix(matrix[1:, 1:]), error_rate=0.06, max_iter=100, bp_method="product_sum"
    )
    ours = BitDecoder(code.edges, code.columns, 0.06).run(code.row_ends, syndrome).pattern
    assert np.array_equal(theirs.decode(lanes_of(syndrome)), errors) and np.array_equal(
        lanes_of(ours), errors
    )


def test_a_design_can_be_listed_analysed_and_built(tmp_path):
    (tmp_path / "mine.json").write_text(json.dumps({"columns": {"3": 1}}))
    mine = "--family", tmp_path / "mine.json", "--rate", 0.5, "--json"
    assert json.loads(keymend("codes", "threshold", *mine).stdout)["threshold"] == pytest.approx(
        0.084, abs=0.0003
    )
    tried = json.loads(
        keymend("codes", "build", *mine, "--construction", "peg", "--qber", "7%", "--frames", 5).stdout
    )
    assert (tried["edges"], tried["failed"]) == (3 << 16, 0)
    assert len(keymend("codes", "list").stdout.splitlines()) == 2 + len(goals())


def test_a_refit_lands_near_the_shipped_constants(tmp_path):
    run = keymend("codes", "fit", "--frames", 8, "--out", tmp_path / "fit.json", "--json")
    found = Fit(**json.loads((tmp_path / "fit.json").read_text()))
    assert json.loads(run.stdout) == vars(found)
    refitted, frame = replace(LEAN, fit=found), (0.02, 100_000)
    assert found.scatter(*frame) == pytest.approx(FIT.scatter(*frame), rel=0.3)
    assert refitted.need(*frame) == pytest.approx(LEAN.need(*frame), rel=0.009)
    assert found.shortfall(-0.02) == pytest.approx(FIT.shortfall(-0.02), abs=0.02)


def test_a_users_matrix_is_tried_and_exported(tmp_path):
    shifts = np.random.default_rng(2).integers(0, 101, (3, 6))
    (tmp_path / "h.qc").write_text("6 3 101\n" + "\n".join(" ".join(map(str, row)) for row in shifts))
    assert keymend("codes", "export", "--matrix", "h.qc", "--out", "h.alist", cwd=tmp_path).returncode == 0
    first, second = (
        json.loads(keymend("codes", "build", "--matrix", name, "--qber", qber, "--json", cwd=tmp_path).stdout)
        for name, qber in (("h.qc", "1%"), ("h.alist", "20%"))
    )
    assert (first["bits"], first["checks"], first["edges"], first["frames"]) == (606, 303, 1818, 100)
    assert first["fingerprint"] == second["fingerprint"] and (first["failed"], second["failed"]) == (0, 100)


def test_a_base_matrix_is_chosen_and_lifted_and_a_transposed_one_gets_a_warning(tmp_path):
    np.savez(tmp_path / "codes.npz", base=[[0, 2, -1], [3, 1, 1]], tall=np.ones((3, 2)))
    export = "codes", "export", "--matrix", "codes.npz", "--out", "h.alist"
    assert "base, tall" in keymend(*export, cwd=tmp_path).stderr
    assert "Warning: the matrix has more checks" in keymend(*export, "--name=tall", cwd=tmp_path).stderr
    assert keymend(*export, "--name=base", "--lifting=4", cwd=tmp_path).returncode == 0
    assert (tmp_path / "h.alist").read_text().startswith("12 8\n")
