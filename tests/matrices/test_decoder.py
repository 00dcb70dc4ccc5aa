"""`keymend.Decoder` on matrices of any shape."""

import copy
import pickle
import signal

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st
from ldpc import BpDecoder

from keymend import Decoder
from keymend.common.ldpc.decoder import usable_kernels


def regular_matrix(checks, bits, seed=0):
    random, matrix = np.random.default_rng(seed), np.zeros((checks, bits), np.uint8)
    for _ in range(3):
        matrix[random.permutation(bits) % checks, np.arange(bits)] = 1
    return matrix


MATRIX = regular_matrix(501, 1003)


def frames(count, qber, bits=1003, seed=0):
    random = np.random.default_rng(seed)
    alices = random.integers(0, 2, (count, bits), np.uint8)
    return alices, alices ^ (random.random(alices.shape) < qber)


@pytest.mark.filterwarnings("ignore:the matrix has more checks")
@given(st.integers(1, 30), st.integers(1, 70), st.floats(0.02, 0.9), st.integers(0, 130), st.integers(0, 999))
def test_any_matrix_gives_its_product_and_marks_exactly_the_frames_that_reach_it(
    checks, bits, density, count, seed
):
    matrix = np.random.default_rng(seed).random((checks, bits)) < density
    matrix[0, 0] = True
    decoder, (alices, bobs) = Decoder(matrix), frames(count, 0.05, bits, seed)
    syndromes = decoder.syndrome(alices)
    assert np.array_equal(syndromes, alices.astype(int) @ matrix.T % 2)
    syndromes[::7, -1] ^= 1  # which may be beyond reach
    decoded = decoder.decode(bobs, syndromes, 0.05)
    assert np.array_equal(decoded.converged, (decoder.syndrome(decoded) == syndromes).all(axis=1))
    assert np.array_equal(decoded[~decoded.converged], bobs[~decoded.converged])


def test_a_frame_does_not_depend_on_its_neighbours_or_the_kernel():
    decoder, (alices, bobs) = Decoder(MATRIX), frames(70, 0.072)
    syndromes, given = decoder.syndrome(alices), bobs.copy()
    decoded = decoder.decode(bobs, syndromes, 0.072)
    assert 10 < decoded.converged.sum() < 70 and np.array_equal(bobs, given)
    for at in range(0, 70, 5):
        alone = decoder.decode(bobs[at].tolist(), syndromes[at], "7.2%")
        assert np.array_equal(alone, decoded[at]) and alone.converged is bool(decoded.converged[at])
    for kernel in usable_kernels():
        assert np.array_equal(Decoder(MATRIX, kernel=kernel).decode(bobs, syndromes, 0.072), decoded)


def test_it_fails_no_more_frames_than_pypi_ldpc():
    sparse, (alices, bobs) = scipy.sparse.csr_matrix(MATRIX), frames(128, 0.068, seed=1)
    decoder, theirs = (
        Decoder(sparse),
        BpDecoder(sparse, error_rate=0.068, max_iter=100, bp_method="product_sum"),
    )
    ours = (decoder.decode(bobs, decoder.syndrome(alices), 0.068) != alices).any(axis=1).sum()
    failed = sum(not np.array_equal(theirs.decode(decoder.syndrome(each)), each) for each in alices ^ bobs)
    assert 0 < ours <= failed + 2 * failed**0.5


def test_a_qber_for_each_column_serves_for_punctured_and_known_bits():
    decoder, qbers = Decoder(MATRIX), np.r_[np.full(200, 0.5), np.zeros(400), np.full(403, 0.04)]
    alices, bobs = frames(64, qbers)
    assert (decoder.decode(bobs, decoder.syndrome(alices), qbers) == alices).all(axis=1).sum() >= 62
    assert not decoder.decode(bobs, decoder.syndrome(alices), 0.1).converged.any()


def test_a_decoder_and_its_frames_can_be_sent_to_another_process():
    decoder, (alices, bobs) = pickle.loads(pickle.dumps(Decoder(MATRIX))), frames(3, 0.01)
    decoded = pickle.loads(pickle.dumps(decoder.decode(bobs, decoder.syndrome(alices), 0.01)))
    assert decoded.converged.tolist() == [True] * 3 and type(decoded ^ alices) is np.ndarray


def test_a_part_or_a_copy_of_the_frames_knows_which_converged():
    decoder, (alices, bobs) = Decoder(MATRIX), frames(3, np.array([[0.01], [0.4], [0.01]]))
    decoded = decoder.decode(bobs, decoder.syndrome(alices), 0.01)
    assert [frame.converged for frame in decoded] == [True, False, True] and decoded[1].converged is False
    for same in decoded.copy(), copy.copy(decoded), copy.deepcopy(decoded), decoded[:, :9], decoded[..., 1:]:
        assert same.converged.tolist() == [True, False, True]
    assert decoded[1:].converged.tolist() == decoded[[1, 0]].converged.tolist() == [False, True]
    assert decoded[0, :9].converged is decoded[0][:9].converged is decoded[0].copy().converged is True
    assert decoded[0, 5] == alices[0, 5] and decoded[decoded == 1].converged is None


