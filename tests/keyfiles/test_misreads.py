"""Files in which something else could pass for the key, or in which values could be lost or made up."""

import io

import h5py
import numpy as np
import openpyxl
import pytest

from keymend import Detections, Samples
from keymend.cli.flags import command
from keymend.inputs.keys import data_of
from keymend.keyfiles.base import KeyFileError
from tests.keyfiles.containers import table_rows, workbook
from tests.keyfiles.framings import saved
from tests.keyfiles.test_detections import job_of

RANDOM = np.random.default_rng(5)
BITS, BASES, OTHER_BASES, FLAGS = RANDOM.integers(0, 2, (4, 400))
REAL = RANDOM.normal(size=400).round(4)
BOTH_BASES = "--basis-column alice_basis --basis-column bob_basis"


def table(**columns):
    return "".join(",".join(map(str, row)) + "\n" for row in table_rows(columns))


@pytest.fixture
def read(tmp_path):
    def read(content, flags="", files=2):
        (path := tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return command(job_of).main(flags.split(), standalone_mode=False).reader.read([path] * files).data

    return read


@pytest.mark.parametrize("public", ["sifted", "ok", "x"])
@pytest.mark.parametrize(
    ("name", "outcomes"),
    [("tx_bit", BITS), ("outcome", BITS), ("outcome", BITS + 1), ("voltage", REAL), ("bit_error", BITS)],
)
def test_a_public_column_is_never_taken_for_the_bits(read, public, name, outcomes):
    with pytest.raises(KeyFileError, match="give --column"):
        read(table(basis=BASES, **{name: outcomes, public: FLAGS}), "--basis-column basis")


@pytest.mark.parametrize("public", ["sifted", "detected", "basis_match", "bit_error"])
def test_nor_is_one_that_stands_alone(read, public):
    with pytest.raises(KeyFileError, match="give --column"):
        read(table(basis=BASES, **{public: FLAGS}), "--basis-column basis")


@pytest.mark.parametrize(
    "columns",
    [
        {"sent_bit": BITS, "sifted": FLAGS},
        {"sifted": FLAGS, "measured_bit": BITS},
        {"n": range(400), "outcome": BITS, "remark": ["fine"] * 400},
    ],
)
def test_bits_that_have_one_reading_need_no_flag(read, columns):
    assert read(table(basis=BASES, **columns), "--basis-column basis")[1] == data_of(Detections(BITS, BASES))


@pytest.mark.parametrize("third", ["basis_match", "eve_basis"])
def test_a_third_column_hides_no_unsifted_bases(read, third):
    columns = {"alice_bit": BITS, "bob_bit": BITS, "alice_basis": BASES, "bob_basis": OTHER_BASES}
    with pytest.raises(KeyFileError, match=f"not sifted.*{BOTH_BASES}"):
        read(table(**columns, **{third: BASES == OTHER_BASES}), "--column alice_bit --column bob_bit", 1)


@pytest.mark.parametrize(("name", "bobs"), [("detected", BITS), ("seen", BITS & FLAGS), ("x", BITS | FLAGS)])
def test_pulses_with_no_click_are_not_taken_for_bits(read, name, bobs):
    content = table(alice_bit=BITS, alice_basis=BASES, bob_bit=bobs, bob_basis=OTHER_BASES, **{name: FLAGS})
    with pytest.raises(KeyFileError, match=f"column {name} seems to mark pulses with no click"):
        read(content, BOTH_BASES, 1)


@pytest.mark.parametrize("margin", [",,", ";;;;", "\t\t"])
def test_samples_beside_blank_columns_are_all_read(read, margin):
    content = "".join(f"{margin}{value:.4e}\n" for value in REAL)
    assert read(content, "--samples")[0] == data_of(Samples(REAL))


@pytest.mark.parametrize("settings", [BASES, 90 * BASES, np.pi / 2 * BASES])
def test_a_basis_is_not_taken_for_a_quadrature(read, settings):
    content = saved(np.savetxt, np.c_[settings, REAL], delimiter=",")
    with pytest.raises(KeyFileError, match="give --column"):
        read(content, "--samples")
    assert read(content, "--samples --column 2")[0] == data_of(Samples(REAL))


@pytest.mark.parametrize("unit", ["im", "i", "j"])
def test_imaginary_parts_are_not_dropped(read, unit):
    content = "".join(f"{a} {'+-'[int(b < 0)]} {abs(b)}{unit}\n" for a, b in REAL.reshape(-1, 2))
    with pytest.raises(KeyFileError, match="complex numbers have spaces"):
        read(content, "--samples")


def cut_off(file):
    file.create_dataset("key", (400,), "u1", chunks=(100,))[:200] = BITS[:200]


@pytest.mark.parametrize(
    "write_key",
    [
        cut_off,
        lambda file: file.create_dataset("key", (400,), "u1"),
        lambda file: file.update(key=h5py.ExternalLink("other.h5", "key")),
        lambda file: file.create_virtual_dataset("key", h5py.VirtualLayout((400,), "u1")),
    ],
    ids=["cut off", "never written", "a link", "virtual"],
)
def test_a_dataset_that_is_not_there_is_neither_filled_in_nor_replaced(read, write_key):
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        write_key(file)
        file["other"] = FLAGS
    with pytest.raises(KeyFileError, match="choose one with --column"):
        read(buffer.getvalue())
    with pytest.raises(KeyFileError, match="lies in another file, was never written"):
        read(buffer.getvalue(), "--column key")


def test_formulas_with_no_saved_values_are_not_passed_over(read):
    with pytest.raises(KeyFileError, match="line 2: a formula has no saved value"):
        read(workbook(Sheet=table_rows({"other": FLAGS, "key": ["=1-A2"] * 400})))


def test_hidden_rows_are_asked_about(read):
    book = openpyxl.Workbook()
    for row in table_rows({"bit": BITS}):
        book.active.append(row)
    book.active.row_dimensions[7].hidden = True
    with pytest.raises(KeyFileError, match="hidden rows"):
        read(saved(book.save))


@pytest.mark.parametrize(
    "outcomes", [BITS + 1, REAL, np.array([*"LR"])[BITS]], ids=["channels", "volts", "labels"]
)
@pytest.mark.parametrize("public", ["sifted", "ok"])
@pytest.mark.parametrize("form", ["csv", "compound"])
def test_a_public_column_is_not_taken_for_a_sifted_key_either(read, outcomes, public, form):
    columns = {"outcome": outcomes, public: FLAGS}
    compound = saved(np.save, np.rec.fromarrays([*columns.values()], names=[*columns]))
    with pytest.raises(KeyFileError, match=r"--column|--samples"):
        read(table(**columns) if form == "csv" else compound)


def test_a_key_beside_a_counter_needs_a_flag_only_if_its_name_is_public(read):
    with pytest.raises(KeyFileError, match="choose one with --column"):
        read(table(n=range(400), detected=FLAGS))
    for name in "sifted_key", "x":
        assert read(table(n=range(400), **{name: BITS}))[0].bits.unpack().tolist() == BITS.tolist()
