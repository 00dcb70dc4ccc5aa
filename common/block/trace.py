"""The marks by which a ledger knows a block's bits again, when they are cut, joined, shifted or inverted."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from keymend.common.bits import BitString, Words
from keymend.common.checks.landmarks import (
    BITS_A_FREE_ANCHOR,
    MARK_BITS,
    Landmarks,
    anchor_count,
    folded,
    gaps_of,
    run_of,
)
from keymend.common.cv.numbers import Quadratures, Symbols
from keymend.common.leakage.account import Disclosed
from keymend.common.sifting.announcement import Announcement

KEY_ANCHORS = 2  # of each string that is made from the bits submitted
_ROW_ANCHORS = 4  # of the rows of detections


@dataclass(frozen=True)
class Search:
    """The marks to look for. Bases are kept apart, since they may come again with other bits."""

    bits: Words
    bases: Words


class Trace:
    """With `tests_in_public`, the test-basis bits never make key, so that their marks cost nothing."""

    def __init__(
        self,
        bits: BitString,
        announcement: Announcement | None = None,
        tests_in_public: bool = False,
        for_checks: bool = False,
    ) -> None:
        self.rows = Landmarks(_rises_of(bits) if isinstance(bits, Quadratures) else bits, for_checks)
        self._tests_in_public = tests_in_public
        self._public_marks: dict[int, Words] = {}  # sorted, by their least run
        self.bases = self.tests = self._keys = None
        if announcement:
            self.bases = Landmarks(gaps_of(announcement.bases), for_checks=False)
            # The key-basis bits would match an earlier block's test if the bases had been exchanged.
            self._keys, self.tests = (
                Landmarks(bits.where(announcement.bases, basis), for_checks=False) for basis in (0, 1)
            )

    def search(self, least_run: int) -> Search:
        """`least_run` is that of the commonest anchor which may be found."""
        streams = [each.marks_down_to(least_run) for each in (self.rows, self.tests, self._keys) if each]
        bases = self.bases.marks_down_to(least_run) if self.bases else np.empty(0, np.uint64)
        return Search(np.concatenate(streams) if streams[1:] else streams[0], bases)

    def anchors_after(self, disclosed: Disclosed) -> list[int]:
        """Returns those that a ledger stores once so much is disclosed."""
        return self.anchors if disclosed.told_bits or disclosed.sampled_bits else self.public_anchors

    def holds_in_public(self, anchors: list[int]) -> bool:
        """Whether all those anchors are among the marks of this block's bases and test bits."""
        if not (anchors and self.public_anchors):
            return False
        if (run := run_of(max(anchors))) not in self._public_marks:
            streams = filter(None, (self.bases, self.tests))
            self._public_marks[run] = np.sort(np.concatenate([each.marks_down_to(run) for each in streams]))
        marks = self._public_marks[run]
        found = marks[np.minimum(marks.searchsorted(np.array(anchors, np.uint64)), marks.size - 1)]
        return bool(found.tolist() == anchors)

    @cached_property
    def public_anchors(self) -> list[int]:
        """These tell nothing of the key, so they are stored even for a block that discloses nothing."""
        return self._basis_anchors() + self.tests.anchors() if self.tests and self._tests_in_public else []

    @cached_property
    def anchors(self) -> list[int]:
        """All that are stored once something has been said of the key."""
        if not self.bases:
            return self.rows.anchors()
        return self.rows.anchors(_ROW_ANCHORS) + (self.public_anchors or self._basis_anchors())

    def _basis_anchors(self) -> list[int]:
        return self.bases.anchors(spacing=BITS_A_FREE_ANCHOR) if self.bases else []


def ledger_bits(bits: BitString, sifts: bool, other_keys: int) -> int:
    """The most that a ledger stores about a block's key, with the anchors of so many keys made from it."""
    own = anchor_count(bits.size, _ROW_ANCHORS) if sifts else anchor_count(bits.size)
    digests = 1 + isinstance(bits, Symbols)
    return MARK_BITS * (digests + own + other_keys * anchor_count(bits.size, KEY_ANCHORS))


def _rises_of(samples: Quadratures) -> BitString:
    """Whether each sample is above the one before in its quadrature. No cut, scale or offset changes that."""
    return folded(BitString.pack(samples.values[2:] > samples.values[:-2]))