def test_ctrl_c_stops_a_decoder_that_would_take_days():
    decoder, (alices, bobs) = Decoder(MATRIX), frames(25_600, 0.4)
    syndromes, before = decoder.syndrome(alices), signal.signal(signal.SIGALRM, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            signal.setitimer(signal.ITIMER_REAL, 0.5)
            decoder.decode(bobs, syndromes, 0.01, max_iterations=1 << 20)
    finally:
        signal.signal(signal.SIGALRM, before)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"bits": np.zeros((1003, 2))}, r"\(frames, 1003\)"),
        ({"bits": np.full(1003, 2)}, "0 or 1"),
        ({"syndrome": np.zeros((2, 501))}, "syndrome needs"),
        ({"qber": 3}, "qber is a fraction"),
        ({"qber": None}, "qber is a fraction"),
        ({"qber": [0.1, 0.1]}, "each of the 1003 columns"),
        ({"max_iterations": 0}, "max_iterations"),
    ],
)
def test_bad_arguments(change, cause):
    with pytest.raises(ValueError, match=cause):
        Decoder(MATRIX).decode(**{"bits": np.zeros(1003), "syndrome": np.zeros(501), "qber": 0.1} | change)


def floating_point(matrix, llrs, syndrome, iterations=100):
    """Flooding sum-product. Whether it reaches the syndrome."""
    rows, columns = matrix.nonzero()
    sent = np.zeros(rows.size)
    for _ in range(iterations):
        biases = np.tanh((llrs + np.bincount(columns, sent))[columns] / 2 - sent / 2) + 1e-30
        products = np.multiply.reduceat(biases, np.searchsorted(rows, range(len(matrix)))) * (
            1 - 2.0 * syndrome
        )
        sent = 2 * np.arctanh(np.clip(products[rows] / biases, -1 + 1e-13, 1 - 1e-13))
        if np.array_equal(np.bincount(rows, (llrs + np.bincount(columns, sent) < 0)[columns]) % 2, syndrome):
            return True
    return False


def repeat_accumulate(kept, repeats, checks):
    random, matrix = np.random.default_rng(1), np.zeros((checks, kept + checks), np.uint8)
    for column in range(kept):
        matrix[random.choice(checks, repeats, replace=False), column] = 1
    matrix[:, kept:] = np.eye(checks, dtype=np.uint8) + np.eye(checks, k=-1, dtype=np.uint8)
    return matrix


@pytest.mark.parametrize("soft", [False, True])
def test_a_low_rate_code_decodes_as_well_as_in_floating_point(soft):
    matrix, random = repeat_accumulate(60, 150, 2940), np.random.default_rng(2)
    decoder, (alices, bobs) = Decoder(matrix), frames(40, 0.305, 3000)
    syndromes, signs = decoder.syndrome(alices), 1.0 - 2 * alices
    if soft:
        llrs = 0.82 * (0.41 * signs + random.normal(size=signs.shape))
        decoded = decoder.decode_soft(llrs, syndromes, max_iterations=100)
    else:
        llrs = np.log(0.695 / 0.305) * (1.0 - 2 * bobs)
        decoded = decoder.decode(bobs, syndromes, 0.305, max_iterations=100)
    exact = sum(map(floating_point, [matrix] * 40, llrs, syndromes))
    assert 5 < exact < 39 and decoded.converged.sum() >= exact - 3
    assert np.array_equal(decoder.syndrome(decoded[decoded.converged]), syndromes[decoded.converged])


def test_soft_input_is_the_same_on_every_kernel_and_in_any_company():
    alices, _ = frames(70, 0)
    llrs = 2.8 * (1.0 - 2 * alices + 0.84 * np.random.default_rng(1).normal(size=alices.shape))
    llrs[:, :20], llrs[:, 20:40] = 0, np.inf * (1.0 - 2 * alices[:, 20:40])
    syndromes = Decoder(MATRIX).syndrome(alices)
    first, *others = (Decoder(MATRIX, kernel=each).decode_soft(llrs, syndromes) for each in usable_kernels())
    assert 10 < first.converged.sum() < 70 and all(np.array_equal(first, other) for other in others)
    assert np.array_equal(first, np.where(first.converged[:, None], alices, llrs < 0))
    assert np.array_equal(Decoder(MATRIX).decode_soft(llrs[66], syndromes[66]), first[66])


@pytest.mark.parametrize(
    ("llrs", "cause"),
    [([np.nan] * 1003, "NaN"), ([1j] * 1003, "real"), ([1.0] * 9, "shape"), ([[1.0] * 1003], "syndrome")],
)
def test_bad_llrs_are_named(llrs, cause):
    with pytest.raises(ValueError, match=cause):
        Decoder(MATRIX).decode_soft(llrs, [0] * 501)
