"""The mapping's message must say nothing of Alice's bits, or her samples must be refused."""

from contextlib import nullcontext
from unittest import mock

import numpy as np
import pytest
from scipy import stats

from keymend import Samples, Soft, reconcile
from keymend.common.cv import mapping
from keymend.common.cv.independence import dependence_in
from keymend.common.wire.fields import abort_message
from keymend.common.wire.transcript import Role
from tests.common.ldpc.soft.oracle import conjugate, product
from tests.conversation import seeded
from tests.samples import arrays, converse_on, quadratures, values_of

SIZE = 1 << 16
SIGNS = 1.0 - 2 * np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1)
STEPS = 127 / (4 * np.sqrt(8))


def told(measured, sent):
    """From the real messages: the mapping, and the bits that it is to hide."""
    talk = converse_on(measured, sent, 0.1)
    assert talk.keys[0] == talk.keys[1]
    message = np.frombuffer(talk.parsed(Role.ALICE)[0].mapping, np.int8)
    return message.reshape(-1, 8) / STEPS, talk.keys[0].octets()


def candidates(message):
    """For each group, the standard samples that each of the 256 signs would imply."""
    of_units = conjugate(product(*np.broadcast_arrays(conjugate(SIGNS), np.eye(8)[:, None]))) / 8
    return np.tensordot(message, of_units, 1)


def share_guessed(scores, key):
    """Up to the sign of all eight, which a lattice may not show."""
    guesses = scores.argmax(axis=1)
    return np.mean((guesses == key) | (guesses == ~key))


def unprotected():
    return mock.patch.object(
        mapping, "gaussianised", lambda standard, _: (standard / 1024).astype(np.float32)
    )


@pytest.mark.parametrize("protected", [True, False])
@pytest.mark.parametrize("offset", [0, 2047.3])
@pytest.mark.parametrize(("deviation", "volts"), [(1.5, None), (4, None), (4, 3.3e-4), (7, 1 / 3)])
def test_the_lattice_attack(deviation, volts, offset, protected):
    """Eve is granted the ADC's step, offset and gain."""
    analogue, sent = arrays(SIZE, 0.1)
    steps = np.rint(deviation * analogue.astype(float) + offset)
    with nullcontext() if protected else unprotected():
        message, key = told(steps.astype(np.int16) if volts is None else volts * steps, sent)
    groups = steps.reshape(-1, 8)
    implied = candidates(message) * groups.std(axis=0) + groups.mean(axis=0)
    guessed, chance = share_guessed(np.cos(2 * np.pi * implied).sum(axis=2), key), 2 / 256
    if protected:
        assert abs(guessed - chance) < 4 * np.sqrt(chance / key.size)
    else:
        assert guessed > 20 * chance


