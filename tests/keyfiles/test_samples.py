"""Files of samples give the numbers that were saved, or a message with the cause."""

import numpy as np
import pytest

from keymend import Samples
from keymend.inputs.symbols import symbols_of
from keymend.keyfiles.base import KeyFileError
from keymend.keyfiles.reading import Reading
from keymend.keyfiles.samples import read_arrays, samples_in

REAL = np.random.default_rng(1).normal(size=600).round(4)
PAIRS = REAL.reshape(-1, 2)


def text(**options):
    return lambda file: np.savetxt(file, options.pop("array", PAIRS), **options)


def written(content):
    return lambda file: file.write(content.encode())


FORMS = {
    "npy": (lambda file: np.save(file, REAL), ()),
    "complex": (lambda file: np.save(file, REAL.view(complex).astype(">c16")), ()),
    "two columns": (lambda file: np.save(file, PAIRS), ()),
    "two rows": (lambda file: np.save(file, np.ascontiguousarray(PAIRS.T)), ()),
    "npz": (lambda file: np.savez_compressed(file, x=PAIRS[:, 0], p=PAIRS[:, 1]), ()),
    "a member": (lambda file: np.savez(file, sent=-REAL, seen=REAL, gain=2.5), ("seen",)),
    "one a line": (text(array=REAL), ()),
    "complex text": (text(array=REAL.view(complex)), ()),
    "a header": (text(delimiter=",", header="Run 3 of 4\nI,Q", comments=""), ()),
    "one row": (text(array=REAL[None], delimiter="\t"), ()),
    "with a clock": (text(array=np.c_[range(300), PAIRS], header="t re im"), ("re+im",)),
    "decimal commas": (written("".join(f"{a};{b}\r\n" for a, b in PAIRS).replace(".", ",")), ()),
    "Q first, and remarks": (written("Q,I,note\n" + "".join(f"{b},{a},ok\n" for a, b in PAIRS)), ()),
    "MATLAB": (written("".join(f"{a}{b:+}i\n" for a, b in PAIRS)), ()),
}


def read(tmp_path, write, columns=(), **flags):
    with (tmp_path / "file").open("wb") as file:
        write(file)
    return symbols_of(samples_in(read_arrays(tmp_path / "file"), Reading(columns=columns, **flags))[0])


@pytest.mark.parametrize("form", FORMS)
def test_each_form(tmp_path, form):
    assert read(tmp_path, *FORMS[form]) == symbols_of(Samples(REAL))


def test_skip_and_bits_count_symbols(tmp_path):
    assert read(tmp_path, *FORMS["complex"], skip=5, bits=100) == symbols_of(Samples(REAL[10:210]))


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (written("".join(f"{a}\n" for a in REAL).replace(".", ",")), "decimal commas"),
        (written("1,024\t7\n998\t-5\n" * 20), "thousands"),
        (written("0.5\n0.1.2\n" + "0.7\n-1\n" * 20), "not a plain number"),
        (written("measured\nn/a\n" + "0.7\n-1\n" * 20), "not a plain number"),
        (written("measured\nabout 0.3\n" + "0.7\n-1\n" * 20), "line 2"),
        (written("measured\n\uff10\uff0e\uff13\n" + "0.7\n-1\n" * 20), "not a plain number"),
        (written("0.7\n(0.5)\n" * 20), "not a plain number"),
        (written("NaN\n" + "0.7\n-1\n" * 20), "NaN"),
        (text(array=np.c_[np.arange(600) / 8, REAL]), "--column"),
        (text(header="alice bob"), "alice, bob"),
        (lambda file: file.write(REAL.tobytes()), "raw bytes"),
        (lambda file: np.save(file, REAL.reshape(20, 30)), "one dimension"),
        (lambda file: np.save(file, REAL.astype(object)), "save numbers"),
        (lambda file: (np.save(file, REAL), file.truncate(999)), "does not hold"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, write, cause):
    with pytest.raises(KeyFileError, match=cause):
        read(tmp_path, write)


def test_a_labs_quadratures(outside_data):
    samples, form = samples_in(read_arrays(outside_data / "lab-files" / "quadratures.npy"), Reading())
    assert (len(samples), form) == (2048, "1024 complex symbols")
