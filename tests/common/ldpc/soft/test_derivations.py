"""Multi-edge codes, their frames and reveals, against docs/protocol.md in plain Python."""

from collections import Counter
from itertools import accumulate, pairwise

import numpy as np
import pytest

from keymend.common.ldpc.soft.code import Reveals, SoftCode, SoftShape, fit
from keymend.common.ldpc.soft.ensembles import ensemble_for
from keymend.common.ldpc.soft.layout import SoftLayout
from tests.common.ldpc.test_derivations import connect, graph, parity
from tests.common.wire.test_protocol_vectors import Generator, derive
from tests.conversation import keys

SHAPE = SoftShape(77, (12, 6, 2), (700, 600, 1024), (1, 30, 21, 3, 2, 1), 7, 3, 11)


def apportion(total, weights):
    return [
        b - a for a, b in pairwise(total * each // (sum(weights) or 1) for each in [0, *accumulate(weights)])
    ]


def rows_of(shape):
    degrees = [
        degree for degree, count in zip((2, 3, 3), shape.class_columns, strict=True) for _ in range(count)
    ]
    long_rows = shape.precode_rows - shape.short_rows
    sockets = apportion(shape.short_edges, [1] * shape.short_rows)
    sockets += apportion(sum(degrees) - shape.short_edges, [1] * long_rows)
    precode = graph(degrees, sockets, derive(shape.seed, 0))
    counts = Counter(word for row in precode for word, _ in row)
    by_class = sorted(range(shape.core), key=counts.get)
    listed = [
        pull for pull, count in zip(shape.pulls, shape.class_columns, strict=True) for _ in range(count)
    ]
    pulls, outer = [listed[by_class.index(word)] for word in range(shape.core)], []
    for index, (degree, count) in enumerate(zip((1, 2, 3, 4, 6, 9), shape.outer_rows, strict=True)):
        random, degree = Generator(derive(derive(shape.seed, 1), index)), min(degree, shape.core)
        rows = connect([degree] * count, apportion(degree * count, pulls), random)
        outer += [[(word, random.below(64)) for word in row] for row in rows]
    return outer, precode


def test_the_frames_the_syndrome_and_the_reveals():
    key, _ = keys(2 * 64 * SHAPE.columns - 70, 0)
    bits = [*key.unpack().tolist(), *[0] * 70]
    words = [
        sum(bit << lane for lane, bit in enumerate(bits[at : at + 64])) for at in range(0, len(bits), 64)
    ]
    frame = [words[source] for source in Generator(derive(77, 3)).permutation(len(words))[SHAPE.columns :]]
    layout = SoftLayout(key.size, 2, SHAPE)
    ours = layout.spread(key)
    assert ours[1].tolist() == frame and layout.gather(ours) == key

    outer, precode = rows_of(SHAPE)
    syndrome = [parity(frame, row) ^ own for row, own in zip(outer, frame[SHAPE.core :], strict=True)]
    assert SoftCode(SHAPE).syndrome(ours[1]).tolist() == syndrome + [parity(frame, row) for row in precode]

    source, passes, unused = Reveals(SHAPE), 0, []
    for count, degree in (3, 2), (4, 3), (1, 3), (17, 1):
        if len(unused) < count * degree:
            order, shifts = (Generator(derive(derive(77, 2), 2 * passes + each)) for each in (0, 1))
            unused, passes = list(zip(order.permutation(20), shifts.outputs(20), strict=True)), passes + 1
        rows = [[unused.pop(0) for _ in range(degree)] for _ in range(count)]
        assert source.next(count, degree).parities(ours[1]).tolist() == [parity(frame, row) for row in rows]


@pytest.mark.parametrize("capacity", np.geomspace(0.001, 0.9, 25))
def test_a_code_fits_any_rate_and_length(capacity):
    for columns in *range(9, 60), 333, 5000:
        kept = max(round(min(capacity, 0.5) * columns), 2)
        shape = fit(ensemble_for(capacity), columns, kept, seed=columns)
        shape.check(columns)
        assert SoftCode(shape).syndrome(np.ones(columns, np.uint64)).size == columns - kept
