"""The polar tree through both sessions: when it is taken, what it leaks, and links that misbehave."""

import copy
from collections import Counter

import numpy as np
import pytest

from keymend.alice.methods.tree import FAST_TREE
from keymend.bob.workers import Workers
from keymend.common.amplify.length import Terms
from keymend.common.bits import BitString, lanes_of
from keymend.common.block.classes import Classes
from keymend.common.ldpc.decoder import usable_kernels
from keymend.common.ldpc.tree.frame import Kind, pack_patches, read_patches
from keymend.common.leakage.account import Limits
from keymend.common.session.forecast import record_qber
from keymend.common.wire.transcript import Role
from tests.common.ldpc.tree import oracle
from tests.conversation import converse, keys, tree_from, wrong_word
from tests.recount import assert_counted

LONG, MEGABIT = 1 << 22, 1 << 20


def warm(qber, bits=MEGABIT):
    memory = {}
    for _ in range(8):
        record_qber(memory, int(qber * bits), bits)
    return memory


def fast(pair, **options):
    """Returns a conversation that has taken the tree, ended in equal keys, and been counted rightly."""
    talk = converse(*pair, **{"method": "ldpc-fast", **options})
    assert talk.keys[0] == talk.keys[1] == pair[0] and has_tree(talk)
    for outcome in talk.outcomes:
        assert_counted(outcome.report, talk.messages)
    return talk


def has_tree(talk):
    return any(message.answer.HasField("tree") for message in talk.parsed(Role.ALICE))


def reveals(talk):
    return [reveal for message in talk.parsed(Role.ALICE) for reveal in message.answer.tree.reveals]


def test_the_default_method_on_a_steady_link():
    memory, bobs = {}, {}
    reports = [
        fast(keys(LONG, 0.02, seed), method="ldpc", history=memory, bobs_history=bobs, seed=seed).report
        for seed in range(8)
    ]
    assert reports[0].efficiency < 1.08
    assert np.mean([report.efficiency for report in reports[1:]]) < 1.06
    assert np.mean([report.round_trips for report in reports[1:]]) <= 4.5


@pytest.mark.parametrize(
    ("qber", "most"), [(0.003, 1.3), (0.01, 1.16), (0.03, 1.12), (0.07, 1.1), (0.11, 1.09)]
)
@pytest.mark.parametrize("bits", [MEGABIT, MEGABIT + 1, 777_777])
def test_a_cold_link_of_any_length_and_qber(bits, qber, most):
    report = fast(keys(bits, qber)).report
    assert report.efficiency < most and report.round_trips <= 12


@pytest.mark.parametrize("history", [None, 0.02])
def test_equal_keys(history):
    assert fast(keys(MEGABIT, 0), history=history and warm(history)).report.corrected_errors == 0


@pytest.mark.parametrize("hint", [0.002, 0.015, 0.02, 0.04, 0.14])
@pytest.mark.parametrize("history", [None, 0.01])
def test_a_wrong_hint_costs_little(hint, history):
    assert (
        fast(keys(MEGABIT, 0.01), qber_hint=hint, history=history and warm(history)).report.efficiency < 1.15
    )


def test_a_sample_of_one_bit_is_not_believed():
    talk = converse(*keys(MEGABIT, 0.03), method="ldpc-fast", sample_bits=1)
    assert has_tree(talk) and talk.report.efficiency < 1.12


@pytest.mark.parametrize(
    ("before", "now", "most"),
    [(0.02, 0.021, 1.13), (0.02, 0.025, 1.2), (0.02, 0.04, 1.4), (0.003, 0.11, 1.4), (0.06, 0.11, 1.3)],
)
def test_a_jump_loses_no_block(before, now, most):
    assert fast(keys(MEGABIT, now), history=warm(before)).report.efficiency < most


@pytest.mark.parametrize("burst_bits", [10, 1000, 20_000])
def test_bursts(burst_bits):
    assert fast(keys(MEGABIT, 0.02, burst_bits=burst_bits)).report.efficiency < 1.16


@pytest.mark.parametrize("asymmetry", [8, 1 / 8])
def test_a_noisier_value_is_found_within_a_cold_block_and_then_remembered(asymmetry):
    memory, bobs = {}, {}
    for seed in 1, 2:
        pair = keys(MEGABIT, 0.02, seed, asymmetry=asymmetry)
        assert fast(pair, history=memory, bobs_history=bobs).report.efficiency < 1.05
    # The link is mended, which costs one block some more.
    assert fast(keys(MEGABIT, 0.02), history=memory, bobs_history=bobs).report.efficiency < 1.2


