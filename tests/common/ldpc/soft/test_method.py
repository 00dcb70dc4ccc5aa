"""ldpc-soft, on samples, LLRs and bits."""

import pickle
from functools import partial
from unittest import mock

import numpy as np
import pytest

from keymend import History, Samples, Side, Soft, distil, reconcile
from keymend.bob.cluster.dispatch import ClusterWorkers
from keymend.common.amplify.length import Terms
from keymend.common.bits import BitString
from keymend.common.block.options import Options
from keymend.common.entropy import binary_entropy
from keymend.common.ldpc.soft import rate
from keymend.common.wire.transcript import Role
from keymend.inputs.keys import data_of
from tests.bob.cluster.test_dispatch import OneWorker, Unsteady
from tests.conversation import WORKERS, block_from, converse, keys, seeded, wrong_word
from tests.model.forms import Attempt, information, units
from tests.recount import assert_counted, hashed_bits
from tests.samples import arrays, beta_of, converse_on, quadratures, samples

pytestmark = pytest.mark.filterwarnings("ignore:as many bits were disclosed")


def agreed(talk):
    assert talk.keys[0] == talk.keys[1]
    for outcome in talk.outcomes:
        assert_counted(outcome.report, talk.messages)
    return talk.report


@pytest.mark.parametrize(
    ("snr", "least"),
    [
        (0.008, 0.87),
        (0.03, 0.93),
        (0.06, 0.94),
        (0.09, 0.94),
        (0.2, 0.94),
        (0.4, 0.92),
        (0.6, 0.9),
        (1, 0.87),
        (5, 0.38),
    ],
)
def test_beta_and_the_snr(snr, least):
    reports = [agreed(converse_on(*arrays(1 << 20, snr, seed), snr, seed)) for seed in range(2)]
    assert np.mean([beta_of(report, snr) for report in reports]) > least
    for report in reports:
        assert report.snr == pytest.approx(snr, abs=8 * np.sqrt(snr * (1 + snr) / 2**20) + 0.005 * snr)
        assert report.beta == pytest.approx(beta_of(report, report.snr))


@pytest.mark.parametrize("size", [1, 2, 7, 8, 9, 511, 513, 1023, 4099, 20_001, 2**18 + 13])
@pytest.mark.parametrize("snr", [0.03, 0.7])
def test_any_length(size, snr):
    report = agreed(converse_on(*arrays(size, snr), snr))
    assert report.key_bits == size and report.leaked_bits <= size + 512


def test_several_frames_with_a_wrong_word():
    with mock.patch.object(rate, "plan", partial(rate.plan, most_core=300)), wrong_word(2):
        talk = converse_on(*arrays(200_003, 0.5), 0.53)
    assert talk.parsed(Role.ALICE)[0].answer.ldpc.framing.frames > 2 and beta_of(agreed(talk), 0.5) > 0.8


def test_complex_integers_at_any_scale_and_a_discrete_modulation():
    random = np.random.default_rng(1)
    sent = random.choice([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j], 150_000)
    measured = 0.4 * sent + random.normal(size=sent.size) + 1j * random.normal(size=sent.size)
    measured = np.rint(40 * measured.real + 2000) + 1j * np.rint(25 * measured.imag - 77)
    report = agreed(converse_on(measured.astype(np.complex64), 1e-12 * sent, 0.16))
    assert report.input_bits == 300_000 and beta_of(report, 0.16) > 0.92


@pytest.mark.parametrize(
    ("factor", "least"), [(0.5, 0.45), (1.1, 0.9), (1.5, 0.75), (3, 0.4), (10, 0), (1000, 0)]
)
def test_a_wrong_hint_costs_key_and_not_the_block(factor, least):
    report = agreed(converse_on(*arrays(1 << 19, 0.075), 0.075 * factor))
    assert beta_of(report, 0.075) > least - 0.02 and report.round_trips < 25


def test_a_link_learns_its_snr_and_follows_it():
    history, betas = {}, []
    snrs = [0.1, 0.1, 0.1, *np.linspace(0.1, 0.115, 8), 0.06, 0.06, 0.2, 0.2]
    for seed, snr in enumerate(snrs):
        hint = 0.08 if seed < 5 else None  # the same hint again is no news
        betas.append(
            beta_of(agreed(converse_on(*arrays(1 << 19, snr, seed), hint, seed, history=history)), snr)
        )
    assert betas[0] < 0.8 and np.mean(betas[1:11]) > 0.925 and min(betas[12], betas[14]) > 0.9
    assert beta_of(converse_on(*arrays(1 << 19, 0.4), 0.4, history=history).report, 0.4) > 0.9
    assert "blocks" not in history


