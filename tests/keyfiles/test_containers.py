"""Keys in MATLAB, HDF5 and Excel files, and what such files must not be able to do."""

import io
import pickle
import struct
import sys
import tracemalloc
import zipfile
import zlib

import h5py
import numpy as np
import pytest

from keymend.keyfiles import loaders
from keymend.keyfiles.base import STDIN, KeyFileError, Reading
from tests.keyfiles.containers import CONTAINERS, hdf5, matlab, matlab_7_3, table_rows, workbook
from tests.keyfiles.framings import saved
from tests.keyfiles.reading import read_keys

ALICE, BOB, BASES, OTHER_BASES = np.random.default_rng(1).integers(0, 2, (4, 300))
DIGITS = "".join(map(str, ALICE))


@pytest.fixture
def read(tmp_path):
    def read(content, *columns, count=1):
        (tmp_path / "file").write_bytes(content)
        return read_keys(tmp_path / "file", Reading(columns=columns), count)

    return read


def bits(found):
    return [key.unpack().tolist() for key in found.keys]


@pytest.mark.parametrize("kind", CONTAINERS)
def test_keys_are_chosen_by_name(read, kind):
    content = CONTAINERS[kind]({"bob_key": BOB, "alice_key": ALICE})
    assert bits(read(content, count=2)) == [[*ALICE], [*BOB]]
    assert bits(read(content, "bob_key")) == [[*BOB]]
    with pytest.raises(KeyFileError, match=r"(alice_key.*bob_key|bob_key.*alice_key).*--column"):
        read(content)


@pytest.mark.parametrize(
    ("content", "columns"),
    [
        (matlab({"key": ALICE.astype(bool), "qber": 0.02}), ()),
        (matlab({"key": DIGITS}), ()),
        (matlab_7_3({"key": DIGITS, "rate": 5}), ()),
        (matlab({"runs": np.array([BOB[:99], ALICE], object)}), ("runs/2",)),
        (matlab({"both": np.c_[BOB, ALICE]}), ("both.2",)),
        (hdf5({"key": 1 - 2 * ALICE}), ()),
        (hdf5({"one/key": BOB, "two/key": ALICE}), ("two/key",)),
        (workbook(Sheet=[[], *([None, int(bit)] for bit in ALICE)]), ()),
        (workbook(Sheet=[ALICE.tolist()]), ()),
        (workbook(Sheet=[["key"], [DIGITS]]), ()),
        (workbook(Sheet=table_rows({"n": range(300), "bit": ALICE.astype(bool)})), ()),
        (workbook(One=table_rows({"bit": BOB}), Two=table_rows({"x": BOB, "bit": ALICE})), ("Two/bit",)),
    ],
    ids=range(12),
)
def test_shapes_and_types(read, content, columns):
    assert bits(read(content, *columns)) == [[*ALICE]]


@pytest.mark.parametrize("kind", ["MATLAB 7", "HDF5", "Excel"])
def test_a_pipe(monkeypatch, kind):
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(CONTAINERS[kind]({"key": ALICE}))))
    assert bits(read_keys(STDIN, Reading())) == [[*ALICE]]


def with_cell(value):
    return workbook(Sheet=table_rows({"n": range(300), "bit": [*ALICE[:40].tolist(), value, *ALICE[41:]]}))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (matlab({"key": ALICE})[:-50], "MATLAB file is damaged"),
        (hdf5({"key": ALICE})[:-50], "HDF5 file is damaged"),
        (workbook(Sheet=[ALICE.tolist()])[:-50], "damaged"),
        (matlab({"key": np.r_[ALICE, np.nan]}), "key value 301: 'nan'"),
        (hdf5({"key": np.r_[ALICE, BOB].reshape(20, 30)}), "one dimension"),
        (hdf5({}), "empty"),
        (hdf5({"signal": np.random.default_rng(2).normal(size=300)}), "--samples"),
        (hdf5({"basis": BASES}), "holds bases"),
        *((with_cell(np.array(odd, object)[()]), "(line|row) 42") for odd in (None, "#N/A", "=1+0")),
    ],
    ids=range(11),
)
def test_refusals(read, content, cause):
    with pytest.raises(KeyFileError, match=cause):
        read(content)


@pytest.mark.parametrize("kind", CONTAINERS)
def test_bases_beside_a_key_are_never_passed_over(read, kind):
    both = {"alice_bit": ALICE, "bob_bit": BOB, "alice_basis": BASES}
    with pytest.raises(KeyFileError, match=r"not sifted.*--basis-column"):
        read(CONTAINERS[kind](both | {"bob_basis": OTHER_BASES}), count=2)
    assert "alice_basis" in read(CONTAINERS[kind](both), "alice_bit").bases[0]
    sifted = read(CONTAINERS[kind](both | {"bob_basis": BASES}), count=2)
    assert (bits(sifted), sifted.bases) == ([[*ALICE], [*BOB]], [])


@pytest.mark.parametrize("kind", ["MATLAB 6", "HDF5", "Excel"])
def test_without_the_extra(read, monkeypatch, kind):
    monkeypatch.setattr(loaders, "find_spec", lambda _: None)
    with pytest.raises(KeyFileError, match=r"pip install '\.\[files\]'"):
        read(CONTAINERS[kind]({"key": ALICE}))


