"""The marks by which a ledger knows a block's bits again, when they are cut, joined, shifted or inverted.

common/checks/landmarks.py says what marks and anchors are.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from keymend.common.bits import BitString, Words
from keymend.common.checks.landmarks import BITS_A_FREE_ANCHOR, Landmarks, gaps_of, run_of

KEY_ANCHORS = 2  # Each string that is made from the submitted bits, such as a sifted one, gets so many.
ROW_ANCHORS = 4  # Rows that have bases get at most so many.


class Search(NamedTuple):
    """Holds the marks to look for. Those of bases are kept apart, since bases may recur with other bits."""

    bits: Words
    bases: Words


class Trace:
    """Finds the marks of one block.

    Args:
        bits: There is one for each of the block's rows.
        bases: If the rows have them, the bits of each basis are marked by themselves too.
        tests_in_public: The bits of the test basis never make key, so their marks cost nothing.
        for_checks: The checks will use the marks too, and need them closer together.
    """

    def __init__(
        self,
        bits: BitString,
        bases: BitString | None = None,
        tests_in_public: bool = False,
        for_checks: bool = False,
    ) -> None:
        self.rows = Landmarks(bits, for_checks)
        self._tests_in_public = tests_in_public
        # This caches the sorted marks of the bases and test bits, for each `least_run` that was asked for.
        self._public_marks: dict[int, Words] = {}
        self.bases = self.tests = self._keys = None
        if bases:
            self.bases = Landmarks(gaps_of(bases), for_checks=False)
            # The key-basis bits would match an earlier block's test if the bases had been exchanged.
            self._keys, self.tests = (Landmarks(bits.where(bases, each), for_checks=False) for each in (0, 1))

    def search(self, least_run: int) -> Search:
        """Returns the marks to look up in a ledger.

        A landmark follows a run of equal bits. Those after runs shorter than `least_run` are left out, since
        the ledger has no anchor of that sort.
        """
        streams = [each.marks_down_to(least_run) for each in (self.rows, self.tests, self._keys) if each]
        bases = self.bases.marks_down_to(least_run) if self.bases else np.empty(0, np.uint64)
        return Search(np.concatenate(streams) if streams[1:] else streams[0], bases)

    def holds_in_public(self, anchors: list[int]) -> bool:
        """Says whether all those anchors are among the marks of this block's bases and test bits."""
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
        """Returns the anchors that tell nothing of the key. They are stored even if nothing is disclosed."""
        return self._basis_anchors() + self.tests.anchors() if self.tests and self._tests_in_public else []

    @cached_property
    def anchors(self) -> list[int]:
        """Returns all the anchors that are stored once something has been said of the key."""
        if not self.bases:
            return self.rows.anchors()
        return self.rows.anchors(ROW_ANCHORS) + (self.public_anchors or self._basis_anchors())

    def _basis_anchors(self) -> list[int]:
        return self.bases.anchors(spacing=BITS_A_FREE_ANCHOR) if self.bases else []
