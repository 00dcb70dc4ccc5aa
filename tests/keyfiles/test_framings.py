"""A key in any framing is read exactly, or refused."""

import base64
import gzip
import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from keymend.common.bits import BitString
from keymend.keyfiles.base import KeyFileError, Reading
from tests.keyfiles.framings import ASKED, READ, REFUSED, digits, dump, epoch, packed, pieces, rows, saved
from tests.keyfiles.reading import read_keys


def random_bits(size, seed=0, ones=0.5):
    return (np.random.default_rng(seed).random(size) < ones).view(np.uint8)


ALICES = random_bits(2048)
BOBS = ALICES ^ random_bits(2048, 1, 0.03)
BOTH = [BitString.pack(ALICES), BitString.pack(BOBS)]


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("framings") / "key"

    def read(content, count=1, **reading):
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_keys(path, Reading(**reading), count)

    return read


@pytest.mark.parametrize("form", READ)
def test_known_framings_are_left_out(read, form):
    for seed, size in enumerate([1000, 1024, 2048, 2048, 4104, 30_000]):
        content = READ[form](bits := random_bits(size, seed))
        for each in (
            content,
            *([content.replace("\n", "\r\n").encode("utf-16")] if isinstance(content, str) else []),
        ):
            found = read(each)
            assert (found.keys, [*found.warnings]) == ([BitString.pack(bits)], []), size


@pytest.mark.parametrize("form", ASKED)
def test_a_form_with_two_readings_is_asked_about_and_the_flag_reads_it(read, form):
    write, flags = ASKED[form]
    flag = f"--format {flags['format']}" if "format" in flags else f"--column {flags['columns'][0]}"
    for seed, size in enumerate([1000, 2048, 30_000]):
        content = write(bits := random_bits(size + size % 16, seed))
        with pytest.raises(KeyFileError, match=flag):
            read(content)
        assert read(content, **flags).keys == [BitString.pack(bits)]


@pytest.mark.parametrize("form", REFUSED)
def test_the_rest_are_refused_and_text_is_never_said_to_be_packed(read, form):
    write, cause = REFUSED[form]
    for seed, size in enumerate([1024, 2048, 8192]):
        with pytest.raises(KeyFileError, match=cause or None) as raised:
            read(content := write(random_bits(size, seed)))
        if isinstance(content, str) or cause in ("archive", "pickle", "final qcrypto key"):
            assert "--format packed" not in str(raised.value)


def test_naming_the_alphabet_keeps_framing_out_too(read):
    for form, alphabet in (
        ("xxd", "hex"),
        ("ids and hex", "hex"),
        ("ids and bits", "text"),
        ("a label", "text"),
    ):
        assert read(READ[form](ALICES), format=alphabet).keys == BOTH[:1]
    assert read("1000\n" + digits(ALICES[:1000]), format="text").keys == [BitString.pack(ALICES[:1000])]


TWO_KEYS = {
    "two lines": lambda a, b: f"{digits(a)}\n{digits(b)}\n",
    "two lines of hex": lambda a, b: f"{packed(a).hex()}\n{packed(b).hex()}\n",
    "two spaced lines": lambda a, b: saved(np.savetxt, [a, b], fmt="%d"),
    "one line": lambda a, b: f"{digits(a)},{digits(b)}\n",
    "two strings": lambda a, b: f"alice,bob\n{digits(a)},{digits(b)}\n",
    "labels": lambda a, b: f"Bob's key: {digits(b)}\nAlice's key: {digits(a)}\n",
    "named rows": lambda a, b: f"bob,{packed(b).hex()}\nalice,{packed(a).hex()}\n",
    "named columns": lambda a, b: "bob_bit,alice_bit\n" + "".join(map("{},{}\n".format, b, a)),
    "savetxt": lambda a, b: saved(np.savetxt, np.c_[b, a], fmt="%d", delimiter=",", header="bob,alice"),
    "blocks side by side": lambda a, b: (
        "n,key_a,key_b\n"
        + "".join(map("{},{},{}\n".format, range(9999), *(pieces(packed(each).hex(), 32) for each in (a, b))))
    ),
    "npz": lambda a, b: saved(np.savez, bob=b, alice=a),
    "json": lambda a, b: json.dumps({"bob": packed(b).hex(), "alice": base64.b64encode(packed(a)).decode()}),
}


@pytest.mark.parametrize("form", TWO_KEYS)
@pytest.mark.parametrize("size", [256, 2048, 100_000])
def test_two_keys_are_never_read_as_one(read, form, size):
    alices = random_bits(size, 2)
    both = [alices, alices ^ random_bits(size, 3, 0.03)]
    content = TWO_KEYS[form](*both)
    assert read(content, 2).keys == [*map(BitString.pack, both)]
    with pytest.raises(KeyFileError, match="choose one with --column"):
        read(content)


def test_one_of_two_keys_is_chosen(read):
    assert read(TWO_KEYS["two lines"](ALICES, BOBS), columns=["2"]).keys == BOTH[1:]
    for form in "two strings", "savetxt", "npz", "json", "named rows":
        assert read(TWO_KEYS[form](ALICES, BOBS), columns=["bob"]).keys == BOTH[1:]
    assert read(TWO_KEYS["two lines"](ALICES, BOBS), format="text").keys == [
        BitString.pack(np.r_[ALICES, BOBS])
    ]


def test_two_keys_longer_than_a_chunk(read, monkeypatch):
    monkeypatch.setattr("keymend.keyfiles.text.CHUNK_BYTES", 7_001)
    both = [random_bits(200_003, seed) for seed in (1, 2)]
    for form in "two lines", "one line", "two strings", "labels":
        assert read(TWO_KEYS[form](*both), 2).keys == [*map(BitString.pack, both)]


