"""The native polar code against the oracle, on every kernel that this CPU runs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from keymend.common import _native
from keymend.common.bits import BitString, lanes_of, words_of
from keymend.common.block.seeds import derive
from keymend.common.polar.design import design_for
from keymend.common.polar.layout import PolarLayout
from tests.common.polar import oracle

KERNELS = _native.kernels()
SEEDS = st.integers(0, 2**32)


def folded(bits):
    words = words_of(bits)
    _native.polar_fold(words)
    return words


def noise(words, qber, seed):
    return (np.random.default_rng(seed).random(64 * words) < qber).view(np.uint8)


def decode(kernel, errors, counts, ends, checked=None):
    """Tells Bob the lanes of `errors`, and the checks of `checked`. Returns his word, progress and tries."""
    none, found, ends = np.zeros_like(counts), np.zeros_like(errors), np.array(ends, np.uint32)
    _native.polar_learn(found, found.copy(), none, counts, _native.polar_tell(errors, none, counts))
    checks = _native.polar_checks(errors if checked is None else checked, 0, ends, 5)
    return found, *_native.polar_decode(kernel, found, counts, 0, ends, checks, 5)


@given(st.integers(1, 70), SEEDS)
def test_lanes_and_checks_are_those_of_the_specification(words, seed):
    random, bits = np.random.default_rng(seed), noise(words, 0.5, seed)
    before, after = np.sort(random.integers(0, 65, (2, words), np.uint8), axis=0)
    transformed, start = oracle.transform(bits), int(random.integers(words))
    new = oracle.told_mask(after) & ~oracle.told_mask(before)
    assert _native.polar_tell(folded(bits), before, after) == np.packbits(transformed[new]).tobytes()
    check = oracle.check(transformed, start, words, _native.random_words(seed + start, 16))
    ours = _native.polar_checks(folded(bits), start, np.array([words], np.uint32), seed)
    assert ours.tobytes() == np.packbits(check, bitorder="little").tobytes()


@settings(max_examples=60)
@given(st.integers(1, 150), st.floats(0, 0.2), st.none() | st.floats(0.001, 0.2), SEEDS)
def test_every_kernel_decides_as_the_oracle_does_right_or_wrong(words, qber, designed_for, seed):
    counts = np.random.default_rng(seed).integers(0, 65, words, np.uint8)
    counts = design_for(words, designed_for).counts if designed_for else counts
    bits = noise(words, qber, seed)
    expected = words_of(oracle.within_words(oracle.decode(oracle.transform(bits), oracle.told_mask(counts))))
    for kernel in KERNELS:
        found, passed, tries = decode(kernel, folded(bits), counts, [words], checked=expected)
        assert (passed, tries) == (1, 0) and np.array_equal(found, expected)


@pytest.mark.parametrize("words", [1000, 2048, 2049])
def test_flips_mend_most_wrong_decisions_alike_on_every_kernel(words):
    design, mended, stalled = design_for(words, 0.04), 0, 0
    for seed in range(30):
        errors = folded(noise(words, 0.041, seed))
        runs = [decode(kernel, errors, design.counts, design.ends) for kernel in KERNELS]
        assert len({(found.tobytes(), *rest) for found, *rest in runs}) == 1
        found, passed, tries = runs[0]
        right = design.ends[passed - 1] if passed else 0
        assert np.array_equal(found[:right], errors[:right])
        stalled += passed < design.ends.size
        mended += passed == design.ends.size and tries > 0
    assert mended > max(stalled, 10)


def test_the_design_foresees_how_often_plain_decoding_errs():
    counts, risks = _native.polar_design(500, 0.03, 1e-3)
    frames = [folded(noise(500, 0.03, seed)) for seed in range(600)]
    share_right = np.mean([decode(KERNELS[0], errors, counts, [500])[2] == 0 for errors in frames])
    assert 0.3 < risks.sum() < 1.5 and 0.4 < -np.log(share_right) / risks.sum() < 1.2


def test_hopeless_frames_cost_a_bounded_number_of_tries():
    design = design_for(4096, 0.01)
    _, passed, tries = decode(KERNELS[0], folded(noise(4096, 0.3, 1)), design.counts, design.ends)
    assert passed == 0 and 0 < tries <= 100


@given(st.integers(1, 200) | st.integers(4000, 13_000), SEEDS)
def test_the_layout_is_that_of_the_specification_and_can_be_undone(bits, seed):
    key = BitString.leading(np.random.default_rng(seed).bytes(bits), bits)
    shuffled = oracle.shuffled(lanes_of(key.words()), derive(seed, 1), _native.random_words)
    layout = PolarLayout(bits, 1 + seed % 3, seed)
    frames = layout.fold(key)
    expected = np.append(shuffled, np.zeros(64 * frames.size - shuffled.size, np.uint8)).reshape(
        len(frames), -1
    )
    for frame, its_bits in zip(frames, expected, strict=True):
        assert np.array_equal(oracle.within_words(lanes_of(frame)), oracle.transform(its_bits))
    assert layout.unfold(list(frames)) == key
