"""One matrix in every format, and damaged files."""

import json

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

from keymend import Decoder
from keymend.matrices.alist import alist_lines
from keymend.matrices.reading import matrix_of
from tests.keyfiles.framings import saved

SHIFTS, SIZE = np.array([[0, 2, -1, 4], [3, -1, 1, 5]]), 5
DENSE = np.block(
    [[np.roll(np.eye(SIZE, dtype=int), shift, axis=1) * (shift >= 0) for shift in row] for row in SHIFTS]
)


def alist(matrix, padded):
    sides = [[np.flatnonzero(line) + 1 for line in each] for each in (matrix.T, matrix)]
    degrees = [[*map(len, side)] for side in sides]
    lists = [[*line, *[0] * (max(map(len, side)) - len(line)) * padded] for side in sides for line in side]
    return "".join(
        " ".join(map(str, line)) + "\n" for line in (matrix.shape[::-1], map(max, degrees), *degrees, *lists)
    )


def columns_json(matrix, **fields):
    sparse = scipy.sparse.csc_matrix(matrix)
    shape = {"n_rows": len(matrix), "n_columns": matrix.shape[1], "n_stored_entries": sparse.nnz}
    lists = {
        "colptr": sparse.indptr.tolist(),
        "rowval": sparse.indices.tolist(),
        "nzval": sparse.data.tolist(),
    }
    return json.dumps(shape | lists | fields, indent=0)


QC = "4 2 5\n\n0 2 -1 4\n3 -1 1 5\n"
PADDED = alist(DENSE, True)
QC_JSON = columns_json(
    np.where(SHIFTS == 0, SIZE, np.maximum(SHIFTS, 0)),
    format="COMPRESSED_SPARSE_COLUMN",
    qc_expansion_factor=SIZE,
)
FILES = {
    "padded alist": PADDED,
    "bare alist": "# sizes\n" + alist(DENSE, False).replace("\n", " \r\n"),
    "alist, rows first": alist(DENSE.T, True),
    "alist in UTF-16": PADDED.encode("utf-16"),
    "qc": QC,
    "qc with a pattern": QC + "\n1 1 1 0",
    "json of ones": columns_json(DENSE, format="BINCSCJSON"),
    "json of shifts": QC_JSON,
    "npy": saved(np.save, DENSE),
    "rows": saved(np.savetxt, DENSE, fmt="%d"),
    **{
        form: saved(scipy.sparse.save_npz, scipy.sparse.coo_array(DENSE).asformat(form))
        for form in ("csr", "csc", "coo")
    },
}


def dense(decoder):
    return decoder.syndrome(np.eye(decoder.shape[1])).T


@pytest.mark.parametrize("form", FILES)
def test_files(read, form):
    assert np.array_equal(dense(read(FILES[form])), DENSE)


def test_arrays():
    with_stored_zero = scipy.sparse.csr_matrix(DENSE | np.eye(10, 20, 1, int))
    with_stored_zero.data[:] = DENSE[with_stored_zero.nonzero()]
    for matrix in DENSE.tolist(), DENSE.astype(bool), scipy.sparse.lil_array(DENSE), with_stored_zero:
        assert np.array_equal(dense(Decoder(matrix)), DENSE)
    for matrix in (
        2 * DENSE,
        DENSE[0],
        0 * DENSE,
        [[1], [1, 0]],
        None,
        scipy.sparse.coo_array(([1, 1], ([0, 0], [0, 0]))),
    ):
        with pytest.raises(ValueError, match=r"matrix|row 0, column 0"):
            Decoder(matrix)


@given(st.integers(1, 6), st.integers(0, 9), st.booleans(), st.integers(0, 999))
def test_alist_keeps_empty_rows_and_columns(read, checks, more, padded, seed):
    matrix = (np.random.default_rng(seed).random((checks, checks + more)) < 0.3).astype(int)
    matrix[-1, 0] = 1
    assert np.array_equal(dense(read(alist(matrix, padded))), matrix)
    assert b"".join(alist_lines(matrix_of(matrix))).decode() == alist(matrix, True)


def with_line(text, number, line):
    lines = text.splitlines()
    return "\n".join([*lines[: number - 1], line, *lines[number:]])


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (with_line(PADDED, 6, "2 x"), "line 6: 'x' is not a whole number"),
        (with_line(PADDED, 6, "2 11"), "line 6: the indices of column 2 must be from 1 to 10"),
        (with_line(PADDED, 6, "2 2"), "line 6: column 2 has an index twice"),
        (with_line(PADDED, 6, "2 0"), "line 6: expected 2 numbers for column 2, and found 1"),
        (with_line(PADDED, 6, "2 10"), "line 6 and line 33 disagree"),
        (
            with_line(PADDED, 3, "2 2"),
            "line 3: the degrees of the columns",
        ),
        (PADDED[:-20], "line 32: the file ends early"),
        (PADDED + "1 2\n", "line 35: more follows"),
        (with_line(QC, 4, "3 -1 1"), "line 4: expected 4 numbers, and found 3"),
        (with_line(QC, 3, "0 2 -2 4"), "line 3: -2 is neither"),
        (with_line(QC, 1, "4 3 5"), "line 4: the file ends after 2 of 3 rows"),
        (with_line(QC, 1, "4 2 99999999"), "2^24"),
        (QC + "3 -1 1 2", "line 5: more follows"),
        (QC_JSON[:50], "line 4: it is not valid JSON"),
        (QC_JSON.replace('"n_rows": 2', '"n_rows": 1'), "lies outside its 1 rows"),
        (QC_JSON.replace("qc_exp", "exp"), "qc_expansion_factor must be there"),
        (FILES["csr"][:-30], "damaged"),
        ("", "empty"),
    ],
    ids=range(18),
)
def test_a_damaged_file_gets_its_line_and_cause(read, content, cause):
    with pytest.raises(ValueError, match="matrix: ") as raised:
        read(content)
    assert cause in str(raised.value)


@given(
    st.sampled_from(sorted(FILES)), st.integers(0, 9999), st.integers(0, 3), st.text("0129- \n,x", max_size=3)
)
def test_no_damage_crashes_a_reader(read, form, at, cut, put):
    content = FILES[form].encode() if isinstance(FILES[form], str) else FILES[form]
    at %= len(content)
    try:
        decoder = read(content[:at] + put.encode() + content[at + cut :])
    except ValueError as error:
        assert "matrix: " in str(error)
    else:
        assert "alist" not in form or "16" in form or np.array_equal(dense(decoder), DENSE)
