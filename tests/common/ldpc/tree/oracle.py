"""What the tree's answers say of one frame, by docs/protocol.md. A bit is an element of any dtype with XOR.

Only the codes and the generator are the product's; test_derivations.py holds those to the page.
"""

import numpy as np

from keymend.common import _native
from keymend.common.bits import lanes_of
from keymend.common.block.seeds import derive
from keymend.common.ldpc.probe import probe_checks
from keymend.common.ldpc.tree.code import LeafShape
from tests.common.polar import oracle as polar


class Frame:
    def __init__(self, lanes, seed):
        """`lanes` are the key's words, filled up with zeros, lane after lane."""
        shuffled = polar.shuffled(lanes, derive(seed, 1), _native.random_words)
        self._bits = np.append(shuffled, np.zeros(-shuffled.size % (256 * 64), lanes.dtype))
        self._seed = self._salt = derive(seed, 2)
        self._leaves = {}

    def told(self, reveal):
        """Yields pairs of what the reveal should hold, and what it does."""
        values, old = lanes_of(np.frombuffer(reveal.parities, np.uint64)), len(self._leaves)
        for unit, units, kind, rows, degree, *shape in (
            np.frombuffer(reveal.patches, "<u4").reshape(-1, 15).tolist()
        ):
            if unit not in self._leaves:
                self._leaves[unit] = _Leaf(self._node(unit, units), kind != 0, self._seed)
            bits = self._leaves[unit].told(kind, rows, degree, LeafShape(*shape))
            yield bits, values[: bits.size]
            values = values[bits.size :]
        self._salt = derive(self._salt, 0) if reveal.afresh else self._salt
        checked = [each for each in [*self._leaves.items()][old * (not reveal.afresh) :] if each[1].has_check]
        checks = np.unpackbits(np.frombuffer(reveal.checks, np.uint8), bitorder="little").reshape(-1, 16)
        assert not values.size
        for (unit, leaf), check in zip(checked, checks, strict=True):
            masks = _native.random_words((self._salt + unit * self._bits.size // (256 * 64)) % 2**64, 16)
            yield polar.check(polar.within_words(leaf.bits), 0, leaf.bits.size // 64, masks), check

    def _node(self, unit, units):
        bits, half = self._bits, 128
        while half >= units:
            first, second = bits.reshape(2, -1)
            bits, half = second if unit & half else first ^ second, half // 2
        return bits


class _Leaf:
    def __init__(self, bits, has_check, seed):
        self.bits, self.has_check, self._seed = bits, has_check, seed
        self._core, self._edges = bits.size // 64, np.empty(0, int)

    def told(self, kind, rows, degree, shape):
        if kind == 0 or (kind, rows) == (3, 0):
            return self.bits[: 64 * self._core * (kind == 0)]
        if kind == 1:
            code = shape.build()
            self._core, self._edges, self._cuts, rows = (
                shape.core,
                code.edges.astype(int),
                code.cuts,
                code.rows,
            )
        if kind == 3:
            added = probe_checks(derive(self._seed, self._edges.size), [degree] * rows, self._core)
            cuts, self._edges = added.row_ends + self._edges.size, np.append(self._edges, added.edges)
        else:
            cuts, self._cuts = self._cuts[:rows], self._cuts[rows:]
        edges = self._edges[:, None]
        running = np.bitwise_xor.accumulate(self.bits[edges - edges % 64 + (edges + np.arange(64)) % 64])
        return running[cuts - 1].ravel()