@pytest.mark.parametrize("qber", [0.17, 0.5])
@pytest.mark.parametrize("history", [None, 0.02])
def test_a_block_over_the_limit_fails_with_that_cause(qber, history):
    talk = converse(*keys(MEGABIT, qber), method="ldpc-fast", history=history and warm(history))
    assert talk.error.reason == "qber_limit" and talk.alice.account.leaked_bits < MEGABIT / 2


def test_a_block_of_several_frames():
    talk = fast(keys((1 << 24) + 12_345, 0.02), method="ldpc")
    assert len(talk.parsed(Role.ALICE)[0].answer.tree.reveals) == 2 and talk.report.efficiency < 1.07


def test_every_kernel_says_the_same():
    pair = keys(600_000, 0.03)
    talks = [fast(pair, history=warm(0.025), workers=Workers(kernel)) for kernel in usable_kernels()]
    assert len({tuple(talk.messages[1:]) for talk in talks}) == 1


def test_a_failed_hash_brings_fresh_checks():
    with wrong_word():
        talk = fast(keys(MEGABIT, 0.06), history=warm(0.06))
    first, *_, last = reveals(talk)
    assert len({message.answer.tree.qber for message in talk.parsed(Role.ALICE)[:-1]}) == 1
    assert last.afresh and not last.parities and len(last.checks) == len(first.checks)
    assert last.checks != first.checks


def test_every_kind_of_patch_tells_what_the_protocol_says():
    seen = Counter()
    for before, now in (0.01, 0.05), (0.048, 0.05), (0.02, 0.02):
        pair = keys(200_001 if before < now else 2 * MEGABIT, now)
        with tree_from(1), wrong_word():
            talk = fast(pair, history=warm(before))
        frame = oracle.Frame(lanes_of(pair[0].words()), talk.alice.attempt.agreement.seed)
        for reveal in reveals(talk):
            assert all(np.array_equal(*each) for each in frame.told(reveal))
            seen.update(
                (each.kind, bool(each.rows or each.shape.outer)) for each in read_patches(reveal.patches)
            )
    assert len(seen) == 6


class _Cluster(Workers):
    on_a_cluster = True


_LABELS = Classes.of(np.arange(MEGABIT, dtype=np.uint8) % 2)


