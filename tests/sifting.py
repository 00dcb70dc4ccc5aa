"""Detections to sift."""

from functools import cache

import numpy as np

from keymend.common.amplify.estimation import terms_for
from keymend.common.amplify.protocols import BB84, Decoy
from keymend.lab.exchange import Exchange
from tests.conversation import converse

TWO_DECOYS = Decoy((0.5, 0.15, 0), (0.5, 0.35, 0.15), epsilon_sec=1e-3)
ONE_DECOY = Decoy((0.4, 0.13), (0.6, 0.4), epsilon_sec=1e-3)
PROTOCOLS = {"none": None, "bb84": BB84(), "two decoys": TWO_DECOYS, "one decoy": ONE_DECOY}


@cache
def record_of(protocol, size, qber=0.01, seed=1, test_share=0.35):
    """Without a protocol, it has intensities all the same."""
    return Exchange(protocol or TWO_DECOYS, qber, test_share).record(size, np.random.default_rng(seed))


def converse_on(detections, protocol=None, entropy_bits=None, leak_budget=None, bobs_memory=None, **options):
    terms = protocol and terms_for(protocol, entropy_bits, None, leak_budget)
    return converse(*detections, terms=(terms, terms), protocol=protocol, bobs_history=bobs_memory, **options)
