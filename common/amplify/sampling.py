"""Upper bounds on the error rate of the untested bits, from the errors in a random test.

Each public function takes the number of key bits, the number of test bits and the number of errors in the
test. A bound fails with a chance of `epsilon` squared, which is what smoothing the min-entropy by `epsilon`
allows.
"""

import math
from bisect import bisect_left

_STIRLING_FROM = 1000  # From this count on, ln x! is taken from Stirling's series.


def serfling(key: float, test: float, errors: float, epsilon: float) -> float:
    """Returns the bound that Serfling's inequality gives, as Tomamichel et al. apply it."""
    return errors / test + math.sqrt((key + test) / (key * test) * (test + 1) / test * -math.log(epsilon))


def lims_approximation(key: float, test: float, errors: float, epsilon: float) -> float:
    """Returns the approximate bound in equation 5 of Lim et al., which fails more often than it should."""
    if not errors:
        raise ValueError("the paper's term needs some errors among the test bits of the decoy intensity")
    rate = errors / test
    weight, variance = (key + test) / (key * test), rate * (1 - rate)
    exponent = max(math.log2(weight / variance) - 2 * math.log2(epsilon), 0)
    return rate + math.sqrt(weight * variance / math.log(2) * exponent)


def hypergeometric(key: float, test: float, errors: float, epsilon: float) -> float:
    """Returns the bound that the exact, hypergeometric distribution gives.

    It searches for the fewest errors in the key at which a test with so few errors would be too unlikely.
    """
    key, test, errors = math.floor(key), math.floor(test), math.ceil(errors)
    if not key or errors >= test:
        return 1.0
    hidden = bisect_left(
        range(key + 1), True, key=lambda hidden: _log_tail(key, hidden, test, errors) <= 2 * math.log(epsilon)
    )
    return hidden / key


def _log_tail(key: int, hidden: int, test: int, errors: int) -> float:
    """Returns an upper bound on ln P(the test has at most `errors` errors).

    The key and the test together are taken to have `errors + hidden` errors, placed at random.
    """
    # The distribution is log-concave, so its tail falls at least as fast as at its first step. That step has
    # the ratio `down / up`, and so a geometric series bounds the tail.
    down, up = errors * (key - hidden), (hidden + 1) * (test - errors + 1)
    if down >= up:
        return 0.0
    size, wrong = key + test, hidden + errors
    cells = (
        *((errors, test * wrong), (test - errors, test * (size - wrong))),
        *((hidden, key * wrong), (key - hidden, key * (size - wrong))),
    )
    # Differences of lgamma would lose every digit on long blocks, so x ln x - x is taken out of each ln x!.
    divergence = sum(cell * math.log1p((cell * size - margins) / margins) for cell, margins in cells if cell)
    rest = sum(map(_rest, (key, test, wrong, size - wrong))) - sum(_rest(cell) for cell, _ in cells)
    return rest - _rest(size) - divergence - math.log((up - down) / up)


def _rest(count: int) -> float:
    """Returns ln x! - (x ln x - x), where x is `count`."""
    if count >= _STIRLING_FROM:
        return math.log(2 * math.pi * count) / 2 + 1 / (12 * count)
    return math.lgamma(count + 1) - count * math.log(count or 1) + count
