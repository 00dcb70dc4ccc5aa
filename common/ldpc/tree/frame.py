"""Keeps the leaves of one frame, and works out what Alice tells of them, in the same way at both sites.

A frame is 256 equal *units*. A leaf is a power of two of them, and starts at a multiple of its length. Alice
describes all that she tells in *patches*. A patch either opens the next leaf or adds to an earlier one.
"""

import struct
from enum import IntEnum
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from keymend.common import _native
from keymend.common.bits import Indices, Words, ceil_div
from keymend.common.block.seeds import Purpose, derive
from keymend.common.block.shuffle import Shuffle
from keymend.common.errors import expect
from keymend.common.ldpc.code import LANES, shared_code
from keymend.common.ldpc.probe import probe_checks
from keymend.common.ldpc.tree.code import MAX_COLUMNS, LeafShape
from keymend.common.leakage.account import Account
from keymend.v1 import peer_pb2 as wire

UNITS = 256
MAX_WORDS = 1 << 18  # A frame has at most so many words.
CHECK_BITS = 16
MAX_ANSWERS = 64
# Building and decoding take time and memory for each edge. So a leaf may hold only so many for each word, and
# all of a frame's patches may name only so many. A first plan has about three.
_HELD_EDGES, _NAMED_EDGES = 20, 32
NO_EDGES: Indices = np.empty(0, np.uint32)
_NO_SHAPE = LeafShape(*[0] * len(LeafShape._fields))
_PATCH = struct.Struct(f"<{5 + len(_NO_SHAPE)}I")


class Kind(IntEnum):
    """Says what a patch tells of its leaf."""

    CORE = 0  # It tells the core itself, from which the rest follows. Without a code, that is the whole leaf.
    CODE = 1  # It tells the syndrome of a new code, which takes the place of all earlier rows.
    SPLITS = 2  # It splits `rows` more rows of the code in two.
    RANDOM = 3  # It adds `rows` rows, each over `degree` words of the core. A sure leaf opens with none.


class Patch(NamedTuple):
    """Describes some parities of the leaf that starts at `unit`."""

    unit: int
    units: int
    kind: int
    rows: int = 0
    degree: int = 0
    shape: LeafShape = _NO_SHAPE


def pack_patches(patches: list[Patch]) -> bytes:
    return b"".join(_PATCH.pack(*patch[:-1], *patch.shape) for patch in patches)


@lru_cache(maxsize=32)  # A steady link sends the same few plans again and again.
def read_patches(packed: bytes) -> list[Patch]:
    expect(len(packed) % _PATCH.size == 0 and len(packed) <= UNITS * _PATCH.size, "the patches are malformed")
    patches = [Patch._make((*each[:5], LeafShape(*each[5:]))) for each in _PATCH.iter_unpack(packed)]
    expect(
        all(first.unit < second.unit for first, second in pairwise(patches)), "the patches are out of order"
    )
    return patches


def shuffle_for(key_bits: int, seed: int) -> Shuffle:
    """Returns the shuffle of a key into the fewest frames that hold it."""
    return Shuffle(key_bits, ceil_div(key_bits, LANES * MAX_WORDS), seed, UNITS)


def charge_for(answer: wire.TreeAnswer, frames: int, account: Account) -> None:
    """Charges for an answer, and for Bob's reply to it, which has his estimates and each frame's progress."""
    leaked = sum(8 * (len(each.parities) + len(each.checks)) for each in answer.reveals)
    account.charge(leaked=leaked, feedback=24 + 16 * frames)


