"""Codes, frames and power sums, against docs/protocol.md in plain Python."""

import hashlib
import math
import struct
from functools import reduce
from itertools import accumulate, pairwise
from operator import xor

import numpy as np
import pytest

from keymend.common.bits import lanes_of
from keymend.common.ldpc import sketch
from keymend.common.ldpc.code import CodeShape, construct
from keymend.common.ldpc.layout import PuncturedLayout, WordLayout, puncturing_order
from keymend.common.ldpc.probe import probe_checks
from tests.common.wire.test_protocol_vectors import SHAPE, Generator, derive, rotr
from tests.conversation import keys


def connect(degrees, row_degrees, random):
    rows, sockets = len(row_degrees), [row for row, count in enumerate(row_degrees) for _ in range(count)]
    rows_of = [[] for _ in degrees]
    for mine, degree in reversed(list(zip(rows_of, degrees, strict=True))):
        while len(mine) < degree:
            for _ in range(64):
                row = sockets[socket := random.below(len(sockets))]
                if row not in mine:
                    break
            while row in mine:
                row = (row + 1) % rows
            mine.append(row)
            sockets[socket] = sockets[-1]
            sockets.pop()
    return rows_of


def forbidden_sets(row, degree, placed, earlier, most_walks):
    def steps(start):
        return [
            (c, end, its[start] - its[end])
            for c, its in enumerate(earlier)
            if start in its
            for end in its
            if end != start
        ]

    yield {(placed[end] + difference) % 64 for _, end, difference in steps(row) if end in placed}
    walks = [(None, row, 0)]
    for last, start, total in walks if degree <= 3 else ():
        if len(walks) >= most_walks:
            return
        for column, end, difference in steps(start):
            if len(earlier[column]) == 2 and column != last:
                walks.append((column, end, total + difference))
                for turn in (0, 32)[: (end in placed) * (2 if degree == 2 else 1)]:
                    yield {(placed[end] + total + difference + turn) % 64}


def dealt(row):
    return row if len(row) < 2 else dealt(row[::2]) + dealt(row[1::2])


def build(shape):
    row_degrees = [shape.edges // shape.rows + (row < shape.edges % shape.rows) for row in range(shape.rows)]
    return graph([degree for degree, count in shape.columns_by_degree for _ in range(count)], row_degrees, 1)


def graph(degrees, row_degrees, seed):
    """A list of rows, each a list of (word, shift)."""
    random = Generator(seed)
    return lifted(connect(degrees, row_degrees, random), len(row_degrees), random)


def lifted(rows_of, row_count, random, most_walks=128):
    shifts = []
    for rows in rows_of:
        placed = {}
        for row in rows:
            allowed = set(range(64))
            for forbidden in forbidden_sets(row, len(rows), placed, shifts, most_walks):
                allowed = allowed - forbidden or allowed
            start = random.below(64)
            placed[row] = min(allowed, key=lambda shift, start=start: (shift - start) % 64)
        shifts.append(placed)
    labels = random.permutation(len(shifts))
    return [
        dealt([(labels[c], its[row]) for c, its in enumerate(shifts) if row in its])
        for row in range(row_count)
    ]


def parity(words, edges):
    return reduce(xor, (rotr(words[word], shift) for word, shift in edges), 0)


@pytest.mark.parametrize("shape", [SHAPE, CodeShape(((2, 6), (3, 90), (4, 9)), 4), CodeShape(((1, 3),), 3)])
def test_codes_cuts_and_parities(shape):
    rows, code = build(shape), construct(shape)
    edges, cuts = [edge for row in rows for edge in row], list(accumulate(map(len, rows)))
    numbers = [64 * word + shift for word, shift in edges] + cuts
    assert code.fingerprint == hashlib.sha256(struct.pack(f"<{len(numbers)}I", *numbers)).digest()[:8]
    while len(cuts) < len(edges):
        cuts += [math.ceil((a + b) / 2) for a, b in pairwise([0, *sorted(cuts)]) if b - a >= 2]
    words = Generator(0).outputs(shape.columns)
    found = code.running_parities(np.array(words, np.uint64), 0, len(cuts))
    assert found.tolist() == [parity(words, edges[:cut]) for cut in cuts]


def test_interleaved_frames_and_the_probe():
    key, _ = keys(9001, 0)
    x = list(struct.unpack("<141Q", key.data.ljust(8 * 141, b"\0")))
    p = Generator(derive(5, 1)).permutation(141)
    y = [rotr(x[source], source) for source in p]
    for run in 0, 64:
        y[run : run + 64] = [sum((y[run + i] >> j & 1) << i for i in range(64)) for j in range(64)]
    z = [y[source] for source in p]
    layout = WordLayout(9001, 2, 72, 5)
    frames = layout.spread(key)
    assert frames.tolist() == [[*z[:70], 0, 0], [*z[70:], 0]] and layout.gather(frames) == key

    columns, shifts = (
        Generator(derive(derive(5, 2), 0)).permutation(70),
        Generator(derive(derive(5, 2), 1)).outputs(90),
    )
    edges = [(columns[e % 70], shifts[e]) for e in range(90)]
    assert probe_checks(5, [50, 40], 70).syndrome(frames[0]).tolist() == [
        parity(z, edges[:50]),
        parity(z, edges[50:]),
    ]


def test_punctured_frames():
    rows, listed, touched = build(SHAPE), [], set()
    for degree, most in (3, 0), (3, 1), (3, 2), (2, 1), (1, 0):
        for word in range(60):
            its = {index for index, row in enumerate(rows) if word in dict(row)}
            if len(its) == degree and len(its & touched) <= most:
                listed, touched = [*listed, word], touched | its
    punctured = [64 * word + lane for word in listed for lane in range(64)][:700]
    left = [position for position in Generator(derive(5, 1)).permutation(3840) if position not in punctured]
    fill, (key, _) = Generator(derive(5, 3)).outputs(60), keys(6001, 0)
    expected = np.array([[fill[at // 64] >> at % 64 & 1 for at in range(3840)]] * 2)
    expected[:, punctured] = 0
    for j, bit in enumerate([*key.unpack(), 0]):
        expected[j % 2, left[j // 2]] = bit
    layout = PuncturedLayout(6001, 2, puncturing_order(construct(SHAPE)), 60, 700, 5)
    assert np.array_equal([lanes_of(frame) for frame in layout.spread(key)], expected)


def test_power_sums():
    powers = list(
        accumulate(range(254), lambda value, _: value << 1 ^ (0x11D if value >> 7 else 0), initial=1)
    )
    words = Generator(3).outputs(2)
    positions = [at for at in range(128) if words[at // 64] >> at % 64 & 1]
    expected = [reduce(xor, (powers[(2 * j + 1) * at % 255] for at in positions)) for j in range(5)]
    assert sketch.power_sums(np.array(words, np.uint64), 0, 5) == expected