def test_nothing_is_unpickled_and_no_other_file_is_opened(read, tmp_path, monkeypatch):
    monkeypatch.setattr(pickle, "load", None)
    with pytest.raises(KeyFileError, match="never unpickled"):
        read(saved(np.savez, key=ALICE.astype(object)))
    (tmp_path / "other.h5").write_bytes(hdf5({"key": BOB}))
    BOB.tofile(tmp_path / "other.bin")
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        file["linked"] = h5py.ExternalLink(str(tmp_path / "other.h5"), "key")
        file.create_dataset("outside", (300,), BOB.dtype, external=[(tmp_path / "other.bin", 0, BOB.nbytes)])
    for name in "linked", "outside":
        with pytest.raises(KeyFileError, match="lies in another file"):
            read(buffer.getvalue(), name)


def empty_hdf5(**others):
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        file.create_dataset("trace", (1 << 27,), float, chunks=(1 << 16,))
        file.update(others)
    return buffer.getvalue()


def cut_matlab():
    """It claims 2 GiB of doubles."""
    tags = 14, (1 << 31) + 48, 6, 8, 6, 0, 5, 8, 1 << 28, 1, 3 << 16 | 1
    element = zlib.compress(struct.pack("<11I4s2I", *tags, b"key", 9, 1 << 31) + bytes(1 << 20))
    return matlab({}) + struct.pack("<2I", 15, len(element)) + element


def cut_npz():
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive, archive.open("key.npy", "w") as member:
        header = {"descr": "<f8", "fortran_order": False, "shape": (1 << 36,)}
        np.lib.format.write_array_header_1_0(member, header)
    return buffer.getvalue()


@pytest.mark.parametrize(
    "make",
    [
        empty_hdf5,
        cut_matlab,
        lambda: workbook(Sheet=[[None] * 16_000 + [1], *[[1]] * 2_000]),
        lambda: b"%%MatrixMarket matrix array real general\n20000 20000\n1\n",
    ],
    ids=["HDF5", "MATLAB", "Excel", "MatrixMarket"],
)
def test_a_file_that_would_expand_is_refused_in_little_memory(read, make):
    content = make()
    tracemalloc.start()
    try:
        with pytest.raises(KeyFileError, match=r"expands to over|more than 2\^28"):
            read(content)
        assert tracemalloc.get_traced_memory()[1] < 32 << 20
    finally:
        tracemalloc.stop()


def test_an_npz_that_claims_more_than_it_holds_is_refused(read):
    with pytest.raises(KeyFileError, match=r"expands to over|truncated"):
        read(cut_npz())


def test_a_key_beside_a_large_trace(read):
    assert bits(read(empty_hdf5(key=ALICE), "key")) == [[*ALICE]]


@pytest.mark.parametrize("name", ["keys.mat", "keys.h5", "keys.xlsx"])
def test_a_labs_containers(outside_data, name):
    alice, bob = read_keys(outside_data / "lab-files" / name, Reading(), 2).keys
    assert alice.size == bob.size == 2048
    assert np.mean(alice.unpack() != bob.unpack()) < 0.05


def test_a_matlab_7_3_cell_array_is_read_by_the_number_of_its_cell(read):
    with h5py.File(buffer := io.BytesIO(), "w", userblock_size=512) as file:
        cells = [file.create_dataset(f"#refs#/{n}", data=[1.0 * key]) for n, key in enumerate((ALICE, BOB))]
        file.create_dataset("keys", data=[[cell.ref for cell in cells]], dtype=h5py.ref_dtype)
        for each in *cells, file["keys"]:
            each.attrs["MATLAB_class"] = np.bytes_("double" if each in cells else "cell")
    assert bits(read(b"MATLAB 7.3 MAT-file".ljust(512) + buffer.getvalue()[512:], "keys.2")) == [[*BOB]]


@pytest.mark.parametrize("size", [512, 4096])
def test_hdf5_may_follow_a_users_block(read, size):
    with h5py.File(buffer := io.BytesIO(), "w", userblock_size=size) as file:
        file["key"] = ALICE
    assert bits(read(b"Run 7\n".ljust(size) + buffer.getvalue()[size:])) == [[*ALICE]]


def test_a_link_within_the_file_can_be_named(read):
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        file.update({"run1/key": ALICE, "run2/key": BOB, "latest": h5py.SoftLink("/run2/key")})
        file["run1/loop"] = h5py.SoftLink("/run1")
    assert bits(read(buffer.getvalue(), "latest")) == [[*BOB]]


@pytest.mark.filterwarnings("ignore:Stored array in format 3.0")
def test_fields_may_have_names_in_any_script(read):
    content = saved(np.save, np.rec.fromarrays([ALICE, BOB], names=["ключ", "鍵"]))
    assert bits(read(content, "鍵", "ключ", count=2)) == [[*BOB], [*ALICE]]


def test_very_many_short_strings_take_no_more_than_their_own_room(read):
    with h5py.File(buffer := io.BytesIO(), "w") as file:
        file.create_dataset("key", data=np.full(1 << 24, b"no"), compression="gzip")
    tracemalloc.start()
    try:
        with pytest.raises(KeyFileError, match="'no' is not a bit"):
            read(buffer.getvalue())
        assert tracemalloc.get_traced_memory()[1] < 48 << 20
    finally:
        tracemalloc.stop()