class Leaf:
    """Holds one site's words of a leaf, and the rows that have been told of it.

    The rows are kept as in common/ldpc/code.py: as one list of edges, and the *cuts* in it at which Alice has
    told the running parity.
    """

    def __init__(self, opening: Patch, words: Words) -> None:
        self.unit, self.units, self.words = opening.unit, opening.units, words
        self.has_check = opening.kind != Kind.CORE
        self.is_told = False
        self.shape: LeafShape | None = None
        self.core, self.splits = words.size, 0
        self.edges = self.cuts = NO_EDGES

    def takes(self, patch: Patch) -> bool:
        """Says whether a patch fits this leaf."""
        shape = self.shape
        if self.is_told or patch.units != self.units or patch.kind > Kind.RANDOM:
            return False
        if patch.kind == Kind.CODE:
            return patch.shape.columns == self.words.size and patch.shape.fits()
        if patch.kind == Kind.SPLITS:
            return bool(
                shape and not shape.outer and shape.core_rows + self.splits + patch.rows <= shape.edges
            )
        room = _HELD_EDGES * self.words.size - self.edges.size
        return patch.kind == Kind.CORE or (
            self.words.size <= MAX_COLUMNS
            and 0 < patch.degree <= self.core
            and patch.rows * patch.degree <= room
        )

    def add(self, patch: Patch, seed: int) -> Words:
        """Takes in a patch, and returns this site's values of the words that it tells."""
        if patch.kind == Kind.CORE:
            self.is_told = True
            return self.words[: self.core]
        cuts = NO_EDGES
        if patch.kind == Kind.CODE:
            code = shared_code(patch.shape)
            self.shape, self.core, self.splits = patch.shape, patch.shape.core, 0
            self.edges, self.cuts, cuts = code.edges, NO_EDGES, code.row_ends
        elif patch.kind == Kind.SPLITS and self.shape:
            cuts = shared_code(self.shape).cuts[self.shape.core_rows + self.splits :][: patch.rows]
            self.splits += patch.rows
        elif patch.rows:
            rows = probe_checks(derive(seed, self.edges.size), [patch.degree] * patch.rows, self.core)
            self.edges, cuts = np.append(self.edges, rows.edges), rows.row_ends + np.uint32(self.edges.size)
        self.cuts = np.append(self.cuts, cuts) if self.cuts.size else cuts
        return _native.running_parities(self.words, self.edges, cuts)


class TreeFrame:
    """Holds a frame's leaves by their first units. It takes the polar steps in place, as they are opened."""

    def __init__(self, words: Words, seed: int) -> None:
        self.words, self.unit_words = words, words.size // UNITS
        self.leaves: dict[int, Leaf] = {}
        self.opened = 0  # The leaves cover so many units.
        self.decoded = 0  # Bob has corrected so many.
        self.salt = self._seed = derive(seed, Purpose.PROBE)
        self._edges_left = _NAMED_EDGES * words.size

    @property
    def done(self) -> bool:
        return self.decoded == UNITS

    def apply(self, patch: Patch) -> Words:
        """Takes in a patch, or fails the block if it does not fit. Returns the words that it tells."""
        if patch.unit == self.opened:
            self._open(patch)
        leaf = self.leaves.get(patch.unit)
        expect(leaf and patch.unit >= self.decoded and leaf.takes(patch), "a patch does not fit its leaf")
        self._edges_left -= patch.shape.edges if patch.kind == Kind.CODE else patch.rows * patch.degree
        expect(self._edges_left >= 0, "the patches have too many edges")
        return self.leaves[patch.unit].add(patch, self._seed)

    def start_afresh(self) -> None:
        """Lets Bob decode from the first leaf again, under other checks."""
        self.decoded, self.salt = 0, derive(self.salt, 0)

    def checks(self, unit: int) -> dict[int, int]:
        """Returns this site's check of each leaf from `unit` on that has one, by the leaf's first unit."""
        leaves = [leaf for leaf in self.leaves.values() if leaf.unit >= unit]
        ends = np.array([(leaf.unit + leaf.units) * self.unit_words for leaf in leaves], np.uint32)
        checks = _native.polar_checks(self.words, unit * self.unit_words, ends, self.salt).tolist()
        return {leaf.unit: check for leaf, check in zip(leaves, checks, strict=True) if leaf.has_check}

    def _open(self, patch: Patch) -> None:
        """Takes the polar steps from the largest node that starts with this leaf, down to the leaf."""
        node = patch.unit & -patch.unit or UNITS
        fits = patch.unit < UNITS > patch.units and patch.units.bit_count() == 1 and patch.units <= node
        expect(fits, "a leaf is no node of the tree")
        start, size = patch.unit * self.unit_words, patch.units * self.unit_words
        if node > patch.units:
            _native.tree_fold(self.words[start : start + node * self.unit_words], size)
        self.leaves[patch.unit] = Leaf(patch, self.words[start : start + size])
        self.opened += patch.units
