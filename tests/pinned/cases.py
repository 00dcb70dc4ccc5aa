"""Blocks that between them take every path through a session: each kind, method, option and failure."""

from dataclasses import dataclass, field

import numpy as np

from keymend import Detections, Samples
from keymend.common.amplify.protocols import BB84, Decoy
from tests.pinned.inputs import bits, coins, detections, gaussian, llrs, samples

TWO_DECOYS = Decoy((0.5, 0.15, 0), (0.6, 0.3, 0.1), 1e-6)
ONE_DECOY = Decoy((0.5, 0.15), (0.6, 0.4), 1e-6)
METHODS = "ldpc", "ldpc-fast", "ldpc-classic", "cascade", "cascade-optimised", "winnow", "polar", "ldpc-soft"


@dataclass
class Case:
    make: object  # It returns Alice's input and Bob's.
    both: dict = field(default_factory=dict)
    alice: dict = field(default_factory=dict)
    bob: dict = field(default_factory=dict)
    attempts: int = 1


def case(make, *, alice=(), bob=(), attempts=1, **both):
    return Case(make, both, dict(alice), dict(bob), attempts)


def _looping():
    sent = np.tile(gaussian("loop", 4000), 5)
    return Samples(0.5 * sent + gaussian("loop noise", sent.size)), Samples(sent)


def _correlated():
    sent = gaussian("filter", 20_001)
    return Samples(sent[1:] + sent[:-1]), Samples(sent[1:])


def _out_of_step():
    return detections("one", 20_000)[0], detections("other", 20_000)[1]


def _inverted_bases():
    sent, bases = coins("inverted", 20_000), coins("inverted bases", 20_000, 0.1)
    return Detections(sent, bases), Detections(sent, 1 - bases)


def _short():
    return bits("short", 20_000)