@pytest.mark.parametrize(
    "options",
    [
        {"classes": _LABELS},
        {"classes": _LABELS, "history": {"shares": [(1, 0.9, 1)]}},
        {"method": "ldpc", "history": {"shares": [(0, 0.98, 1)]}},
        {"method": "ldpc", "workers": _Cluster()},
        {"method": "ldpc-classic"},
        {"max_reveals": 3},
        {"max_reveals": 63},
        {"terms": (Terms(MEGABIT, 1e-10, MEGABIT // 2),) * 2},
        {"limits": Limits(leak_cap=0.5)},
        {"history": {"shares": [(0, 0.7, 1)]}},
    ],
    ids=[
        "classes",
        "uneven classes",
        "uneven values",
        "cluster",
        "classic",
        "few reveals",
        "nearly enough reveals",
        "budget",
        "low cap",
        "very uneven values",
    ],
)
def test_where_the_tree_would_do_worse_it_is_not_taken(options):
    with tree_from(1, FAST_TREE.room):
        talk = converse(
            *keys(MEGABIT, 0.02), **{"method": "ldpc-fast", "qber_hint": 0.02, **copy.copy(options)}
        )
    assert talk.keys[0] == talk.keys[1] and not has_tree(talk)


def test_labels_that_have_proved_useless_do_not_keep_a_link_from_the_tree():
    link = {"history": {}, "bobs_history": {}, "classes": _LABELS}
    assert not has_tree(converse(*keys(MEGABIT, 0.02), method="ldpc-fast", **link))
    fast(keys(MEGABIT, 0.02, 2), **link)


def _patched(change):
    """Changes the first patch that has a code with outer words."""

    def alter(reveal):
        patches = read_patches(reveal.patches)
        at = next(at for at, patch in enumerate(patches) if patch.shape.outer)
        reveal.patches = pack_patches([*patches[:at], *change(patches[at]), *patches[at + 1 :]])

    return alter


def _shaped(**fields):
    return _patched(lambda patch: [patch._replace(shape=patch.shape._replace(**fields))])


FAULTY_REVEALS = {
    "no patches": lambda reveal: reveal.Clear(),
    "half a patch": lambda reveal: setattr(reveal, "patches", reveal.patches[:-4]),
    "too few parities": lambda reveal: setattr(reveal, "parities", reveal.parities[:-8]),
    "too many parities": lambda reveal: setattr(reveal, "parities", reveal.parities + bytes(8)),
    "too few checks": lambda reveal: setattr(reveal, "checks", reveal.checks[:-2]),
    "a gap": _patched(lambda patch: []),
    "a leaf twice": _patched(lambda patch: [patch, patch]),
    "a leaf that is no node": _patched(lambda patch: [patch._replace(units=3)]),
    "a leaf that is the root": _patched(lambda patch: [patch._replace(units=256)]),
    "an unknown kind": _patched(lambda patch: [patch._replace(kind=4)]),
    "splits without a code": _patched(lambda patch: [patch._replace(kind=Kind.SPLITS, rows=1)]),
    "endless rows": _patched(lambda patch: [patch._replace(kind=Kind.RANDOM, rows=2**32 - 1, degree=2)]),
    "dense rows": _patched(lambda patch: [patch._replace(kind=Kind.RANDOM, rows=60, degree=60)]),
    "another length": _shaped(columns=1 << 14),
    "no rows": _shaped(core_rows=0),
    "too many columns of degree 2": _shaped(twos=2**32 - 1),
    "a high degree": _shaped(high_degree=1000, highs=1),
    "endless outer edges": _shaped(outer_edges=2**32 - 1),
    "a pull below zero": _shaped(lean=17),
}


@pytest.mark.parametrize("fault", FAULTY_REVEALS)
def test_bob_refuses_a_faulty_plan(fault):
    def alter(message):
        if message.DESCRIPTOR.name == "AliceMessage":
            FAULTY_REVEALS[fault](message.answer.tree.reveals[0])

    talk = converse(*keys(MEGABIT, 0.02), method="ldpc-fast", history=warm(0.02), alter=alter)
    assert talk.error.reason == "protocol_error" and len(talk.messages) == 2


@pytest.mark.parametrize("progress", [b"", b"\0\0", b"\x02\0", b"\0\x02", b"\xff\xff", bytes(4)])
def test_alice_refuses_progress_that_cannot_be(progress):
    def alter(message):
        if message.DESCRIPTOR.name == "BobMessage" and message.HasField("ask"):
            message.ask.tree.progress = progress

    assert converse(*keys(MEGABIT, 0.02), method="ldpc-fast", alter=alter).error.reason == "protocol_error"


def test_parities_that_are_noise_end_the_block_soon():
    def alter(message):
        for reveal in message.answer.tree.reveals if message.DESCRIPTOR.name == "AliceMessage" else ():
            kept = 8 * 256 * (len(reveal.parities) > 10_000)  # The head still shows a sound QBER.
            reveal.parities = reveal.parities[:kept] + BitString.ones(8 * len(reveal.parities[kept:])).data

    talk = converse(*keys(MEGABIT, 0.02), method="ldpc-fast", history=warm(0.02), alter=alter)
    assert talk.error.reason in ("qber_limit", "leak_cap", "reveal_limit")


@pytest.mark.parametrize("ones", [0.25, 0.65, 0.75, 0.8])
@pytest.mark.parametrize("qber", [0.02, 0.1])
def test_a_biased_key_on_a_cold_link(ones, qber):
    """Bob's rarer value then errs far more often, and his two values are not equally many."""
    random = np.random.default_rng(1)
    bits = random.random(3_000_017) < ones
    pair = BitString.pack(bits), BitString.pack(bits ^ (random.random(bits.size) < qber))
    report = fast(pair, method="ldpc").report
    assert report.efficiency < 1.05 and report.round_trips <= 16


def test_a_block_survives_any_misjudgement_of_the_entropy_share(monkeypatch):
    monkeypatch.setattr("keymend.bob.methods.ldpc.tree.share_level_of", lambda _: 150)
    report = fast(keys(LONG, 0.05), method="ldpc").report
    assert report.efficiency < 1.5 and report.round_trips <= 32
