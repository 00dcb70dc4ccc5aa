"""Key files as people save them: the same bits, or a refusal that names the cause."""

import gzip
import io
import json
import struct
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from keymend.common.bits import BitString
from keymend.keyfiles.base import KeyFileError, Reading
from keymend.keyfiles.writing import Output, prepare_output, write_keys
from tests.keyfiles.reading import read_keys

BITS = np.random.default_rng(3).integers(0, 2, 1024, np.uint8)
OTHER = 1 - BITS
KEY = BitString.pack(BITS)
DIGITS = "".join(map(str, BITS))
LINES = "\n".join(DIGITS) + "\n"
HEX = KEY.data.hex()


def saved(save, array, **options):
    file = io.BytesIO()
    save(file, array, **options)
    return file.getvalue()


def grouped(text, size, separator):
    return separator.join(text[start : start + size] for start in range(0, len(text), size))


def table(header, row):
    return header + "".join(
        row.format(i=i, a=a, b=b) for i, (a, b) in enumerate(zip(BITS, OTHER, strict=True))
    )


def qcrypto(entries=1024, bits_an_entry=1, tag=3):
    return (
        struct.pack("<4I", tag, 7, entries, bits_an_entry)
        + np.frombuffer(KEY.data, ">u4").astype("<u4").tobytes()
    )


@pytest.fixture
def read(tmp_path):
    def read(content, count=1, name="key", **reading):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        found = read_keys(tmp_path / name, Reading(**reading), count).keys
        return found[0] if count == 1 else found

    return read


TEXTS = {
    "one line": DIGITS,
    "one a line": LINES,
    "groups": "# run 12, 10:01\n\n" + grouped(grouped(DIGITS, 8, " "), 72, "\n") + " // 1 0 end\n",
    "wrapped": grouped(DIGITS, 70, "\n"),
    "spaced rows": grouped(" ".join(DIGITS) + " ", 32, "\n"),
    "pasted with fences": f"```\n{LINES}```\n",
    "commas": ",".join(DIGITS),
    "json": json.dumps(BITS.tolist()),
    "indented json": json.dumps(BITS.tolist(), indent=2),
    "json booleans": json.dumps(BITS.astype(bool).tolist()),
    "json strings": json.dumps(list(DIGITS)),
    "json object": json.dumps({"run": 1, "qber": 0.01, "key": BITS.tolist()}, indent=1),
    "json object with a string": json.dumps({"id": "10", "key": DIGITS}),
    "column vector": json.dumps(BITS[:, None].tolist()),
    "python booleans": repr(BITS.astype(bool).tolist()),
    "assignment": f"key1 = {BITS.tolist()}\n",
    "printed array": np.array2string(BITS, threshold=9999),
    "printed floats": np.array2string(BITS.astype(float), threshold=9999),
    "array repr": f"array({np.array2string(BITS, threshold=9999, separator=', ')}, dtype=uint8)",
    "savetxt": saved(np.savetxt, BITS, header="key 1").decode(),
    "savetxt row": saved(np.savetxt, BITS[None], delimiter=",").decode(),
    "header": "bit\n" + LINES,
    "one-letter header": "a\n" + LINES,
    "title and header": "Schlüssel 1, Lauf 10\n\nbit\n" + LINES,
    "title with a count": "Run 1: 1024 bits\n=====\n" + DIGITS,
    "spreadsheet title": 'Run\n""\nbit\n' + LINES,
    "blank rows": "\n \n" + LINES.replace("\n", "\n\n", 5) + "\n\n",
    "quoted": table('"bit"\n', '"{a}"\n'),
    "trailing separator": table("bit;\n", "{a};\n"),
    "index column": table("index,bit\n", "{i},{a}\n"),
    "index without header": table("", "{i}\t{a}\n"),
    "pandas": table(",0\n", "{i},{a}\n"),
    "decimal comma": table("n;bit\n", "{i};{a},0\n"),
    "timestamps": table("time,bit\n", "2026-01-01 10:00:01.{i},{a}\n"),
    "hex": HEX + "\n",
    "upper hex in rows": "Key\n" + grouped(HEX.upper(), 32, "\n"),
    "hex bytes": grouped(HEX, 2, ":"),
    "hex list": "[0x" + grouped(HEX, 2, ", 0x") + "]",
}


@pytest.mark.parametrize("form", TEXTS)
def test_text_in_any_encoding_and_line_end(read, form):
    for encoding in "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252":
        for line_end in "\n", "\r\n", "\r":
            assert read(TEXTS[form].replace("\n", line_end).encode(encoding), name="key.bin") == KEY, (
                encoding,
                line_end,
            )


@pytest.mark.parametrize("form", [form for form in TEXTS if "object" not in form])
def test_chunk_boundaries_change_nothing(read, form, monkeypatch):
    monkeypatch.setattr("keymend.keyfiles.text.CHUNK_BYTES", 211)
    assert read(TEXTS[form].replace("\n", "\r\n").encode("utf-16")) == KEY