def test_a_hint_is_asked_for_while_nothing_is_lost():
    both, history = samples(50_000, 0.3), History()
    alice, bob = reconcile(*both, history=history)
    assert "snr_hint" in alice.reason and bob.reason == alice.reason and alice.leaked_bits == 0
    assert reconcile(*both, snr_hint=0.3, history=history)[1].reconciled
    assert reconcile(*samples(50_000, 0.3, 2), history=pickle.loads(pickle.dumps(history)))[1].reconciled


@pytest.mark.parametrize("size", [20_000, 1 << 16, 1 << 20])
@pytest.mark.parametrize("fault", ["unrelated", "out of step", "inverted", "conjugated"])
def test_unrelated_samples_fail_quickly(fault, size):
    measured, sent = arrays(size, 0.075)
    sent = {
        "unrelated": arrays(size, 1, 2)[1],
        "out of step": np.roll(sent, 1),
        "inverted": -sent,
        "conjugated": sent * np.tile([1, -1], size // 2),
    }[fault]
    with mock.patch("secrets.token_bytes", seeded()):  # A public call has no argument for this.
        alice, bob = reconcile(Samples(measured), Samples(sent), snr_hint=0.075, seed=1)
    assert alice.key is bob.key is None and "out of step" in alice.reason and "phase" in bob.reason
    assert bob.round_trips <= (5 if size == 1 << 20 else 15)


@pytest.mark.parametrize(
    ("qber", "least"), [(0.02, 0.55), (0.16, 0.92), (0.3, 0.92), (0.42, 0.9), (0.48, 0.55)]
)
def test_plain_bits_whatever_the_limits_of_other_methods(qber, least):
    alices, bobs = keys(1 << 20, qber)
    talk = converse(alices, bobs, method="ldpc-soft", qber_hint=qber)
    assert talk.keys[1] == alices and 1 - agreed(talk).leaked_bits / 2**20 > least * (
        1 - binary_entropy(qber)
    )
    assert (converse(alices, bobs, qber_hint=qber).error is None) == (qber < 0.15)


def soft_block(kind, size=300_001):
    random = np.random.default_rng(1)
    bits = random.integers(0, 2, size, np.uint8)
    signs, noise = 1.0 - 2 * bits, random.normal(size=size)
    llrs = {
        "Gaussian": 0.6 * (0.3 * signs + noise),
        "overconfident": 0.9 * (0.3 * signs + noise),
        "erasures": np.where(noise > 1, signs * np.inf, 0),
        "certain": signs * 1e9,
    }[kind]
    return BitString.pack(bits), data_of(Soft(llrs))


@pytest.mark.parametrize(
    ("kind", "kept"), [("Gaussian", 0.057), ("overconfident", 0.03), ("erasures", 0.13), ("certain", 0.49)]
)
def test_llrs_need_no_hint(kind, kept):
    alices, bobs = soft_block(kind)
    talk = converse(alices, bobs, method="ldpc-soft")
    assert talk.keys[1] == alices and 1 - agreed(talk).leaked_bits / alices.size > kept


@pytest.mark.parametrize("max_reveals", [0, 1])
def test_few_reveals_cost_key_and_not_the_block(max_reveals):
    for seed in range(6):
        report = agreed(converse_on(*arrays(1 << 18, 0.16, seed), 0.16, seed, max_reveals=max_reveals))
        assert report.round_trips <= 2 + max_reveals and beta_of(report, 0.16) > 0.85


@pytest.mark.parametrize("budget", [None, 100_000, 179_000, 185_000])
def test_a_secret_key_pays_for_all(budget):
    terms = Terms(190_000, leak_budget=budget)
    talk = converse_on(*arrays(200_000, 0.16), 0.16, terms=(terms, terms))
    if budget in (100_000, 179_000):
        assert talk.error.reason == "leak_budget" and talk.alice.account.disclosed_bits <= budget
    else:
        assert 4000 < agreed(talk).secret_bits == hashed_bits(talk.messages) == talk.keys[0].size


def test_the_transcript_says_no_more_of_the_mapped_bits_than_is_counted():
    with wrong_word():
        talk = converse_on(*arrays(3003, 0.5), 0.9)
    key, forms = int.from_bytes(np.packbits(talk.keys[0].unpack(), bitorder="little"), "little"), set()
    attempt = Attempt("ldpc-soft", units(3003), 1, 0, None)
    for ask, answer in zip(talk.parsed(Role.BOB), talk.parsed(Role.ALICE)[:-1], strict=False):
        for told, values in attempt.told(ask.ask, answer.answer):
            assert [(form & key).bit_count() % 2 for form in told] == values.tolist()
            forms.update(told)
    said = information(frozenset(forms), 3003) + 41 + 42
    assert talk.report.round_trips > 4 and 0.95 * talk.report.leaked_bits < said <= talk.report.leaked_bits


def test_a_first_answer_cannot_pass_for_a_repeated_one():
    def alter(message):
        if hasattr(message, "answer") and message.answer.ldpc.HasField("soft_code"):
            message.answer.ldpc.repeated = True

    assert "no syndrome was paid for" in converse_on(*arrays(20_000, 0.3), 0.3, alter=alter).error.detail


@pytest.mark.parametrize(
    "changes",
    [{"capacity": 1e-300}, {"capacity": np.nan}, {"precode_rows": 3, "short_rows": 0, "short_edges": 0}],
)
def test_a_code_out_of_range_is_not_built(changes):
    def alter(message):
        for name, value in changes.items() if hasattr(message, "answer") else ():
            setattr(message.answer.ldpc.soft_code, name, value)

    detail = converse_on(*arrays(200_000, 0.3), 0.3, alter=alter).error.detail
    assert detail in ("the capacity is out of range", "the code does not fit the frame")


def test_a_faulty_alice_cannot_keep_bob_decoding():
    def alter(message):
        if hasattr(message, "ask") and message.HasField("ask"):
            message.ask.ldpc.sizes = b"\1"

    talk = converse_on(*arrays(1 << 17, 0.3), 0.5, alter=alter)
    assert "at most 64 reveals" in talk.error.detail


def test_a_faulty_bob_cannot_make_alice_work_through_the_core_again_and_again():
    def alter(message):
        if hasattr(message, "ask") and message.HasField("ask"):
            message.ask.ldpc.sizes, message.ask.ldpc.degrees = b"\x40", b"\xff"

    assert "once at most" in converse_on(*arrays(1 << 17, 0.3), 1, alter=alter).error.detail


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda y, x: reconcile(y, x, snr_hint=0.3, method="polar"), "need the method ldpc-soft"),
        (lambda y, x: reconcile(y, x, qber_hint=0.3), "give snr_hint"),
        (lambda y, x: reconcile(y, x, snr_hint=-15), "not in decibels"),
        (lambda y, x: reconcile(y, x, snr_hint="0.3"), "a ratio"),
        (lambda y, x: reconcile(y, x, snr_hint=0.3, sample_bits=10), "sample_bits"),
        (lambda y, x: reconcile(y, x, snr_hint=0.3, classes=[0] * 1000), "classes"),
        (lambda y, x: reconcile(y, "01" * 500), "both sites"),
        (lambda y, x: reconcile("01", "01", snr_hint=0.3), "for samples"),
        (lambda y, x: reconcile(Soft([1, 2]), "01"), "only Bob"),
        (lambda y, x: reconcile(*arrays(1000, 0.3)), "keymend.Samples"),
        (lambda y, x: distil(y, x, snr_hint=0.3), "entropy_bits"),
        (lambda y, x: Side("bob", x, key_bits=7), "key_bits"),
    ],
)
def test_bad_calls_are_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call(*samples(1000, 0.3))


