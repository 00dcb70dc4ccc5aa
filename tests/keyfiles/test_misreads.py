"""Files in which something else could pass for the key, or in which values could be lost or made up."""

import base64
import io

import h5py
import numpy as np
import openpyxl
import pytest

from keymend import Detections, Samples
from keymend.inputs.keys import data_of
from keymend.keyfiles.base import KeyFileError, NoBitsError
from tests.keyfiles.containers import table_rows, workbook
from tests.keyfiles.framings import digits, packed, pieces, saved

RANDOM = np.random.default_rng(5)
BITS, BASES, OTHER_BASES, FLAGS = RANDOM.integers(0, 2, (4, 400))
REAL = RANDOM.normal(size=400).round(4)
BOTH_BASES = "--basis-column alice_basis --basis-column bob_basis"


def table(**columns):
    return "".join(",".join(map(str, row)) + "\n" for row in table_rows(columns))


@pytest.fixture
def read(job_with, tmp_path):
    def read(content, flags="", files=2):
        (path := tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return job_with(flags.split()).reader.read([path] * files).data

    return read


@pytest.mark.parametrize("public", ["sifted", "ok", "x"])
@pytest.mark.parametrize(
    ("name", "outcomes"),
    [("tx_bit", BITS), ("outcome", BITS), ("outcome", BITS + 1), ("voltage", REAL), ("bit_error", BITS)],
)
def test_a_public_column_is_never_taken_for_the_bits(read, public, name, outcomes):
    with pytest.raises(KeyFileError, match="give --column"):
        read(table(basis=BASES, **{name: outcomes, public: FLAGS}), "--basis-column basis")


@pytest.mark.parametrize("stuck", [2, 0.0, "", "NC", "overload"])
@pytest.mark.parametrize(
    ("public", "flags"), [(FLAGS, ""), (FLAGS, "--basis-column basis"), (REAL, "--samples")]
)
def test_nor_when_the_detector_is_dead(read, stuck, public, flags):
    bases = {"basis": BASES} if "basis" in flags else {}
    with pytest.raises(KeyFileError, match="--column"):
        read(table(time=range(400), **bases, det=[stuck] * 400, pilot=public), flags)


def test_remarks_beside_samples_need_no_flag(read):
    assert read(table(volts=REAL, Comment=["fine"] * 400), "--samples")[0] == data_of(Samples(REAL))


@pytest.mark.parametrize("separator", ["", ",", " ", "\n"])
@pytest.mark.parametrize("lost", [slice(-40, None), slice(200, 240), slice(40), slice(100, 300)])
def test_zero_bytes_from_a_power_cut_are_not_dropped(read, separator, lost):
    content = bytearray(separator.join(map(str, BITS)).encode())
    content[lost] = bytes(len(content[lost]))
    with pytest.raises(KeyFileError, match=r"line \d+|damaged|header|padding"):
        read(bytes(content))


def test_joined_tables_may_repeat_their_header_and_units(read):
    header, *rows = table(pulse=range(400), basis=BASES, bit=BITS).splitlines(keepends=True)
    content = "".join([header, "#,-,-\n", *rows[:200], header, "#,-,-\n", *rows[200:]])
    assert read(content, "--basis-column basis")[1] == data_of(Detections(BITS, BASES, pulses=range(400)))


def test_a_workbook_that_is_cut_off_is_named_as_one(read):
    with pytest.raises(KeyFileError, match="Excel file is damaged or truncated"):
        read(saved(lambda file, _: openpyxl.Workbook().save(file), None)[:-100])


@pytest.mark.parametrize("public", ["sifted", "detected", "basis_match", "bit_error"])
def test_a_public_column_that_stands_alone_is_not_taken_either(read, public):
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


@pytest.mark.parametrize("header", ["", "p,x"])
@pytest.mark.parametrize("settings", [BASES, 90 * BASES, np.pi / 2 * BASES])
def test_a_basis_is_not_taken_for_a_quadrature(read, settings, header):
    content = saved(np.savetxt, np.c_[settings, REAL], delimiter=",", header=header, comments="")
    with pytest.raises(KeyFileError, match="give --column"):
        read(content, "--samples")
    assert read(content, "--samples --column 2")[0] == data_of(Samples(REAL))


@pytest.mark.parametrize("unit", ["im", "i", "j"])
def test_imaginary_parts_are_not_dropped(read, unit):
    content = "".join(f"{a} {'+-'[int(b < 0)]} {abs(b)}{unit}\n" for a, b in REAL.reshape(-1, 2))
    assert read(content, "--samples")[0] == data_of(Samples(REAL))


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
    with pytest.raises(KeyFileError, match=r"key (lies in another file|was never written)"):
        read(buffer.getvalue(), "--column key")


def test_formulas_with_no_saved_values_are_not_passed_over(read):
    with pytest.raises(KeyFileError, match="formula with no saved value in row 2"):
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


def test_a_sifted_key_with_filled_in_bits_is_refused(read):
    with pytest.raises(KeyFileError, match="column seen seems to mark pulses with no click"):
        read(table(bit=BITS & FLAGS, seen=FLAGS), "--column bit")


def clicks_only(blank_bases):
    """Returns a table with a row for every pulse, and the detections that it holds."""
    clicked = np.r_[1, FLAGS[1:]] == 1
    bases = np.where(clicked | (not blank_bases), BASES.astype(str), "")
    content = table(basis=bases, bit=np.where(clicked, BITS.astype(str), ""))
    return content, data_of(Detections(BITS[clicked], BASES[clicked], pulses=np.flatnonzero(clicked)))


def test_a_blank_bit_is_a_pulse_with_no_click(read):
    content, right = clicks_only(blank_bases=False)
    assert read(content, "--basis-column basis")[1] == right


def test_rows_of_separators_alone_are_pulses_if_a_flag_or_the_other_sites_count_says_so(job_with, tmp_path):
    content, right = clicks_only(blank_bases=True)
    (bobs := tmp_path / "bob.csv").write_text(content)
    (alices := tmp_path / "alice.csv").write_text(table(basis=OTHER_BASES, bit=BITS))
    assert job_with(["--basis-column=basis"]).reader.read([alices, bobs]).data[1] == right
    alices.write_text(table(basis=OTHER_BASES[:-1], bit=BITS[:-1]))
    with pytest.raises(KeyFileError, match=r"only separators; .* --pulse-column rows"):
        job_with(["--basis-column=basis"]).reader.read([alices, bobs])
    assert (
        job_with(["--basis-column=basis", "--pulse-column=rows"]).reader.read([alices, bobs]).data[1] == right
    )


def test_signed_words_that_were_saved_as_unsigned_are_refused(read):
    words = (1000 * REAL).astype(np.int16)
    assert read(saved(np.save, words), "--samples")[0] == data_of(Samples(words))
    with pytest.raises(KeyFileError, match="signed words of 16 bits, saved as unsigned"):
        read(saved(np.save, words.view(np.uint16)), "--samples")


@pytest.mark.parametrize("header", ["bit\n", "Run 7\nindex;time;Raw key\n\n", '"pulse","basis","alice_bit"'])
def test_a_header_alone_is_an_empty_epoch(read, header):
    for flags in "", "--basis-column basis":
        with pytest.raises(NoBitsError, match="no values below its header"):
            read(header, flags)


def lines(values):
    return "".join(f"{value}\n" for value in values)


def key_in(read, content, flags=""):
    return read(content, flags)[0].bits.unpack().tolist()


@pytest.mark.parametrize("names", [("key", "basis"), ("key", "sifted"), ("name: a", "name: b"), ("x", "y")])
def test_arrays_under_comments_are_not_joined(read, names):
    first, second = (f"# {name}\n{lines(values)}" for name, values in zip(names, (BITS, BASES), strict=True))
    with pytest.raises(KeyFileError, match=f"line 402: '# {names[1]}' may start another array"):
        read(first + second)
    assert key_in(read, f"# Alice\n{first}# pause\n{lines(BITS)}# end of key\n# bye\n") == [*BITS, *BITS]


@pytest.mark.parametrize(
    "content",
    [
        table(sifted=FLAGS),
        f"# sifted\n{lines(FLAGS)}",
        f"sifted: {digits(FLAGS)}",
        saved(np.savez, sifted=FLAGS),
    ],
    ids=["a header", "a comment", "a label", "an array"],
)
def test_a_public_name_is_asked_about_even_if_it_stands_alone(read, content):
    with pytest.raises(KeyFileError, match=r"its key may be \w+ sifted; choose one with --column$"):
        read(content)
    assert key_in(read, content, "--column sifted") == [*FLAGS]


def test_tables_that_were_joined_may_repeat_their_header(read):
    assert key_in(read, 2 * table(n=range(400), bit=BITS)) == [*BITS, *BITS]
    assert key_in(read, 2 * table(**{"": range(400), "0": BITS})) == [*BITS, *BITS]
    pairs = table(**{"0": REAL, "1": REAL[::-1]})
    assert read(2 * pairs, "--samples")[0] == data_of(Samples(np.tile(REAL + 1j * REAL[::-1], 2)))


def test_pandas_labels_are_not_read_as_bits(read):
    with pytest.raises(KeyFileError, match="pandas' labels"):
        read(f",{','.join(map(str, range(400)))}\n0,{','.join(digits(BITS))}\n")


@pytest.mark.parametrize("width", [4, 8, 12, 16, 20])
def test_short_lines_of_base64_are_not_taken_for_titles(read, width):
    for seed in range(20):
        bits = np.random.default_rng(seed).integers(0, 2, 256)
        content = lines(pieces(base64.b64encode(packed(bits)).decode(), width))
        assert key_in(read, content, "--format base64") == [*bits]


@pytest.mark.parametrize("other", ["1700000000", "0", "0.031", "3f2504e0-4f89-41d3-9a0c-0305e82c3301"])
@pytest.mark.parametrize("row", ["{key},{other}", "{other} {key}"])
@pytest.mark.parametrize("flags", ["", "--format hex"])
def test_what_stands_beside_a_key_in_one_row_is_not_joined_to_it(read, other, row, flags):
    try:
        assert key_in(read, row.format(key=packed(BITS[:128]).hex(), other=other), flags) == [*BITS[:128]]
    except KeyFileError as error:
        assert "--column" in str(error)


def test_a_count_above_the_values_is_not_one_of_them(read):
    with pytest.raises(KeyFileError, match="give --skip 1"):
        read(lines([400, *REAL]), "--samples")
    assert read(lines([400, *REAL]), "--samples --skip 1")[0] == data_of(Samples(REAL))
    with pytest.raises(KeyFileError, match="may be a count"):
        read(lines([50, *packed(BITS)]), "--format decimal")


@pytest.mark.parametrize("marks", [FLAGS * (1 + BASES), np.where(FLAGS, REAL.astype(str), "")])
def test_filled_in_bits_are_found_by_a_count_or_a_time_too(read, marks):
    with pytest.raises(KeyFileError, match="column n seems to mark pulses with no click"):
        read(table(basis=OTHER_BASES, bit=BITS & FLAGS, n=marks), "--basis-column basis")


def test_a_literal_is_not_read_as_its_own_text(read):
    assert key_in(read, repr(packed(BITS)), "--format packed") == [*BITS]


def test_a_short_text_in_another_script_is_not_taken_for_packed_bytes(read):
    with pytest.raises(KeyFileError):
        read(f"# Просеянный ключ\n{packed(BITS[:64]).hex()}\n".encode("cp1251"))


def test_times_and_counters_are_no_samples(read):
    times, right = np.arange(400) / 8, data_of(Samples(REAL + 1j * REAL[::-1]))
    assert read(table(n=range(400), time=times, I=REAL, Q=REAL[::-1]), "--samples")[0] == right
    assert read(saved(np.savetxt, np.c_[times, REAL]), "--samples")[0] == data_of(Samples(REAL))