@pytest.mark.parametrize(
    "content",
    [KEY.data, qcrypto(), qcrypto(tag=0x103)]
    + [saved(np.save, BITS.astype(kind)) for kind in (bool, "u1", ">i8", "f4")]
    + [saved(np.save, BITS[:, None])],
    ids=range(8),
)
def test_binary_forms(read, content):
    assert read(content) == KEY


def test_flags(read):
    assert read(np.packbits(BITS, bitorder="little").tobytes(), bit_order="lsb") == KEY
    assert (
        read(KEY.data, bits=1001)
        == read(DIGITS, bits=1001)
        == read(qcrypto(1001))
        == BitString.pack(BITS[:1001])
    )
    assert read(BITS.tobytes(), format="unpacked") == KEY
    assert read(saved(np.save, KEY.octets()), format="packed") == KEY
    assert read(grouped(",".join(DIGITS) + ",", 4, "\n"), format="text") == KEY
    assert read("0110", format="hex") == BitString(b"\x01\x10", 16)
    assert read("01", format="packed") == BitString(b"01", 16)


def test_columns(read):
    both = [KEY, BitString.pack(OTHER)]
    content = table("Run 3\nn;Bob;Alice\n;;\n", "{i};{b};{a}\n")
    assert read(content, columns=["alice"]) == read(content, columns=["3"]) == KEY
    assert read(content, 2) == read(content, 2, columns=["3", "bob"]) == both
    assert read(table("", "{a} {b}\n"), 2, columns=["1", "2"]) == both
    assert read(json.dumps({"bob": OTHER.tolist(), "alice": BITS.tolist()}), 2) == both
    for array in np.array([BITS, OTHER]), np.array([BITS, OTHER]).T, np.column_stack([BITS, OTHER]):
        assert read(saved(np.save, array), 2, columns=["1", "2"]) == both


@pytest.mark.parametrize("first", ["0", "1", "1.0", "True", "false", '"1"', "1e0"])
def test_the_first_bit_is_never_a_header(read, first):
    expected = BitString.pack(np.append(np.uint8("1" in first or first == "True"), BITS))
    assert read(f"{first}\n{LINES}", format="csv") == read(table(f"x,{first}\n", "t{i},{a}\n")) == expected


REFUSED = {
    "empty": ("", "empty"),
    "only comments": ("# 0101\n\n", "empty"),
    "only words": ("hello there\n", "line 1: 'hello'"),
    "ellipsis": ("[1 0 1 ... 1 0 0]\n", "line 1: '...'"),
    "stray digit": (LINES[:1400] + "2\n" + LINES[1400:], "line 701: '2'"),
    "stray letter in the first row": (grouped(DIGITS[:9] + "O" + DIGITS[9:], 64, "\n"), "line 1: 'O'"),
    "stray letter in spaced first row": (grouped("x " + " ".join(DIGITS), 64, "\n"), "line 1: 'x'"),
    "count above the bits": ("1000\n" + LINES, "line 1: a number stands apart"),
    "two bits on a line": (LINES + "10\n", "line 1025"),
    "minus one": ("-1\n" + LINES, "line 1: '-1'"),
    "nan first": ("NaN\n" + LINES, "line 1: 'NaN'"),
    "spreadsheet gap": (LINES + "#N/A\n", "line 1025: '#N/A'"),
    "fraction": (LINES + "0.5\n", "line 1025: '0.5'"),
    "footer": (LINES + "done\n", "line 1025: 'done'"),
    "empty cell": ('bit\n""\n' + LINES, "line 2: a value is missing"),
    "word in the first cell": ("bit\nabout 1\n" + LINES, "line 2: 'abou"),
    "missing in a list": ("1,0,,1,0", "missing"),
    "missing in a table": (table("n,bit\n", "{i},{a}\n") + "9,\n", "line 1026: a value is missing"),
    "ragged table": (table("n,bit\n", "{i},{a}\n") + "9,1,1\n", "line 1026"),
    "which column": (table("alice;bob\n", "{a};{b}\n"), "alice, bob; choose one with --column"),
    "which unnamed column": (table("", "{a},{b}\n"), "--column"),
    "two keys in rows": (saved(np.savetxt, np.array([BITS, OTHER]), fmt="%d"), "row 1, 2; choose one"),
    "two lists": (json.dumps([BITS.tolist(), OTHER.tolist()]), "row 1, 2; choose one"),
    "two lists in a row": (f"{BITS.tolist()}\n{OTHER.tolist()}\n", "1, 2; choose one"),
    "two lists in an object": (json.dumps({"a": [1], "b": [0]}), "--column"),
    "cut list": (json.dumps(BITS.tolist())[:-9], "cut short"),
    "pairs": ("1,0;0,0;1,1;1,0;0,0", "line 1: '1,1'"),
    "lost zeros": ("\n".join(f"{byte:b}" for byte in KEY.data), "leading zeros"),
    "decimal numbers": (json.dumps([byte + 100 for byte in KEY.data]), "no bits"),
    "odd hex": (HEX[1:], "within a byte"),
    "damaged hex": (grouped("g" + HEX[1:], 32, "\n"), "line 1: 'g'"),
    "one bit a byte": (BITS.tobytes(), "--format unpacked"),
    "zeros": (bytes(100), "0x00 and 0x01"),
    "raw floats": (BITS.astype(float).tobytes(), "--format packed"),
    "gzip": (gzip.compress(LINES.encode()), "gzip"),
    "npz": (saved(np.savez, BITS)[:-9], "npz file is damaged"),
    "cut qcrypto": (qcrypto()[:100], "truncated"),
    "unsifted qcrypto": (qcrypto(512, 2), "2 bits an entry"),
    "cut npy": (saved(np.save, BITS)[:-1], "truncated"),
    "npy of bytes": (saved(np.save, KEY.octets()), "--format packed"),
    "npy of objects": (saved(np.save, BITS.astype(object)), "object"),
    "npy of two keys": (saved(np.save, np.array([BITS, OTHER])), "--column"),
}


