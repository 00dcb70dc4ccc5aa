"""Detections and protocols as a caller gives them, and the message for each way of getting them wrong."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import keymend
from keymend import Detections, distil, reconcile
from keymend.common.amplify.protocols import BB84, Decoy
from tests.sifting import TWO_DECOYS, record_of

BITS, BASES = [0, 1, 1, 0], [0, 0, 1, 0]
RECORD = record_of(BB84(), 60_000)
EVEN, BIASED = (record_of(BB84(), 60_000, test_share=share) for share in (0.5, 0.15))
SENT, SEEN = RECORD.detections()
DECOYS = record_of(TWO_DECOYS, 60_000)


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ((BITS, BASES[:3]), "lengths differ: there are 4 bits and 3 bases"),
        ((BITS, BASES, [0] * 5), "5 intensities"),
        ((BITS, BASES, None, [1, 2]), "2 pulses"),
        (([], []), "shape"),
        (([BITS, BITS], [BASES, BASES]), "one dimension"),
        ((b"\x60", b"\x20"), "not packed"),
        ((np.ma.masked_equal(BITS, 1), BASES), "masked"),
        *((([0, 1, odd, 0], BASES), "double click") for odd in (2, 3, -1, np.nan, None, 0.5)),
        *(((BITS, [0, 1, odd, 0]), "third basis") for odd in (2, -1, 256, "X")),
        *(
            ((BITS, BASES, [0, 1, odd, 0]), "unknown intensity")
            for odd in (0.1, -1, 8, 256, "decoy", np.nan, None)
        ),
        ((BITS, BASES, None, [3, 5, 5, 9]), "number 5 is repeated; a double click"),
        ((BITS, BASES, None, [3, 7, 5, 9]), "out of order: 5 follows 7"),
        (([0] * 9, [0] * 9, None, [0, 2, 1, 3, 4, 5, 6, 7, 8]), "out of order: 1 follows 2"),
        *(
            ((BITS, BASES, None, odd), "whole numbers")
            for odd in ([-1, 1, 2, 3], [0, 0.5, 2, 3], [0, 1, 2, 2.0**60])
        ),
        ((BITS, BASES, None, np.array([0, 1, 2, 2**63], np.uint64)), "whole numbers"),
        ((BITS, BASES, None, np.array([0, 1, 2, 2**25], np.float32)), "whole numbers"),
    ],
)
def test_bad_arrays_are_refused(arrays, cause):
    with pytest.raises(ValueError, match=cause):
        Detections(*arrays)


@pytest.mark.parametrize("kind", [bool, np.int8, np.uint64, float, list, "text"])
def test_arrays_of_any_type_mean_the_same(kind):
    def converted(array):
        return (
            "".join(map(str, array))
            if kind == "text"
            else array.tolist()
            if kind is list
            else array.astype(kind)
        )

    pulses = np.arange(60_000) * 3
    pulses = pulses.astype(kind) if kind in (np.uint64, float) else pulses.tolist()
    sent = Detections(converted(RECORD.sent), converted(RECORD.alices_bases), pulses=pulses)
    seen = pickle.loads(pickle.dumps(RECORD.detections(np.arange(60_000) * 3)[1]))
    assert reconcile(sent, seen)[1].key == reconcile(SENT, SEEN)[0].key is not None
    assert repr(sent) == "<60000 detections>"


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: distil(SENT, SEEN), "needs Detections and a protocol"),
        (lambda: distil(BITS, BITS, protocol=BB84()), "a protocol needs Detections"),
        (lambda: distil(SENT, SEEN, protocol=BB84), "protocol is a keymend.protocols"),
        (lambda: distil(SENT, SEEN, protocol=TWO_DECOYS), "needs the intensities"),
        (lambda: distil(*DECOYS.detections(), protocol=BB84()), "use Decoy"),
        (lambda: distil(*DECOYS.detections(), protocol=Decoy((0.5, 0.1), (0.5, 0.5))), "unknown intensity 2"),
        (lambda: reconcile(*DECOYS.detections()[::-1]), "only Alice gives intensities"),
        (lambda: distil(SENT, SEEN, epsilon_pa=1e-3, protocol=BB84()), "leave epsilon_pa out"),
        (lambda: distil(SENT, SEEN, protocol=BB84(), sample_bits=9), "leave sample_bits out"),
        (lambda: distil(SENT, SEEN, protocol=BB84(), key_bits=9), "give it to the protocol"),
        (lambda: distil(BITS, BITS, float("inf")), "entropy_bits is from 0"),
        (lambda: reconcile(SENT, SEEN, classes=RECORD.bobs_bases), "leave classes out"),
        (lambda: BB84(0), "epsilon_sec"),
        (lambda: BB84(key_bits=0.5), "whole number"),
        (lambda: Decoy(0.5, 1), "list of numbers"),
        (lambda: Decoy((0.1, 0.5, 0), (0.7, 0.2, 0.1)), "a > b"),
    ],
)
def test_bad_arguments_are_refused(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()


def changed(record, **changes):
    return replace(
        record, **{name: change(getattr(record, name)) for name, change in changes.items()}
    ).detections()


def flip(array):
    return array ^ 1


def shifted(array):
    return np.roll(array, 1)


def slipping(array):
    return np.concatenate((array[:30_000], shifted(array[30_000:])))


MISTAKES = {
    "Alice holds 60000 detections, Bob 4, so they are out of step": (SENT, Detections(BITS, BASES)),
    "Alice's node gave detections, and Bob's sifted bits": (SENT, RECORD.seen),
    "give pulse numbers at both sites": (SENT, RECORD.detections(np.arange(60_000) + 1)[1]),
    "no pulse number in common": [RECORD.detections(np.arange(60_000) * 2 + at)[at] for at in (0, 1)],
    "Bob's bases seem to be the wrong way round": changed(BIASED, bobs_bases=flip),
    "wrong way round at both sites": changed(BIASED, alices_bases=flip, bobs_bases=flip),
    "one has its bases the wrong way round": changed(EVEN, bobs_bases=flip),
    "the sites are out of step": changed(RECORD, seen=shifted, bobs_bases=shifted),
    "the sites fall out of step": changed(RECORD, seen=slipping, bobs_bases=slipping),
    "inverted in the test basis": changed(RECORD, seen=lambda seen: seen ^ RECORD.bobs_bases),
    "0 detections match in the test basis": changed(RECORD, bobs_bases=np.zeros_like),
}


@pytest.mark.parametrize("cause", MISTAKES)
def test_both_sites_hear_the_cause_and_no_key_bit_is_shown(cause):
    alice, bob = MISTAKES[cause]
    sides = (
        keymend.Side("alice", alice, protocol=BB84()),
        keymend.Side("bob", bob, **({"protocol": BB84()} if isinstance(bob, Detections) else {})),
    )
    for report in (getattr(result, "report", result) for result in converse(*sides)):
        assert cause in report.reason and report.leaked_bits == 0


def converse(alice, bob):
    message = bob.start()
    while message and (message := alice.receive(message)):
        message = bob.receive(message)
    return alice.result, bob.result


@pytest.mark.parametrize("cause", ["out of step", "wrong way round", "inverted"])
def test_without_a_test_the_advice_is_for_detections(cause):
    assert cause in reconcile(*changed(EVEN, bobs_bases=flip))[1].reason


@pytest.mark.parametrize("bobs", [BB84(1e-9), BB84(key_bits=9), TWO_DECOYS, None])
def test_the_sites_must_name_the_same_protocol(bobs):
    terms = {"protocol": bobs} if bobs else {"entropy_bits": 9000}
    alice, _ = converse(keymend.Side("alice", SENT, protocol=BB84()), keymend.Side("bob", SEEN, **terms))
    assert (
        alice.report.reason.startswith("option_mismatch: the protocol is BB84(")
        and alice.report.sifting is None
    )


def test_either_sites_threshold_is_used_and_no_more():
    alice, bob = converse(
        keymend.Side("alice", SENT, protocol=BB84()),
        keymend.Side("bob", SEEN, protocol=BB84(), entropy_bits=9000),
    )
    assert alice.key == bob.key and alice.report.entropy_bits == 9000 < alice.report.estimate.entropy_bits


def test_a_bound_of_ones_own_is_for_the_sifted_bits():
    assert "after sifting, entropy_bits is from 0" in distil(SENT, SEEN, 50_000)[1].report.reason
    assert distil(SENT, SEEN, 20_000)[1].report.input_bits == np.sum(RECORD.alices_bases == RECORD.bobs_bases)


def test_intensities_that_no_channel_gives_are_named():
    swapped = changed(DECOYS, intensities=lambda places: np.array([1, 0, 2], np.uint8)[places])
    assert "no channel gives these counts" in distil(*swapped, protocol=TWO_DECOYS)[1].report.reason
