"""Keys and options as Python callers give them, to a client or to the library."""

import io
import pickle

import numpy as np
import pytest

from keymend.client import calls
from keymend.common.bits import BitString
from keymend.inputs.arguments import checked_id, input_of, wishes_of
from keymend.inputs.judgement import form_of, pattern_in
from keymend.inputs.keys import bits_of

BITS = np.random.default_rng(4).integers(0, 2, 2048)
KEY, DIGITS = BitString.pack(BITS), "".join(map(str, BITS))


class PackedBuffer:
    """As a bitarray is."""

    def to01(self):
        return DIGITS

    def __array__(self, *_, **__):
        return KEY.octets()


FORMS = {
    "bytes": KEY.data,
    "str": DIGITS + "\n",
    "list of str": list(DIGITS),
    "array of str": np.array(list(DIGITS)),
    "objects": BITS.astype(object),
    "booleans": BITS.astype(bool).tolist(),
    "floats": BITS.astype(float),
    "column": BITS[:, None],
    "row": BITS[None],
    "strided": np.repeat(BITS, 2).astype(np.int8)[::2],
    "bitarray": PackedBuffer(),
}


@pytest.mark.parametrize("form", FORMS)
def test_forms_that_can_mean_one_thing_are_taken(form):
    assert bits_of(FORMS[form]) == KEY


def saved():
    np.save(file := io.BytesIO(), BITS)
    return file.getvalue()


MISTAKES = {
    "text of the digits": DIGITS.encode(),
    "one bit a byte": BITS.astype(np.uint8).tobytes(),
    **{name: BITS.astype(name).tobytes() for name in ("int64", "int32", "int16", "float64", "float32")},
    "be text": KEY.data.hex().encode(),
    ".npy": saved(),
    "pickle": pickle.dumps(BITS),
    "a length": len(KEY.data).to_bytes(4) + KEY.data,
}


@pytest.mark.parametrize("form", MISTAKES)
def test_bytes_that_are_not_packed_key_are_named_unless_key_bits_says_they_are(form):
    data = MISTAKES[form]
    for given in data, bytearray(data), memoryview(data):
        with pytest.raises(ValueError, match=f"{form}.*key_bits"):
            bits_of(given)
    assert bits_of(data, 8 * len(data)).data == data


@pytest.mark.parametrize(
    "key",
    [
        None, 5, {0, 1}, {0: 1}, "01x0", "2e1a", ["01", "1"], [0, 1, None], [[0, 1], [1]], [0, 2], [-1, 1],
        [0.5], BITS.reshape(2, -1), np.ma.array([0, 1], mask=[1, 0]),
    ],
    ids=range(14),
)  # fmt: skip
def test_other_keys_are_refused(key):
    with pytest.raises(ValueError, match=r"^key "):
        bits_of(key)


def test_ids_and_options():
    given = {
        "method": "ldpc",
        "qber_hint": "3%",
        "snr_hint": None,
        "sample_bits": 800.0,
        "max_reveals": np.int64(2),
    }
    block = wishes_of(**given).block(checked_id(np.int64(7)), input_of(KEY.data, 2048.0))
    options = block.options
    assert (block.id, block.data.bits, *vars(options).values()) == ("7", KEY, "ldpc", 0.03, None, 800, 2)
    assert [type(value) for value in vars(options).values()] == [str, float, type(None), int, int]
    with pytest.raises(ValueError, match=r"block_id .* keymend\.reconcile"):
        calls.reconcile(BITS, BITS)
    for at, name in enumerate(vars(options)):
        for wrong in (
            BITS,
            DIGITS * (at > 0) + "x" if at else 3,
            *[1.5] * (name in ("sample_bits", "max_reveals")),
        ):
            with pytest.raises(ValueError, match=f"^{name} ") as raised:
                wishes_of(**given | {name: wrong})
            assert DIGITS[:16] not in str(raised.value)


@pytest.mark.parametrize("ones", [0.5, 0.4, 0.6])
@pytest.mark.parametrize("stickiness", [0, 0.2])
def test_true_keys_of_any_length_pass(ones, stickiness):
    """Detectors differ, which biases a key, and afterpulses repeat bits."""
    random = np.random.default_rng(5)
    for size in [*range(1, 400), *random.integers(400, 8000, 100)]:
        bits = random.random(8 * size) < ones
        bits = np.where(random.random(bits.size) < stickiness, np.roll(bits, 1), bits)
        assert form_of(BitString.pack(bits).data) is None and pattern_in(BitString.pack(bits)) is None
