"""`keymend.amplify` and the kernels under it. The instruction set tests add NEON."""

import random
from itertools import product
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import keymend
from keymend.common import _native
from keymend.common.amplify.toeplitz import fresh_seed, hash_bits
from keymend.common.bits import BitString
from tests.common.amplify.oracle import random_case

# Small, at the edges of a word, and at those of a transform.
SIZES = (
    st.integers(1, 200)
    | st.integers(1, 400_000)
    | st.builds(lambda k, d: 2**k + d, st.integers(8, 19), st.integers(-140, 140))
)


def assert_every_kernel_agrees(size, output_bits, seed=0):
    bits, hash_seed, expected = random_case(size, output_bits, seed)
    assert np.array_equal(keymend.amplify(bits, hash_seed, output_bits), expected)
    packed = BitString.pack(bits), BitString.pack(hash_seed).data
    for kernel, wide in product(_native.kernels(), (False, True)):
        assert hash_bits(*packed, output_bits, kernel=kernel, wide=wide) == BitString.pack(expected), kernel


def test_the_widest_multiplier_that_the_cpu_has_is_taken():
    flags = Path("/proc/cpuinfo").read_text().split()
    for kernel, bits in ("avx2", 256), ("avx512", 512):
        if kernel in _native.kernels():
            assert _native.multiplier_bits(kernel, True) == (bits if "vpclmulqdq" in flags else 128)
            assert _native.multiplier_bits(kernel, False) == 128
    assert _native.multiplier_bits("portable", True) == 0


@pytest.mark.parametrize("levels", range(17, 27))
def test_a_long_hash_is_the_sum_of_direct_products_at_every_length_of_transform(levels):
    """A few rows at a time take no transform."""
    chance, size = random.Random(levels), (1 << levels) - 129
    bits, seed = (BitString.leading(chance.randbytes(size // 8 + 1), length) for length in (size, size - 1))
    output_bits = chance.randrange(size // 3, 2 * size // 3)
    whole = hash_bits(bits, seed.data, output_bits).data
    for word in 0, output_bits // 64 - 4, *(chance.randrange(output_bits // 64 - 4) for _ in range(6)):
        assert (
            hash_bits(bits, seed.data, output_bits, 64 * word, 64 * word + 256).data == whole[8 * word :][:32]
        )


def test_the_documented_example():
    bits, seed = ([*map(int, text)] for text in ("1011001110001011", "110100100011101"))
    assert keymend.amplify(bits, seed, 6).tolist() == [0, 1, 1, 0, 0, 0]
    assert keymend.amplify(b"\xb3\x8b", b"\xd2\x3a", 6) == bytes([0b011000_00])
    assert keymend.amplify(bits, seed, 16).tolist() == bits and keymend.amplify(bits, seed, 0).size == 0


@given(SIZES, st.data())
def test_it_equals_randextract(size, data):
    near_an_end = st.integers(1, min(size, 1000))
    output_bits = data.draw(st.integers(1, size) | near_an_end | near_an_end.map(lambda gap: size + 1 - gap))
    assert_every_kernel_agrees(size, output_bits, data.draw(st.integers(0, 9)))


@pytest.mark.parametrize("output_bits", [500_000, 3001, 901_237])
def test_it_equals_randextract_on_a_million_bits(output_bits):
    assert_every_kernel_agrees(10**6, output_bits)


@pytest.mark.parametrize(("size", "output_bits"), [(10**7 + 3, 6_543_211), (1 << 28, (1 << 27) + 5)])
def test_rows_of_a_long_hash_follow_the_definition(size, output_bits):
    random = np.random.default_rng(size)
    bits, seed = (BitString.leading(random.bytes(size // 8 + 1), length) for length in (size, size - 1))
    hashed = keymend.amplify(bits.data, seed.data, output_bits, key_bits=size)
    columns = size - output_bits

    def number(string):
        return int.from_bytes(string.data) >> -string.size % 8

    # Bit j of `backwards` is x[j], and row i of the matrix is s[i], s[i - 1], ... from bit 0 up.
    mirror = bytes(int(f"{byte:08b}"[::-1], 2) for byte in range(256))
    backwards = int.from_bytes(bits.data.translate(mirror), "little")
    hashed_part, twice = backwards & (1 << columns) - 1, number(seed) << size - 1 | number(seed)
    for row in 0, output_bits - 1, *random.integers(0, output_bits, 22).tolist():
        parity = (twice >> size - 2 - row & hashed_part).bit_count()
        own = bits.data[(columns + row) // 8] >> 7 - (columns + row) % 8
        assert (parity ^ own ^ hashed[row // 8] >> 7 - row % 8) & 1 == 0, row


@given(st.integers(1, 5000) | st.integers(1, 500_000), st.data())
def test_a_part_of_the_hash_is_that_part_of_the_whole(size, data):
    output_bits = data.draw(st.integers(0, size))
    start = 64 * data.draw(st.integers(0, output_bits // 64))
    end = data.draw(st.integers(start, output_bits))
    chance = random.Random(size)
    bits, seed = (BitString.leading(chance.randbytes(size // 8 + 1), length) for length in (size, size - 1))
    whole = hash_bits(bits, seed.data, output_bits).unpack()
    assert hash_bits(bits, seed.data, output_bits, start, end) == BitString.pack(whole[start:end])


def test_any_form_of_the_same_bits_gives_the_same_hash():
    bits, seed, expected = random_case(1003, 400)
    for form in list, np.float64, np.bool_, np.int8, np.int64, lambda array: np.repeat(array, 2)[::2]:
        assert np.array_equal(keymend.amplify(form(bits), form(seed), np.int64(400)), expected)
    packed, spare_bits_set = np.packbits(bits).tobytes(), np.packbits([*seed, 1, 1]).tobytes()
    for form in bytes, bytearray, memoryview:
        assert (
            keymend.amplify(form(packed), form(spare_bits_set), 400, key_bits=1003)
            == np.packbits(expected).tobytes()
        )


@pytest.mark.parametrize(
    ("bits", "seed", "output_bits", "cause"),
    [
        ([], [], 0, "1 to 2\\^28"),
        ([1, 0, 1], [1, 0], 4, "output_bits is from 0"),
        ([1, 0, 1], [1, 0], -1, "output_bits is from 0"),
        ([1, 0, 1], [1, 0, 1], 1, "one bit fewer"),
        ([1, 2, 1], [1, 0], 1, "0 or 1"),
        ([1, 0, 1], [1, -1], 1, "0 or 1"),
        ([1, 0, 0.5], [1, 0], 1, "0 or 1"),
        ([[1, 0], [0, 1]], [1, 0, 1], 1, "one dimension"),
        (bytes(64), bytes(32), 100, "has 64 bytes, not 32"),
    ],
)
def test_bad_input_is_refused(bits, seed, output_bits, cause):
    with pytest.raises(ValueError, match=cause):
        keymend.amplify(bits, seed, output_bits)


def test_every_bit_of_a_seed_comes_from_the_os(monkeypatch):
    monkeypatch.setattr("secrets.token_bytes", random.Random(1).randbytes)
    assert fresh_seed(80_001) == BitString(random.Random(1).randbytes(10_000), 80_000)


def test_a_length_may_be_a_whole_float_and_no_other():
    bits, seed = [1, 0, 1, 1], [1, 1, 0]
    assert keymend.amplify(bits, seed, 2.0, key_bits=4.0).tolist() == keymend.amplify(bits, seed, 2).tolist()
    with pytest.raises(ValueError, match=r"output_bits is a whole number, not 2\.5"):
        keymend.amplify(bits, seed, 2.5)
