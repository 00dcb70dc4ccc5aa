"""Files of samples give the numbers that were saved, or a message with the cause."""

import numpy as np
import pytest

from keymend import Samples
from keymend.inputs.keys import data_of
from keymend.inputs.numbers import TYPES
from keymend.keyfiles.base import KeyFileError, Reading
from keymend.keyfiles.samples import read_arrays, samples_in
from tests.keyfiles.containers import CONTAINERS
from tests.keyfiles.test_states import TAGS, as_type, lines

REAL = np.random.default_rng(1).normal(size=600).round(4)
PAIRS = REAL.reshape(-1, 2)


def text(**options):
    return lambda file: np.savetxt(file, options.pop("array", PAIRS), **options)


def written(content):
    return lambda file: file.write(content.encode() if isinstance(content, str) else content)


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
    "one column of them": (written("".join(f"{a}\n" for a in REAL).replace(".", ",")), ()),
    "a typographer's minus": (written("".join(f"{a}\n" for a in REAL).replace("-", "\u2212")), ()),
    "Q first, and remarks": (written("Q,I,note\n" + "".join(f"{b},{a},ok\n" for a, b in PAIRS)), ()),
    "MATLAB": (written("".join(f"{a}{b:+}i\n" for a, b in PAIRS)), ()),
    **{kind: (written(save({"I": REAL[::2], "Q": REAL[1::2]})), ()) for kind, save in CONTAINERS.items()},
    **{
        f"complex {kind}": (written(CONTAINERS[kind]({"y": REAL.view(complex)})), ())
        for kind in ("MATLAB 7", "MATLAB 7.3", "HDF5")
    },
}


def read(tmp_path, write, columns=(), **flags):
    with (tmp_path / "file").open("wb") as file:
        write(file)
    return data_of(samples_in(read_arrays(tmp_path / "file"), Reading(columns=columns, **flags))[0])


@pytest.mark.parametrize("form", FORMS)
def test_each_form(tmp_path, form):
    assert read(tmp_path, *FORMS[form]) == data_of(Samples(REAL))


def test_skip_and_bits_count_symbols(tmp_path):
    assert read(tmp_path, *FORMS["complex"], skip=5, bits=100) == data_of(Samples(REAL[10:210]))


@pytest.mark.parametrize(
    ("write", "cause"),
    [
        (written("".join(f"{a:.1f}\n" for a in 100 * REAL + 500).replace(".", ",")), "decimal commas"),
        (written("I\tQ\n" + "1,024\t7\n998\t-5\n" * 20), "thousands"),
        (written("I;Q\n" + "1.024;7\n998;-5\n" * 20), "thousands"),
        (written("I,Q\n" + "0.7,\n-1,\n" * 20), "line 2: a value is missing"),
        (written("0.5\n0.1.2\n" + "0.7\n-1\n" * 20), "line 2: '0.1.2' is no plain number"),
        (written("measured\nn/a\n" + "0.7\n-1\n" * 20), "no plain number"),
        (written("measured\nabout 0.3\n" + "0.7\n-1\n" * 20), "line 2"),
        (written("measured\n\uff10\uff0e\uff13\n" + "0.7\n-1\n" * 20), "no plain number"),
        (written("0.7\n(0.5)\n" * 20), "no plain number"),
        (written(lines(as_type("int14")[0] % 2**14, "{:04x}")), "--sample-type"),
        (written(lines(TAGS)), "time tags"),
        (written("NaN\n" + "0.7\n-1\n" * 20), "NaN"),
        (text(header="alice bob"), "alice, bob"),
        (lambda file: file.write(np.random.default_rng(2).bytes(999)), "--sample-type"),
        (lambda file: np.save(file, REAL.reshape(20, 30)), "one dimension"),
        (lambda file: np.save(file, REAL.astype(object)), "save numbers"),
        (lambda file: (np.save(file, REAL), file.truncate(999)), "truncated"),
    ],
)
def test_what_could_be_misread_is_refused(tmp_path, write, cause):
    with pytest.raises(KeyFileError, match=cause):
        read(tmp_path, write)


@pytest.mark.parametrize("name", TYPES)
@pytest.mark.parametrize("spelt", [bytes, lambda data: data.hex(" ").encode()], ids=["raw", "hex"])
def test_raw_samples_need_their_type(tmp_path, name, spelt):
    numbers, data = as_type(name)
    (path := tmp_path / "file").write_bytes(spelt(data))
    with pytest.raises(KeyFileError, match=f"--sample-type.* u?{name.removeprefix('u')}$"):
        read_arrays(path)
    assert read_arrays(path, name)[0].array.tolist() == numbers.tolist()


@pytest.mark.parametrize("form", ["{:03x}", "0x{:03X},", "{:012b}"])
def test_an_adcs_words(tmp_path, form):
    numbers = as_type("int12")[0]
    (path := tmp_path / "file").write_text(lines(numbers % 4096, form))
    assert read_arrays(path, "int12be")[0].array.tolist() == numbers.tolist()


def test_quadratures_with_offsets_of_their_own_keep_their_width(tmp_path):
    (900 * PAIRS + [5000, -9000]).astype("<i2").tofile(path := tmp_path / "file")
    with pytest.raises(KeyFileError, match=r"look like int16$"):
        read_arrays(path)


@pytest.mark.parametrize(
    ("write", "cause"),
    [(written(REAL.tobytes()[:-1]), "no whole number"), (text(), "text"), (FORMS["npy"][0], "not raw")],
)
def test_a_type_is_not_forced_on_what_does_not_fit_it(tmp_path, write, cause):
    with (tmp_path / "file").open("wb") as file:
        write(file)
    with pytest.raises(KeyFileError, match=cause):
        read_arrays(tmp_path / "file", "float64")


@pytest.mark.parametrize("width", [8, 12, 16])
@pytest.mark.parametrize("offset", [0, 1.5])
def test_signed_words_that_were_saved_as_unsigned_are_refused(width, offset):
    signed = np.round(2 ** (width - 4) * (REAL + offset)).astype(int)
    with pytest.raises(ValueError, match=f"signed words of {width} bits.*subtract {2**width} "):
        Samples(signed % 2**width)
    assert data_of(Samples(signed + 2 ** (width - 1))) == data_of(Samples(signed))


@pytest.mark.parametrize(
    ("end", "kind", "symbols"),
    [
        (".npy", None, 2048),
        ("_f32.bin", "float32", 1024),
        ("_i8.bin", "int8", 1024),
        ("_hex.txt", "int16be", 8192),
    ],
)
def test_a_labs_quadratures(outside_data, end, kind, symbols):
    arrays = read_arrays(outside_data / "lab-files" / f"quadratures{end}", kind)
    assert len(samples_in(arrays, Reading())[0]) == symbols
