"""Every kernel that this CPU can run, against the numpy oracle. test_instruction_sets.py has the rest."""

import numpy as np
import pytest

from keymend.common.bits import lanes_of, words_of
from keymend.common.entropy import binary_entropy
from keymend.common.ldpc import sizes, sketch
from keymend.common.ldpc.code import shared_code
from keymend.common.ldpc.decoder import BitDecoder, choose_kernel, usable_kernels
from keymend.common.ldpc.ensembles import fit
from tests.common.ldpc.oracle import parities, sum_product

every_kernel = pytest.mark.parametrize("kernel", usable_kernels())
COLUMNS = 128
BITS = 64 * COLUMNS


def code_for(qber, efficiency):
    return shared_code(fit("lean", COLUMNS, round(efficiency * binary_entropy(qber) * COLUMNS)))


def errors_at(qber, seed):
    return np.random.default_rng(seed).permutation(BITS) < qber * BITS


def test_the_syndrome_is_the_matrix_times_the_word():
    code, errors = code_for(0.05, 1.2), errors_at(0.5, 1)
    assert np.array_equal(lanes_of(code.syndrome(words_of(errors))), parities(*code.ones(), errors))


@every_kernel
@pytest.mark.parametrize("qber", [0.01, 0.04, 0.11])
def test_it_decodes_what_the_oracle_decodes(kernel, qber):
    code = code_for(qber, 1.3 + 0.003 / qber)
    for seed in range(3):
        errors = errors_at(qber, seed)
        syndrome = code.syndrome(words_of(errors))
        expected = sum_product(*code.ones(), lanes_of(syndrome), np.full(BITS, np.log((1 - qber) / qber)))
        result = BitDecoder(code.edges, COLUMNS, qber, kernel=kernel).run(code.row_ends, syndrome)
        assert result.converged
        assert np.array_equal(lanes_of(result.pattern), expected) and np.array_equal(expected, errors)


def test_near_the_threshold_it_succeeds_about_as_often_as_the_oracle():
    code, ours, oracle = code_for(0.06, 1.1), 0, 0
    for seed in range(30):
        syndrome = code.syndrome(words_of(errors_at(0.06, seed)))
        ours += BitDecoder(code.edges, COLUMNS, 0.06).run(code.row_ends, syndrome).converged
        oracle += (
            sum_product(*code.ones(), lanes_of(syndrome), np.full(BITS, np.log(0.94 / 0.06))) is not None
        )
    assert 5 < oracle < 30 and ours >= oracle - 3


@every_kernel
def test_kernels_agree_to_the_bit_even_when_stalled(kernel):
    code = code_for(0.05, 0.95)
    syndrome = code.syndrome(words_of(errors_at(0.05, 1)))
    ours, portable = (
        BitDecoder(code.edges, COLUMNS, 0.05, kernel=k).run(code.row_ends, syndrome)
        for k in (kernel, "portable")
    )
    assert not ours.converged and np.array_equal(ours.pattern, portable.pattern)
    assert (ours.iterations, ours.unsatisfied_on_input) == (
        portable.iterations,
        portable.unsatisfied_on_input,
    )


