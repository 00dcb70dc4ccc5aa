"""The 16-bit kernels against each other, and against floating point."""

from itertools import islice

import numpy as np
import pytest

from keymend.common.bits import count_ones, words_of
from keymend.common.entropy import gaussian_capacity
from keymend.common.ldpc.decoder import usable_kernels
from keymend.common.ldpc.soft.capacity import llr_capacity, mapped_capacity, snr_with
from keymend.common.ldpc.soft.code import Reveals, SoftCode, fit
from keymend.common.ldpc.soft.decoder import SoftDecoder
from keymend.common.ldpc.soft.ensembles import ensemble_for
from tests.common.ldpc.soft.oracle import layered_iterations


def frame(snr, efficiency, columns, seed=1):
    """A code, the sizes of its LLRs, and which of them have the wrong sign."""
    random, capacity = np.random.default_rng(seed), mapped_capacity(snr)
    gains = snr * np.repeat(random.chisquare(8, 8 * columns), 8) / 8
    llrs = 2 * gains + 2 * np.sqrt(gains) * random.normal(size=64 * columns)
    code = SoftCode(fit(ensemble_for(capacity), columns, round(efficiency * capacity * columns), seed))
    return code, np.rint(1024 * np.abs(llrs)).clip(0, 32767).astype(np.int16), words_of(llrs < 0)


@pytest.mark.parametrize("snr", [0.03, 0.16, 1])
def test_every_kernel_gives_the_same_bits_through_reveals(snr):
    code, sizes, errors = frame(snr, 1.05, 1500)
    decoders = [SoftDecoder(code, sizes, code.syndrome(errors), kernel) for kernel in usable_kernels()]
    source, reveals = Reveals(code.shape), []
    for degree in 1, 2, 3, 7, 1:
        runs = [decoder.run(reveals, max_iterations=13) for decoder in decoders]
        assert len({(run.pattern.tobytes(), repr(run)) for run in runs}) == 1
        rows = source.next(code.shape.kept // 12, degree)
        reveals.append((rows, rows.parities(errors)))
    run = decoders[0].run(reveals)
    assert run.converged and np.array_equal(code.complete(run.pattern, code.syndrome(errors)), errors)


@pytest.mark.parametrize("snr", [0.03, 0.16, 0.5])
def test_it_follows_floating_point(snr):
    code, sizes, errors = frame(snr, 0.85, 2000)
    syndrome, wrong = code.syndrome(errors), errors[: code.shape.core]
    exact = (words_of(each < 0) for each in layered_iterations(code, sizes / 1024, syndrome))
    patterns = list(islice(exact, 30))
    early = SoftDecoder(code, sizes, syndrome).run(max_iterations=3)
    assert count_ones(early.pattern ^ patterns[2]) < 0.015 * 64 * wrong.size
    needed = 1 + next(at for at, pattern in enumerate(patterns) if np.array_equal(pattern, wrong))
    run = SoftDecoder(code, sizes, syndrome).run()
    assert np.array_equal(run.pattern, wrong) and run.iterations <= needed + 4


@pytest.mark.parametrize(("snr", "ceiling"), [(0.03, 0.996), (0.16, 0.984), (1, 0.919), (2, 0.849)])
def test_the_mappings_capacity(snr, ceiling):
    capacity = mapped_capacity(snr)
    assert capacity / gaussian_capacity(snr) == pytest.approx(ceiling, abs=0.001)
    assert snr_with(capacity) == pytest.approx(snr, rel=0.003)
    assert llr_capacity(frame(snr, 0.9, 10_000)[1]) == pytest.approx(capacity, rel=0.01)
