"""Cascade's passes, against docs/protocol.md in plain Python."""

import math
from fractions import Fraction
from itertools import pairwise

import numpy as np

from keymend.common.cascade.schedule import Schedule
from tests.common.wire.test_protocol_vectors import Generator, derive


def test_cascade_passes():
    def near(x):
        return max([2**k for k in range(60) if 4**k <= 2 * x * x], default=1)

    def cut(size, k):
        return [*range(k, size, k), size]

    def passes(method, index, asked=()):
        (found,) = Schedule(3000, 5, 0.03, method == "cascade-optimised").passes(index, [[np.array(asked)]])
        return found.order.tolist(), found.cuts[found.told].tolist()

    q, orders = (
        Fraction(round(0.03 * 2**20), 2**20),
        [Generator(derive(5, 4 + i)).permutation(3000) for i in range(3)],
    )
    assert passes("cascade", 2) == (orders[2], cut(3000, 4 * math.ceil(Fraction(73, 100) / q)))
    assert passes("cascade-optimised", 0) == (orders[0], cut(3000, near(1 / q)))
    assert passes("cascade-optimised", 2) == (orders[2], cut(3000, near(Fraction(3000, 4)))[:-1])
    asked = sorted([*cut(3000, 32), 1, 2, 4, 8, 16])
    level = {
        orders[0][at]: math.ceil(math.log2(b - a)) for a, b in pairwise([0, *asked]) for at in range(a, b)
    }
    order, told = [], []
    for wanted in range(1, 6):
        group = [bit for bit in orders[1] if level[bit] == wanted]
        k = min(near(3 / ((2**wanted - 1) * q * q)), near(Fraction(len(group), 4)))
        told, order = told + [len(order) + end for end in cut(len(group), k)[:-1]], order + group
    assert passes("cascade-optimised", 1, asked) == (order, told)
