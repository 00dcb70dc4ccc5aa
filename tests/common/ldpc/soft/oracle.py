"""docs/protocol.md's mapping, and belief propagation, in floating point."""

import numpy as np


def conjugate(a):
    return np.concatenate((a[..., :1], -a[..., 1:]), -1)


def product(x, y):
    """Of octonions, along the last axis."""
    if x.shape[-1] == 1:
        return x * y
    (a, b), (c, d) = np.split(x, 2, -1), np.split(y, 2, -1)
    return np.concatenate(
        (product(a, c) - product(conjugate(d), b), product(d, a) + product(b, conjugate(c))), -1
    )


def layered_iterations(code, llrs, syndrome):
    """Yields the core's LLRs after each iteration."""
    core, lanes = code.shape.core, np.arange(64)
    beliefs, own = np.split(llrs.astype(float), [64 * core])
    rows = [
        row for part in (code.outer, code.precode) for row in np.split(part.edges.astype(int), part.ends[:-1])
    ]
    rows = [row[:, None] // 64 * 64 + (row[:, None] + lanes) % 64 for row in rows]
    weights = 1.0 - 2 * (syndrome[:, None] >> lanes.astype(np.uint64) & 1)
    weights[: own.size // 64] *= np.tanh(own / 2).reshape(-1, 64)
    messages = [np.zeros(row.shape) for row in rows]
    while True:
        for row, weight, sent in zip(rows, weights, messages, strict=True):
            inputs = beliefs[row] - sent
            biases = np.tanh(inputs / 2) + 1e-30
            sent[:] = 2 * np.arctanh(np.clip(weight * biases.prod(0) / biases, -0.99999, 0.99999))
            beliefs[row] = inputs + sent
        yield beliefs