@pytest.mark.parametrize("case", REFUSED)
def test_what_is_doubtful_is_refused_with_its_cause(read, case):
    content, cause = REFUSED[case]
    with pytest.raises(KeyFileError) as raised:
        read(content)
    assert cause in str(raised.value) and DIGITS[20:36] not in str(raised.value)


def test_flags_that_do_not_fit_are_refused(read):
    for content, reading in (
        (KEY.data, {"bits": 1025}),
        (DIGITS, {"bit_order": "lsb"}),
        (KEY.data, {"columns": ["1"]}),
        (table("a,b\n", "{a},{b}\n"), {"columns": ["c"]}),
        (BITS.astype("i8").tobytes(), {"format": "unpacked"}),
        (KEY.data, {"format": "npy"}),
        (KEY.data, {"format": "qcrypto"}),
        (KEY.data, {"format": "text"}),
        ("0110", {"name": "key.hex"}),
    ):
        with pytest.raises(KeyFileError):
            read(content, **reading)


def test_random_packed_keys_are_read_as_packed(read):
    random = np.random.default_rng(1)
    for start in b"", b"\xff\xfe", b"\xfe\xff", b"\xef\xbb\xbf", b"#", b"{", b"0101":
        for size in [64, 256, 4096] * 10:
            data = start + random.bytes(size)
            assert read(data).data == data


@given(
    content=st.binary(max_size=60) | st.text('01 ,;\n\t[]{}"#.ex-abT', max_size=60).map(str.encode),
    reading=st.sampled_from(["auto", "csv", "hex", "text", "npy"]),
    count=st.integers(1, 2),
)
def test_no_content_crashes_the_reader(tmp_path_factory, content, reading, count):
    path = tmp_path_factory.getbasetemp() / "anything"
    path.write_bytes(content)
    try:
        assert all(key.size for key in read_keys(path, Reading(reading), count).keys)
    except KeyFileError as error:
        assert str(error).startswith(f"{path}: ")


@pytest.mark.parametrize(
    ("start", "size"),
    [(KEY.data * 512, (1 << 25) + 1), (DIGITS.encode() * 64, 5 << 30)],
    ids=["packed", "text"],
)
def test_a_file_past_the_limit_is_refused_before_it_is_read(tmp_path, start, size):
    with (tmp_path / "huge").open("wb") as file:
        file.write(start)
        file.truncate(size)
    tracemalloc.start()
    try:
        with pytest.raises(KeyFileError, match="split it"):
            read_keys(tmp_path / "huge", Reading())
        assert tracemalloc.get_traced_memory()[1] < 1 << 23
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize("form", ["packed", "text", "npy"])
def test_output_keeps_the_exact_length(tmp_path, form):
    path = tmp_path / "out"
    for size in 1001, 3, 1024:
        write_keys({Output(path, form, replace=True): BitString.pack(BITS[:size])})
        assert read_keys(path, Reading()).keys == [BitString.pack(BITS[:size])]
        assert path.stat().st_mode & 0o777 == 0o600
    assert [each.name for each in tmp_path.iterdir()] == ["out"]
    assert form != "npy" or np.array_equal(np.load(path), BITS)


def test_an_input_is_never_the_output(tmp_path):
    (tmp_path / "key").write_bytes(KEY.data)
    (tmp_path / "link").symlink_to("key")
    for out in "key", "link", "new/../key":
        with pytest.raises(KeyFileError, match="overwritten"):
            prepare_output(tmp_path / out, [tmp_path / "key"])


def test_the_outside_samples(outside_data):
    folder = outside_data / "key-files"
    same, refused = list((folder / "same").iterdir()), list((folder / "refuse").iterdir())
    assert same and refused
    for path in same:
        assert read_keys(path, Reading()).keys[0].data == (folder / "key.bin").read_bytes(), path.name
    for path in refused:
        with pytest.raises(KeyFileError):
            read_keys(path, Reading())
