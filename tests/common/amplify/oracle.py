"""The modified Toeplitz hash by PyPI's randextract."""

import numpy as np


def by_randextract(bits, seed, output_bits):
    # On demand: it takes seconds to load, in every process that collects the tests.
    from galois import GF2
    from randextract import ModifiedToeplitzHashing

    hashing = ModifiedToeplitzHashing(len(bits), output_bits)
    return np.array(hashing.extract(GF2(bits), GF2(seed) if hashing.seed_length else None), np.uint8)


def random_case(size, output_bits, seed=0):
    random = np.random.default_rng([size, output_bits, seed])
    bits, hash_seed = (random.integers(0, 2, length, np.uint8) for length in (size, size - 1))
    return bits, hash_seed, by_randextract(bits, hash_seed, output_bits)