CASES = {
    **{method: case(lambda: bits("bits", 30_001), method=method) for method in METHODS},
    **{f"tiny {method}": case(lambda: bits("tiny", 61), method=method) for method in ("ldpc", "winnow")},
    "a hint and no reveal": case(_short, qber_hint=0.03, max_reveals=0),
    "a sample": case(_short, bob={"sample_bits": 1000}),
    "classes": case(_short, bob={"classes": coins("labels", 20_000) + coins("more labels", 20_000)}),
    "secret": case(_short, entropy_bits=15_000, bob={"entropy_bits": 14_000}),
    "secret with a budget": case(_short, entropy_bits=15_000, leak_budget=6000, method="polar"),
    "secret by winnow": case(_short, entropy_bits=15_000, method="winnow"),
    "secret that leans": case(lambda: bits("lean", 40_000, ones=0.46), entropy_bits=35_000),
    "secret twice": case(_short, entropy_bits=15_000, attempts=2),
    "reconciled twice": case(_short, attempts=2),
    "detections": case(lambda: detections("rows", 30_000)),
    "detections with a sample": case(lambda: detections("rows", 30_000), method="cascade"),
    "detections with gaps": case(lambda: detections("rows", 60_000, chances=(0.6, 0.3, 0.1), clicks=0.5)),
    "detections and a bound": case(lambda: detections("rows", 30_000), entropy_bits=12_000),
    "detections by ldpc-soft": case(lambda: detections("rows", 30_000, 0.2), method="ldpc-soft"),
    "bb84": case(lambda: detections("rows", 80_000), protocol=BB84()),
    "bb84 by cascade": case(lambda: detections("rows", 80_000), protocol=BB84(), method="cascade"),
    "bb84 with a subset": case(
        lambda: detections("rows", 80_000), protocol=BB84(key_bits=30_000), entropy_bits=15_000
    ),
    "bb84 with a weak detector": case(lambda: detections("rows", 200_000, weak=0.88), protocol=BB84()),
    "two decoys": case(
        lambda: detections("rows", 3_000_000, 0.01, TWO_DECOYS.probabilities, 0.3), protocol=TWO_DECOYS
    ),
    "one decoy": case(
        lambda: detections("rows", 3_000_000, 0.005, ONE_DECOY.probabilities, 0.3), protocol=ONE_DECOY
    ),
    "samples": case(lambda: samples("cv", 40_003), snr_hint=0.25),
    "secret samples": case(lambda: samples("cv", 80_000), snr_hint=0.25, entropy_bits=79_000),
    "samples twice": case(lambda: samples("cv", 20_000), snr_hint=0.25, attempts=2),
    "tiny samples": case(lambda: samples("cv", 300), snr_hint=0.25),
    "llrs": case(lambda: llrs("soft", 40_000), method="ldpc-soft"),
    "secret llrs": case(lambda: llrs("soft", 80_000), method="ldpc-soft", entropy_bits=80_000),
    "other lengths": case(lambda: (coins("a", 999), coins("b", 1000))),
    "other numbers of rows": case(lambda: (detections("a", 999)[0], detections("b", 1000)[1])),
    "other numbers of samples": case(lambda: (samples("a", 999)[0], samples("b", 1000)[1]), snr_hint=1),
    "other methods": case(_short, bob={"method": "polar"}),
    "other samples": case(_short, alice={"sample_bits": 1}, bob={"sample_bits": 2}),
    "other calls": case(_short, alice={"entropy_bits": 9000}),
    "other ids": case(_short, alice={"block_id": "other"}),
    "other protocols": case(lambda: detections("rows", 9000), protocol=BB84(), bob={"protocol": BB84(1e-9)}),
    "bits and detections": case(lambda: (coins("a", 999), detections("b", 999)[1])),
    "detections and bits": case(lambda: (detections("b", 999)[0], coins("a", 999))),
    "bits and samples": case(lambda: (coins("a", 999), samples("b", 999)[1]), method="ldpc-soft"),
    "samples and llrs": case(lambda: (samples("b", 999)[0], llrs("a", 999)[1]), method="ldpc-soft"),
    "samples and detections": case(lambda: (samples("b", 999)[0], detections("a", 999)[1])),
    "llrs and a sample": case(lambda: llrs("soft", 4000), method="ldpc-soft", alice={"sample_bits": 9}),
    "a hint over the limit": case(_short, qber_hint=0.3, entropy_bits=9000, bob={"entropy_bits": 8000}),
    "unrelated bits": case(lambda: bits("noise", 20_000, 0.5)),
    "unrelated bits with a sample": case(lambda: bits("noise", 20_000, 0.5), method="cascade"),
    "unrelated detections": case(_out_of_step),
    "unrelated detections with a sample": case(_out_of_step, method="cascade"),
    "unrelated detections under a protocol": case(_out_of_step, protocol=BB84()),
    "unrelated samples": case(lambda: samples("cv", 200_000, 0), snr_hint=0.25),
    "inverted bases": case(_inverted_bases),
    "a sample that sifting leaves no room for": case(lambda: detections("rows", 9000), sample_bits=4000),
    "the cap": case(lambda: bits("noisy", 20_000, 0.1), leak_cap=0.3, attempts=2),
    "the budget": case(_short, entropy_bits=15_000, leak_budget=2000),
    "too few reveals": case(_short, qber_hint=0.005, max_reveals=0, attempts=2),
    "too little entropy": case(_short, entropy_bits=3000, qber_hint=0.02),
    "too little entropy once corrected": case(_short, entropy_bits=3000),
    "too short a test": case(lambda: detections("rows", 1500), protocol=BB84(), attempts=2),
    "too noisy a test": case(lambda: detections("rows", 40_000, 0.25), protocol=BB84()),
    "under the threshold": case(lambda: detections("rows", 40_000), protocol=BB84(), entropy_bits=19_000),
    "a stuck source": case(lambda: bits("stuck", 20_000, ones=0.05), entropy_bits=15_000),
    "a dead detector": case(lambda: detections("rows", 40_000, weak=0), protocol=BB84()),
    "samples without a hint": case(lambda: samples("cv", 20_000)),
    "samples that loop": case(_looping, snr_hint=0.25),
    "correlated samples": case(_correlated, snr_hint=0.25),
}