@every_kernel
def test_a_stalled_decoder_goes_on_after_a_split(kernel):
    code, words = code_for(0.05, 0.95), words_of(errors_at(0.05, 2))
    decoder = BitDecoder(code.edges, COLUMNS, 0.05, kernel=kernel)
    assert not decoder.run(code.row_ends, code.syndrome(words)).converged
    result = decoder.run(*code.checks(code.running_parities(words, 0, code.rows * 3 // 2)))
    assert result.converged and np.array_equal(result.pattern, words)


@every_kernel
def test_known_and_erased_bits(kernel):
    code, random = code_for(0.075, 1.1), np.random.default_rng(3)
    kind = random.choice(3, BITS, p=[0.57, 0.4, 0.03])
    errors = random.random(BITS) < np.array([0.11, 0, 0.5])[kind]
    syndrome = code.syndrome(words_of(errors))
    masks = {"known": words_of(kind == 1), "erased": words_of(kind == 2)}
    assert not BitDecoder(code.edges, COLUMNS, 0.11, kernel=kernel).run(code.row_ends, syndrome).converged
    result = BitDecoder(code.edges, COLUMNS, 0.11, kernel=kernel, **masks).run(code.row_ends, syndrome)
    assert np.array_equal(lanes_of(result.pattern), errors)


@every_kernel
@pytest.mark.parametrize("prior", [0.0, 1e-300, 0.02])
def test_a_saturated_decoder_stays_right(kernel, prior):
    code, words = code_for(0.02, 1.6), words_of(errors_at(0.003, 4))
    decoder = BitDecoder(code.edges, COLUMNS, prior, kernel=kernel)
    for _ in range(100):
        result = decoder.run(code.row_ends, code.syndrome(words))
        assert result.converged and np.array_equal(result.pattern, words)


@every_kernel
def test_it_ends_on_a_hopeless_syndrome(kernel):
    code = code_for(0.03, 1.1)
    syndrome = code.syndrome(words_of(errors_at(0.5, 5)))
    assert (
        BitDecoder(code.edges, COLUMNS, 0.03, kernel=kernel)
        .run(code.row_ends, syndrome, 10**9, 10)
        .iterations
        < 100
    )
    assert (
        BitDecoder(code.edges, COLUMNS, 0.03, kernel=kernel).run(code.row_ends, syndrome, 7, 10**9).iterations
        == 7
    )


def test_the_binding_checks_types_and_shapes():
    code = code_for(0.05, 1.2)
    decoder, zeros = BitDecoder(code.edges, COLUMNS, 0.05), np.zeros(code.rows, np.uint64)
    for row_ends, syndrome in (
        (code.row_ends, zeros[1:]),
        (code.row_ends[::-1].copy(), zeros),
        (code.row_ends + 1, zeros),
    ):
        with pytest.raises(ValueError):
            decoder.run(row_ends, syndrome)
    for syndrome in zeros.astype(float), zeros[None], np.zeros(2 * code.rows, np.uint64)[::2]:
        with pytest.raises(TypeError):
            decoder.run(code.row_ends, syndrome)
    for columns, qber, known in (
        (COLUMNS - 1, 0.05, None),
        (COLUMNS, float("nan"), None),
        (COLUMNS, 0.05, zeros),
    ):
        with pytest.raises(ValueError):
            BitDecoder(code.edges, columns, qber, known=known)
    with pytest.raises(ValueError, match="portable"):
        choose_kernel("vax")


@pytest.mark.parametrize("bits", sketch.POLYNOMIALS)
def test_power_sums_locate_as_many_errors_as_there_are_sums(bits):
    columns, random = 1 << bits - 7, np.random.default_rng(bits)
    assert sketch.sum_bits(columns) == bits
    for count in 1, 2, 7, 12:
        lanes = np.zeros(64 * columns, bool)
        lanes[[0, *random.choice(np.arange(1, 64 * columns), count - 1, replace=False)]] = True
        words = words_of(lanes)
        assert np.array_equal(sketch.locate(sketch.power_sums(words, 0, 12), columns), words)
    too_few = sketch.locate(sketch.power_sums(words, 0, 8), columns)
    assert too_few is None or not np.array_equal(too_few, words)


@pytest.mark.parametrize("bits", sketch.POLYNOMIALS)
def test_the_polynomials_are_primitive(bits):
    value, modulus, seen = 1, 1 << bits | sketch.POLYNOMIALS[bits], 0
    while seen == 0 or value != 1:
        value, seen = value << 1 ^ (modulus if value >> bits - 1 else 0), seen + 1
    assert seen == (1 << bits) - 1


def test_a_size_asks_for_nearly_the_rows_wanted():
    for rows in range(1, sizes.MAX_ROWS + 1):
        size = sizes.for_rows(rows)
        assert rows * 16 / 17 <= sizes.rows_asked(size) <= rows and not sizes.sums_asked(size)
    assert [sizes.sums_asked(sizes.for_sums(count)) for count in (1, 64)] == [1, 64] and sizes.for_sums(
        64
    ) == 255


@every_kernel
@pytest.mark.parametrize(
    ("family", "columns", "rows", "frames"),
    [("fast", 512, 90, 5), ("quiet", 8192, 1240, 1)],
    ids=["skipping once", "skipping in stages"],
)
def test_a_bit_that_is_sure_but_wrong_does_not_give_a_wrong_word(kernel, family, columns, rows, frames):
    """Late iterations skip sure columns. Here one of them is wrong from the start, as it is marked known."""
    code = shared_code(fit(family, columns, rows))
    heaviest = np.bincount(code.edges // 64).argmax()
    known = (np.arange(columns) == heaviest) * ~np.uint64(0)
    for seed in range(frames):
        errors = words_of(np.random.default_rng(seed).random(64 * columns) < 0.02)
        errors[heaviest] = 1
        syndrome = code.syndrome(errors)
        result = BitDecoder(code.edges, columns, 0.02, known=known, kernel=kernel).run(
            code.row_ends, syndrome
        )
        assert result.unsatisfied_checks == np.bitwise_count(code.syndrome(result.pattern) ^ syndrome).sum()
        assert np.bitwise_count(result.pattern ^ errors).sum() <= 1


@pytest.mark.parametrize("rows", [1170, 1240], ids=["stalled", "decoded"])
def test_a_long_frame_that_skips_in_stages_tells_the_truth_and_can_go_on(rows):
    code = shared_code(fit("quiet", 8192, rows))
    errors = words_of(np.random.default_rng(3).random(64 * 8192) < 0.02)
    syndrome = code.syndrome(errors)
    decoder = BitDecoder(code.edges, 8192, 0.02)
    result = decoder.run(code.row_ends, syndrome)
    assert result.converged == (rows == 1240)
    assert result.unsatisfied_checks == np.bitwise_count(code.syndrome(result.pattern) ^ syndrome).sum()
    split = code.checks(code.running_parities(errors, 0, 1280))
    assert np.array_equal(decoder.run(*split).pattern, errors)