def test_the_sites_must_both_have_samples():
    bits, _ = keys(1000, 0)
    talk = converse(bits, *quadratures(arrays(1000, 1)[1]), method="ldpc-soft")
    assert talk.error.detail == "Bob's node gave samples, and Alice's did not"


def on_a_cluster(cluster):
    workers = ClusterWorkers(cluster, WORKERS, share_soft=True)
    return converse_on(*arrays(100_000, 0.2), 0.25, workers=workers).messages


def test_bob_says_the_same_wherever_he_decodes():
    steady, said = OneWorker(), converse_on(*arrays(100_000, 0.2), 0.25).messages
    liar = OneWorker(lambda run: type(run)(**vars(run) | {"pattern": run.pattern ^ np.uint64(1)}))
    for cluster in steady, Unsteady(2), liar, OneWorker(lambda _: None):
        assert on_a_cluster(cluster) == said
    assert len(steady.verdicts) > 3 and all(steady.verdicts) and not all(liar.verdicts)


def test_workers_get_samples_and_llrs_only_on_request():
    for held in *quadratures(arrays(100, 1)[1]), soft_block("Gaussian", 100)[1]:
        block = block_from("b", held, Options("ldpc-soft"))
        assert "dask_share_soft" in ClusterWorkers(None, WORKERS, share_labels=True).reason_to_keep(block)
        assert ClusterWorkers(None, WORKERS, share_soft=True).reason_to_keep(block) is None
