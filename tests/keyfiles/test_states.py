"""Two states are bits by a convention, other numbers are no key, and no key is taken for numbers."""

import json

import numpy as np
import pytest

import keymend
from keymend.inputs.numbers import TYPES, numbers_in
from keymend.keyfiles.base import KeyFileError, Reading
from tests.keyfiles.framings import saved
from tests.keyfiles.reading import read_keys

RANDOM = np.random.default_rng(1)
BITS, STATES = RANDOM.integers(0, 2, 400), RANDOM.integers(0, 4, 400)
LETTERS, SIGNS = np.array(["H", "V"])[BITS], 1 - 2 * BITS
SAMPLES, TAGS = RANDOM.normal(size=1024), np.cumsum(RANDOM.integers(1, 99_999, 400))


@pytest.fixture
def read(tmp_path):
    def read(content, **flags):
        (tmp_path / "file").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_keys(tmp_path / "file", Reading(**flags))

    return read


def lines(values, form="{}"):
    return "".join(form.format(value, n=n) + "\n" for n, value in enumerate(values.tolist()))


def as_type(name):
    """As an ADC with some headroom gives them, and their bytes."""
    (kind, width), order = TYPES[name], ">" if name.endswith("be") else "<"
    if kind == "f":
        return (floats := SAMPLES.astype(f"{order}f{width // 8}")), floats.tobytes()
    words = (2.0 ** min(width - 4, 20) * (SAMPLES + 8 * (kind == "u"))).astype(int)
    bits = (words[:, None] >> np.arange(width) & 1)[:, :: 1 if order == "<" else -1]
    return words, np.packbits(bits, bitorder="little" if order == "<" else "big").tobytes()


@pytest.mark.parametrize(
    ("content", "convention"),
    [
        ("".join(LETTERS), "H for 0"),
        (lines(LETTERS).lower(), "H for 0"),
        ("n,state\n" + lines(LETTERS, "{n},{}"), "H for 0"),
        (repr(LETTERS.tolist()), "H for 0"),
        (saved(np.save, LETTERS), "H for 0"),
        (lines(SIGNS, "{:+}"), "+1 for 0"),
        (saved(np.savetxt, SIGNS), "+1 for 0"),
        ("n;outcome\n" + lines(SIGNS, "{n};{},0"), "+1 for 0"),
        (json.dumps({"outcomes": SIGNS.tolist()}), "+1 for 0"),
        (saved(np.save, SIGNS.astype(float)), "+1 for 0"),
    ],
    ids=range(10),
)
def test_two_states_are_read_by_a_convention_that_is_stated(read, content, convention):
    found = read(content)
    assert found.keys[0].unpack().tolist() == BITS.tolist()
    assert convention in found.form


@pytest.mark.parametrize(
    ("values", "stray"), [(LETTERS, "D"), (LETTERS, "1"), (SIGNS, "0"), (SIGNS, "2"), (SIGNS, "nan")]
)
def test_a_stray_among_them_is_refused(read, values, stray):
    with pytest.raises(KeyFileError, match="line 201"):
        read(lines(values[:200]) + f"{stray}\n" + lines(values[200:]))


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        *((as_type(name)[1], "samples.*--samples") for name in TYPES),
        (as_type("int16be")[1].hex(" ", 2), "samples.*--samples"),
        (lines(as_type("int12")[0] % 4096, "{:03x}"), "samples.*--samples"),
        (lines(as_type("uint14")[0], "{:014b}"), "samples.*--samples"),
        ((60 * SIGNS + 15 * SAMPLES[:400]).astype(np.int8).tobytes(), "samples.*--samples"),
        (lines(SAMPLES), "samples.*--samples"),
        (lines(as_type("uint8")[0]), "samples.*--samples"),
        (lines(as_type("int16")[0]), "samples.*--samples"),
        (saved(np.save, SAMPLES.view(complex)), "samples.*--samples"),
        ("channel,time\n" + lines(TAGS, "1,{}"), "time tags.*--pulse-column"),
        (TAGS.tobytes(), "time tags.*--pulse-column"),
        (saved(np.save, TAGS), "time tags.*--pulse-column"),
        ("".join(map(str, STATES)), "four-state.*--basis-column"),
        ("".join(np.array([*"HVDA"])[STATES]), "four-state.*--basis-column"),
        (lines(np.array([*"HVDA"])[STATES]), "four-state.*--basis-column"),
        (STATES.astype(np.uint8).tobytes(), "four-state.*--basis-column"),
        (saved(np.save, STATES + 1), "four-state.*--basis-column"),
    ],
    ids=lambda value: repr(value[:9]),
)
def test_other_numbers_are_named_and_no_format_is_advised(read, content, cause):
    with pytest.raises(KeyFileError, match=cause) as raised:
        read(content)
    assert "--format" not in str(raised.value)


def test_samples_are_no_key_with_a_format_or_in_the_library(read):
    data = as_type("int8")[1]
    with pytest.raises(KeyFileError, match="samples"):
        read(data, format="packed")
    with pytest.raises(ValueError, match="samples"):
        keymend.reconcile(data, data)


def test_no_key_is_taken_for_samples():
    random = np.random.default_rng(2)
    sizes = (32 * 2 ** random.uniform(-2, 8, 100_000).clip(0)).astype(int)
    assert not any(numbers_in(random.bytes(size)) for size in sizes)
    for bias, size in zip(random.uniform(0.05, 0.95, 500), sizes, strict=False):
        assert not numbers_in(np.packbits(random.random(8 * size) < bias).tobytes())


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        *((f"quadratures{end}", "--samples") for end in ("_hex.txt", "_i8.bin", "_f32.bin", ".npy")),
        ("states_0123.txt", "four-state"),
        ("timetags.csv", "time tags"),
        ("unsifted_biased.csv", "not sifted"),
        ("rows_basis_bit.csv", "not sifted"),
    ],
)
def test_a_labs_files_that_hold_no_key(outside_data, name, cause):
    with pytest.raises(KeyFileError, match=cause):
        read_keys(outside_data / "lab-files" / name, Reading())


@pytest.mark.parametrize("name", ["states_HV.txt", "outcomes_pm1.txt"])
def test_a_labs_two_states(outside_data, name):
    assert read_keys(outside_data / "lab-files" / name, Reading()).keys[0].size == 2048