def test_a_first_row_that_may_be_pandas_header_is_asked_about(read):
    table = "".join(map("{},{}\n".format, ALICES, BOBS))
    for content, count, columns in (
        ("0,1\n" + table, 2, ["1", "2"]),
        ("0\n" + "\n".join(digits(ALICES)), 1, []),
    ):
        with pytest.raises(KeyFileError, match=r"pandas.*--skip 1.*--format csv"):
            read(content, count, columns=columns)
        assert read(content, count, columns=columns, skip=1).keys == BOTH[:count]
        assert read(content, count, columns=columns, format="csv").keys[0].size == 2049
    assert read("a,b\n0,1\n" + table, 2).keys[0].size == 2049


def test_an_epoch_with_no_count_runs_to_the_next(read):
    bits = ALICES.copy()
    bits[[1023, -1]] = 1
    found = read(epoch(bits[:1024], entries=0) + epoch(bits[1024:], 0x1001, entries=0))
    assert (found.keys, found.warnings) == ([BitString.pack(bits)], [])
    with pytest.raises(KeyFileError, match="may be padding; --bits"):
        read(epoch(bits[:1000], entries=0))
    assert read(epoch(bits[:1000], entries=0), bits=1000).keys == [BitString.pack(bits[:1000])]


@pytest.mark.parametrize(
    ("content", "form", "cause"),
    [
        (rows(ALICES, "{n:08b}{bits}", size=64), "auto", "counters"),
        (digits(np.unpackbits(np.frombuffer(b"no key, but a line of words" * 9, np.uint8))), "auto", "text"),
        (digits(random_bits(2048, ones=0.03)), "auto", "nearly all are zeros"),
        (digits(ALICES), "packed", "text"),
        (gzip.compress(packed(ALICES)), "packed", "gzip"),
        (REFUSED["records"][0](ALICES), "packed", "counters"),
    ],
    ids=range(6),
)
def test_bits_that_are_plainly_not_random_are_warned_of(read, content, form, cause):
    assert cause in read(content, format=form).warnings[0]


def test_an_archive_of_packed_bytes_gives_those_and_not_its_own(read):
    assert read(saved(np.savez, np.packbits(ALICES)), format="packed").keys == BOTH[:1]


def test_true_keys_raise_no_doubt_even_if_biased(read):
    for seed in range(90):
        bits = random_bits(8 * (32 + 13 * seed), seed, ones=[0.5, 0.42, 0.6][seed % 3])
        for content in packed(bits), "\n".join(pieces(digits(bits), 64)), packed(bits).hex():
            found = read(content)
            assert (found.keys, [*found.warnings]) == ([BitString.pack(bits)], [])


LEADS = [
    "",
    "{n}",
    "{n:02x}",
    "{n:04X}:",
    "{n:08b}",
    "[{n}]",
    "key{n}",
    "{time}",
    "{uuid}",
    "{noise}",
    "0x{n:x}",
    "ok",
]
TAILS = ["", "", "{n}", "{noise}", "{time}", "{sha}", "ok", "0.03", "# 0101"]
line_framings = st.builds(
    lambda lead, body, tail, gap, **options: (
        lambda bits: rows(bits, gap.join(filter(None, (lead, body, tail))), **options)
    ),
    st.sampled_from(LEADS),
    st.sampled_from(["{bits}", "{hex}", "{spaced}", "{singles}", "{b64}"]),
    st.sampled_from(TAILS),
    st.sampled_from([" ", ",", "\t", "; ", " | "]),
    size=st.sampled_from([32, 64, 128, 256, 512]),
    first=st.sampled_from([0, 1, 10, 100, 1000]),
    header=st.sampled_from(["", "", "Run 10\n", "# 1 0\n\n", "key dump\n========\n", "length: 1000\n"]),
)
dump_framings = st.builds(
    lambda **options: lambda bits: dump(bits, **options),
    address=st.sampled_from(["", "{:02x} ", "{:04x} ", "{:08X}: ", "{:06d}  ", "{:x}: ", "0x{:04x} | "]),
    width=st.sampled_from([8, 16, 32]),
    group=st.sampled_from([1, 2, 4]),
    text=st.sampled_from(["", "  {}", " |{}|", "   {}"]),
    cell=st.sampled_from(["{:02x}", "{:02X}", "{:08b}"]),
)
named_framings = st.sampled_from([*READ.values(), *(write for write, _ in (ASKED | REFUSED).values())])


@settings(max_examples=300)
@given(line_framings | dump_framings | named_framings, st.integers(96, 600), st.integers(0, 1 << 32))
def test_a_random_framing_is_read_exactly_or_refused(read, write, size, seed):
    bits = random_bits(8 * size, seed)
    try:
        found = read(write(bits))
    except KeyFileError as error:
        assert digits(bits[64:96]) not in str(error) and packed(bits)[8:14].hex() not in str(error)
    else:
        assert found.keys == [BitString.pack(bits)]


@settings(max_examples=200)
@given(
    st.sampled_from(sorted(READ)),
    st.integers(-60, 90),
    st.sampled_from(["?", "§", " ! "]),
    st.booleans(),
    st.integers(0, 99),
)
def test_a_stray_sign_near_either_end_never_costs_a_row(read, form, at, sign, replaces, seed):
    content = READ[form](bits := random_bits(1024, seed))
    assume(
        isinstance(content, str) and "b'" not in content and 'b"' not in content
    )  # a literal takes any sign
    at %= len(content)
    with suppress(KeyFileError):
        assert read(content[:at] + sign + content[at + replaces :]).keys == [BitString.pack(bits)]
