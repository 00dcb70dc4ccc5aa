"""A short, blind run of each fuzz target. scripts/fuzz is the guided one, with sanitizers."""

import random

import pytest

from tests.fuzz import messages, native, store

SEEDS = messages.SEEDS | native.SEEDS | store.SEEDS


@pytest.mark.parametrize("target", SEEDS)
def test_damaged_seeds_are_handled(target):
    chance, seeds = random.Random(1), SEEDS[target]()
    assert len(seeds) > 50
    for seed in seeds:
        target(seed)
        damaged = bytearray(seed)
        damaged[chance.randrange(len(seed))] = chance.choice([0, 1, 127, 128, 255])
        target(bytes(damaged))