SHAPES = {
    "a large offset": lambda y: y + 30,
    "unequal quadratures": lambda y: y * np.tile([1, 5], y.size // 2) + np.tile([2, -7], y.size // 2),
    "four interleaved ADCs": lambda y: y * np.tile([1, 1.2, 0.7, 1], y.size // 4),
    "saturated": lambda y: y.clip(-0.8, 1.5),
    "skewed": np.exp,
    "one bit": lambda y: (y > 0.3).astype(int),
}


@pytest.mark.parametrize("shape", SHAPES)
def test_any_distribution_comes_out_gaussian_and_keeps_its_order(shape):
    measured = SHAPES[shape](arrays(4 * SIZE, 0.1)[0])
    standard = mapping.standardised(values_of(measured))
    random = seeded()
    first, second = (mapping.gaussianised(standard, random).reshape(-1, 8) for _ in range(2))
    for place, column in enumerate(first.T):
        assert stats.kstest(column, "norm").pvalue > 1e-4
        assert stats.spearmanr(column, measured[place::8]).statistic > 0.8
    assert stats.kstest((first**2).sum(axis=1), "chi2", (8,)).pvalue > 1e-4
    assert np.unique(first).size > 60_000 and np.mean(first == second) < 0.01


def test_the_gaussians_are_as_rough_as_independent_ones():
    """Exact quantiles would let Eve rule signs out by their histogram."""
    standard = mapping.standardised(values_of(arrays(SIZE, 0.1)[0]))
    random = seeded()
    draws = np.array([mapping.gaussianised(standard, random) for _ in range(200)])
    assert stats.kstest(np.sum(draws > 1, axis=1), "binom", (SIZE, stats.norm.sf(1))).pvalue > 1e-3
    assert np.abs(draws).max() > 4.8


def test_the_message_is_the_documented_product():
    measured, sent = arrays(SIZE, 0.1)
    message, key = told(measured, sent)
    implied = candidates(message)[np.arange(key.size), key]
    assert np.corrcoef(implied.ravel(), measured)[0, 1] > 0.998 and implied.std() == pytest.approx(
        1, abs=0.01
    )
    assert abs(np.unpackbits(key).mean() - 0.5) < 0.01


def test_the_bits_are_the_oss_and_not_the_seeds():
    both = [*map(Samples, arrays(20_000, 0.3))]
    assert len({reconcile(*both, snr_hint=0.3, seed=1)[0].key for _ in range(2)}) == 2


def with_gap(y):
    y[5000:5200] = 0
    return y


TIME = np.arange(4 * SIZE)
FAULTS = {
    "neighbours": (lambda y: y + 0.03 * np.roll(y, 1), "correlated, by 0.03 at a lag of 1"),
    "an echo": (lambda y: y + 0.05 * np.roll(y, 700), "at a lag of 700"),
    "oversampled": (lambda y: np.repeat(y[::2], 2), "one sample a symbol"),
    "a tilted ellipse": (lambda y: y + 0.1 * np.roll(y, 1) * np.tile([0, 1, 0, -1], SIZE), "orthogonalise"),
    "a pilot": (lambda y: y + 0.05 * np.cos(0.62 * TIME), "tone, at 0.0987"),
    "drift": (lambda y: y + 0.3 * np.sin(TIME / 9000), "drift"),
    "a buffer read twice": (lambda y: np.tile(y[: 2 * SIZE - 2], 3), "repeat themselves"),
    "bursts": (lambda y: y * (1 + (TIME % 1000 < 50)), "bursts"),
    "a gap": (with_gap, "gaps"),
    "a dead quadrature": (lambda y: y * np.tile([1, 0], 2 * SIZE), "do not vary"),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_dependent_samples_are_refused_unheard_with_the_cause(fault):
    change, cause = FAULTS[fault]
    measured, sent = arrays(4 * SIZE, 0.1)
    talk = converse_on(change(measured)[: sent.size], sent, 0.1)
    assert talk.error.reason == "mapping_failed" and cause in talk.error.detail
    assert not talk.parsed(Role.ALICE) and not any(map(str.isdigit, abort_message(talk.error).detail))
    # The remedy would show the cause too, so it stays with Alice.
    assert talk.error.remedy and not abort_message(talk.error).remedy


@pytest.mark.parametrize("size", [512, 1031, 5000, 70_001, 300_000])
def test_independent_samples_are_not_refused(size):
    random = np.random.default_rng(size)
    for _ in range(max(100_000 // size, 2)):
        y = random.normal(size=size)
        for measured in (
            y,
            np.rint(y),
            y > 1,
            random.standard_t(2, size),
            *(f(y[: size // 4 * 4]) for f in SHAPES.values()),
        ):
            held = values_of(measured * 1.0)
            assert dependence_in(held, mapping.standardised(held)).fault is None


def test_the_ledger_knows_samples_at_another_scale():
    y = arrays(100_001, 0.1)[0]
    assert (
        len(
            {
                each.bits
                for each in quadratures(y, 1e-200 * y.astype(float), 7.0 * y.astype(float) + 1e3, [*y])
            }
        )
        == 1
    )


@pytest.mark.parametrize(
    ("kind", "values", "cause"),
    [
        (Samples, [1.0, np.nan, 2], "NaN"),
        (Samples, [1 + 1j, np.inf], "infinity"),
        (Samples, np.zeros(100), "all the same"),
        (Samples, np.ones((100, 2)), r"I \+ 1j \* Q"),
        (Samples, [], "one dimension"),
        (Samples, b"\1\2\3\4", "frombuffer"),
        (Samples, ["1", "2"], "array of numbers"),
        (Samples, np.ones(9, bool), "array of numbers"),
        (Samples, np.ma.array([1.0, 2, 3], mask=[0, 1, 0]), "masked"),
        (Samples, np.broadcast_to(np.int8(1), 2**25 + 1), "shorter blocks"),
        (Soft, [0.1, np.nan], "give 0"),
        (Soft, [1j], "real numbers"),
    ],
)
def test_bad_arrays_are_named(kind, values, cause):
    with pytest.raises(ValueError, match=cause):
        kind(values)
