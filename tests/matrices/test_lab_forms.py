"""Matrices as labs and public projects keep them: in tables, containers and lists."""

import json

import numpy as np
import pytest
import scipy.io
import scipy.sparse

from keymend import Decoder
from tests.keyfiles.containers import CONTAINERS, matlab, matlab_7_3, workbook
from tests.keyfiles.framings import saved
from tests.matrices.test_formats import DENSE, SHIFTS, SIZE, dense, with_line

SPARSE = scipy.sparse.csc_array(DENSE)
LISTS = [np.flatnonzero(row) for row in DENSE]


def rows(delimiter=",", cell=str, matrix=DENSE, end="\n"):
    return end.join(delimiter.join(map(cell, row)) for row in matrix)


def lists(header, first):
    return header + "\n" + rows(" ", matrix=[each + first for each in LISTS])


FORMS = {
    "savetxt": saved(np.savetxt, DENSE),
    "joined": rows(""),
    "JSON": json.dumps(DENSE.tolist()),
    "JSON with names": json.dumps({"n": 20, "H": DENSE.tolist()}),
    "numpy's print": repr(DENSE),
    "MATLAB's brackets": "H = [" + rows(" ", end=";\n") + "];",
    "semicolons and quotes": rows(";", '"{}"'.format, end="\r\n").encode("utf-8-sig"),
    "decimal commas": rows(";", "{},0".format),
    "tabs in UTF-16": rows("\t").encode("utf-16"),
    "a title": "Parity checks of run 7\n\n" + rows(),
    "a header": ",".join(f"bit{n}" for n in range(20)) + "\n" + rows(),
    "pandas": "," + rows(matrix=[range(20), *np.c_[range(10), DENSE]]),
    "true and false": rows(cell=lambda bit: str(bool(bit)).upper()),
    **{kind: CONTAINERS[kind]({"H": DENSE}) for kind in ("MATLAB 4", "MATLAB 7.3", "a struct", "a group")},
    "H beside G": saved(np.savez, G=DENSE.T, H=DENSE),
    "sparse MATLAB": matlab({"checks": SPARSE}),
    "sparse MATLAB 7.3": matlab_7_3({"checks": SPARSE}),
    "Excel": workbook(Sheet=DENSE.tolist()),
    "MatrixMarket": saved(scipy.io.mmwrite, SPARSE, field="pattern"),
    "dense MatrixMarket": saved(scipy.io.mmwrite, DENSE),
    "cscmat": "# sizes\n10 20 30\n\n" + rows(" ", matrix=[SPARSE.indptr, SPARSE.indices, SPARSE.data]),
    "lists from 0": lists("10 20", 0),
    "lists from 1": lists("20 10", 1),
    "PEG": lists("20\n10\n3", 1),
}


@pytest.mark.parametrize("form", FORMS)
def test_each_form(read, form):
    assert np.array_equal(dense(read(FORMS[form])), DENSE)


@pytest.mark.parametrize("line", [1, 2, 10])
@pytest.mark.parametrize("cell", ["#N/A", "#DIV/0!", "NaN", "", "0.5", "2", "x"])
@pytest.mark.parametrize("column", [0, 7])
def test_a_bad_cell_is_refused_with_its_line(read, line, cell, column):
    cells = [*map(str, DENSE[line - 1])]
    cells[column] = cell
    with pytest.raises(ValueError, match=f"line {line}:"):
        read(with_line(rows(), line, ",".join(cells)))


def test_a_named_column_with_no_values_is_not_dropped(read):
    with pytest.raises(ValueError, match="line 2: a value is missing"):
        read(
            FORMS["a header"].replace("\n", ",last\n", 1).replace("0\n", "0,\n").replace("1\n", "1,\n") + ","
        )


def test_a_choice_is_made_by_name(tmp_path):
    (path := tmp_path / "codes").write_bytes(matlab({"long": DENSE, "short": DENSE[:5]}))
    assert Decoder(path, name="short").shape == (5, 20)
    for name in None, "other":
        with pytest.raises(ValueError, match="--name, from: long, short"):
            Decoder(path, name=name)


@pytest.mark.parametrize("content", [rows(" ", matrix=SHIFTS).encode(), matlab({"base": SHIFTS})], ids=[0, 1])
def test_a_base_matrix_needs_its_lifting_size(tmp_path, content):
    (path := tmp_path / "base").write_bytes(content)
    with pytest.raises(ValueError, match="lifting"):
        Decoder(path)
    assert np.array_equal(dense(Decoder(path, lifting=SIZE)), DENSE)


@pytest.mark.parametrize("labelled", [np.r_[[range(4)], SHIFTS], np.c_[range(4), np.r_[SHIFTS, SHIFTS]]])
def test_pandas_labels_are_not_taken_for_shifts(tmp_path, labelled):
    (tmp_path / "base.csv").write_text(rows(matrix=labelled))
    with pytest.raises(ValueError, match="pandas' labels"):
        Decoder(tmp_path / "base.csv", lifting=SIZE)


def test_more_checks_than_bits_get_a_warning():
    with pytest.warns(UserWarning, match="more checks"):
        Decoder(DENSE.T)


def test_a_large_sparse_matrix_stays_sparse(read):
    sparse = scipy.sparse.eye_array(40_000, 90_000, k=7).tocsc()
    assert read(matlab({"H": sparse})).shape == sparse.shape


def test_a_labs_matrices(outside_data):
    folder = outside_data / "lab-files"
    ends = "_savetxt.txt _joined.txt _list.json .mat .mtx _and_g.npz .cscmat _rows.txt _peg.txt"
    for end in ends.split():
        assert rows("", matrix=dense(Decoder(folder / f"h{end}")), end=" ") == "1101100 1011010 0111001"
    assert Decoder(folder / "h_base_z4.txt", lifting=4).shape == (12, 24)
    for name, cause in ("h_error_cell.csv", "line 1:"), ("h_dvb_table.txt", "parity addresses"):
        with pytest.raises(ValueError, match=cause):
            Decoder(folder / name)
