"""Plain numpy sum-product decoding, in floating point with the flooding schedule."""

import numpy as np


def parities(rows, columns, bits):
    return np.bincount(rows, bits[columns]).astype(int) % 2


def sum_product(rows, columns, syndrome, priors, iterations=100):
    """`rows` and `columns` list the ones of the matrix. Returns the pattern, or None."""
    to_bits = np.zeros(rows.size)
    for _ in range(iterations):
        llrs = priors + np.bincount(columns, to_bits, priors.size)
        if np.array_equal(parities(rows, columns, llrs < 0), syndrome):
            return llrs < 0
        to_checks = llrs[columns] - to_bits
        logs = np.log(np.clip(np.tanh(np.abs(to_checks) / 2), 1e-12, 1 - 1e-12))
        flipped = (np.bincount(rows, to_checks < 0) + syndrome)[rows] - (to_checks < 0)
        others = np.minimum(np.exp(np.bincount(rows, logs)[rows] - logs), 1 - 1e-12)
        to_bits = 2 * np.arctanh(others) * (1 - 2 * (flipped % 2))
    return None
