"""Links whose errors are uneven, wrong hints, and cold and tiny blocks, through the library."""

from itertools import islice

import numpy as np
import pytest

import keymend
from keymend.common.block.classes import Classes
from keymend.common.block.methods import METHODS
from keymend.common.wire.transcript import Role
from keymend.lab.channel import Channel
from tests.conversation import converse, keys
from tests.recount import assert_counted

pytestmark = pytest.mark.filterwarnings("ignore:.*nothing secret")


def results(channel, bits, blocks, warm=True, **options):
    history = keymend.History() if warm else None
    for seed, (alices, bobs, labels) in enumerate(islice(channel.labelled_pairs(bits, 5), blocks)):
        both = alices.unpack(), bobs.unpack()
        _, result = keymend.reconcile(*both, classes=labels, history=history, seed=seed, **options)
        assert result.key == alices.data, result.reason
        yield result


def efficiency(channel, bits=1 << 17, blocks=12, **options):
    return np.mean([each.net_efficiency for each in results(channel, bits, blocks, **options)])


def test_the_simulated_errors_are_as_uneven_as_asked():
    alices, bobs, labels = next(
        Channel(0.02, asymmetry=3, class_qbers=(0.01, 0.03)).labelled_pairs(1 << 21, 1)
    )
    wrong, groups = (alices ^ bobs).unpack(), 2 * labels + bobs.unpack()
    assert np.bincount(groups, wrong) / np.bincount(groups) == pytest.approx(
        [0.015, 0.005, 0.045, 0.015], rel=0.06
    )


@pytest.mark.parametrize("method", ["ldpc", "ldpc-fast"])
def test_uneven_errors_leak_less_and_useless_labels_no_more(method):
    even = efficiency(Channel(0.036), method=method)
    assert efficiency(Channel(0.036, asymmetry=6), method=method) < even - 0.05
    assert efficiency(Channel(0.036, class_qbers=(0.006, 0.066)), method=method) < even - 0.07
    assert efficiency(Channel(0.036, class_qbers=(0.036,) * 16), method=method) < even + 0.012


def test_a_cold_block_learns_as_it_decodes():
    even, uneven = (efficiency(Channel(0.04, asymmetry=r), blocks=5, warm=False) for r in (1, 9))
    assert uneven < even - 0.06


def test_a_link_whose_unevenness_turns_round_recovers_at_once():
    history, spent = keymend.History(), []
    for seed, asymmetry in enumerate([8, 8, 8, 1 / 8, 1 / 8, 1, 1]):
        both = (key.unpack() for key in keys(1 << 17, 0.04, seed, asymmetry=asymmetry))
        spent.append(keymend.reconcile(*both, history=history, seed=seed)[1].net_efficiency)
    assert max(spent[2], spent[4]) < 1.03 and max(spent[3], spent[5]) < 1.2 and spent[6] < 1.1


@pytest.mark.parametrize("method", METHODS)
def test_bits_and_errors_by_class(method):
    alices, bobs, labels = next(Channel(0.02, class_qbers=(0.01, 0.02, 0.03)).labelled_pairs(9001, 2))
    names, both = np.array(["Z", "X", "Y"])[labels], (alices.unpack(), bobs.unpack())
    first, second = keymend.reconcile(*both, classes=names, method=method, sample_bits=0, seed=1)
    assert second.class_bits == tuple(np.bincount(labels)[[1, 2, 0]]) and first.class_bits is None
    assert second.class_errors == tuple(np.bincount(labels, both[0] ^ both[1])[[1, 2, 0]])
    sampled = keymend.reconcile(*both, classes=labels, method=method, sample_bits=500, seed=1)[1]
    assert (sum(sampled.class_bits), sum(sampled.class_errors)) == (8501, sampled.corrected_errors)


@pytest.mark.parametrize("classes", [[0, 1], np.arange(1000), np.zeros((500, 2)), 5, [None, 1] * 500])
def test_bad_classes_are_refused(classes):
    with pytest.raises(ValueError, match="classes"):
        keymend.Side("bob", keys(1000, 0)[0].data, classes=classes)


def test_labels_travel_as_documented():
    classes = Classes.of(np.array([1, 15, 0], np.uint8))
    assert classes.nibbles(3) == b"\x1f\x00" and Classes.from_nibbles(b"\x1f\x00", 3) == classes


@pytest.mark.parametrize("count", [1, 2, 5, 16])
def test_all_that_bob_keeps_of_a_block_is_charged_to_it(count):
    alices, bobs, labels = next(
        Channel(0.03, asymmetry=2, class_qbers=(0.03,) * count).labelled_pairs(20_000, 1)
    )
    kept = {}
    talk = converse(alices, bobs, classes=Classes.of(labels), bobs_history=kept)
    assert_counted(talk.report, talk.messages)
    asked = 8 * sum(message.HasField("answer") for message in talk.parsed(Role.ALICE))
    (grades,) = kept["grades"]
    assert talk.report.feedback_bits == asked + 1 + (20_000).bit_length() + 8 + 4 * len(grades)


@pytest.mark.parametrize(("bits", "qber", "blocks"), [(5000, 0.03, 8), (30_000, 0.03, 3), (30_000, 0.08, 2)])
def test_a_wrong_hint_costs_little_more_than_none(bits, qber, blocks):
    cold = efficiency(Channel(qber), bits, blocks, warm=False)
    for hint in 0, 0.0003, qber / 8, qber / 4:
        assert efficiency(Channel(qber), bits, blocks, warm=False, qber_hint=hint) < cold + 0.15
        for method in "ldpc-fast", "polar":
            assert efficiency(Channel(qber), bits, 1, warm=False, qber_hint=hint, method=method) < 2.5


def test_a_hint_that_the_link_bears_out_is_not_probed():
    def probed(history, hint):
        talk = converse(*keys(30_000, 0.01), history=history, qber_hint=hint)
        return talk.parsed(Role.ALICE)[0].answer.ldpc.HasField("probe")

    history = {}
    assert [probed(history, hint) for hint in (0.01, 0.01, 0.001)] == [True, False, True]


def test_a_short_cold_block():
    assert efficiency(Channel(0.008), 22_000, 40, warm=False) < 1.3


@pytest.mark.parametrize("method", METHODS)
def test_no_block_discloses_more_than_it_holds(method):
    for bits in 1, 9, 64, 65, 100, 129, 256, 257, 320, 500, 700:
        for seed, hint in enumerate([None, 0, 0.1]):
            talk = converse(*keys(bits, 0.08 * (bits > 9), seed), method=method, qber_hint=hint, seed=seed)
            if talk.error:
                assert talk.error.reason == "qber_limit" or (method, talk.error.reason) == (
                    "ldpc-classic",
                    "reveal_limit",
                )
                continue
            report, tags = (
                talk.report,
                sum(message.HasField("key_hash") for message in talk.parsed(Role.ALICE)),
            )
            assert_counted(report, talk.messages)
            assert talk.keys[0] == talk.keys[1]
            assert report.leaked_bits + report.sampled_bits + report.discarded_bits <= bits + sum(
                range(41, 41 + tags)
            )
