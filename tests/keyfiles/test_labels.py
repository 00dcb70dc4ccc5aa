"""The labels of Bob's bits, as people save them."""

import numpy as np
import pytest

from keymend.keyfiles.base import KeyFileError
from keymend.keyfiles.labels import read_labels
from tests.keyfiles.framings import digits, packed, saved

LABELS = np.random.default_rng(1).integers(0, 2, 1001, np.uint8)
NAMES = np.array(["X", "Z"])[LABELS]
TABLE = "".join(f"{bit};{name}\r\n" for bit, name in zip(LABELS[::-1], NAMES, strict=True))


@pytest.fixture
def read(tmp_path):
    def read(content, column=None):
        (tmp_path / "labels").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_labels(tmp_path / "labels", LABELS.size, column)

    return read


@pytest.mark.parametrize(
    ("content", "column"),
    [
        (digits(LABELS), None),
        ("".join(NAMES).encode("utf-16"), None),
        ("# run 1\nbasis\n" + "\n".join(NAMES), None),
        (str(np.array([9, 10.5])[LABELS].tolist()), None),
        (saved(np.savetxt, LABELS), None),
        (saved(np.save, NAMES), None),
        (LABELS.tobytes(), None),
        (packed(LABELS), None),
        ("Run 3\nbit;Basis\n" + TABLE, "basis"),
        ("# bit;basis\n" + TABLE, "basis"),
        (TABLE, "2"),
    ],
    ids=range(11),
)
def test_forms(read, content, column):
    assert np.array_equal(read(content, column), LABELS)


@pytest.mark.parametrize(
    ("content", "column", "cause"),
    [
        (digits(LABELS[1:]), None, "1000 labels for 1001 bits"),
        ("\n".join(["0", *digits(LABELS)]), None, "1002 labels"),
        ("\n".join(map(str, range(1001))), None, "at most 16"),
        ("bit;basis\n" + TABLE, "detector", "no column"),
        (TABLE.replace("X", "", 1), "2", "a value is missing"),
        (packed(LABELS), "2", "--classes"),
    ],
    ids=range(6),
)
def test_what_does_not_fit_is_refused(read, content, column, cause):
    with pytest.raises(KeyFileError, match=cause):
        read(content, column)
