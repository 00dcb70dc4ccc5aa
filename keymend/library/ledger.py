"""Records what this process has disclosed about which bits, so that they give at most one secret key.

This is the library's leak ledger, which is kept in memory only. A *fingerprint* identifies a block's exact
input. *Anchors* are hashes of a few short stretches of its bits, by which a block that shares only some of
them is recognised.
"""

from collections import OrderedDict
from dataclasses import dataclass, field
from functools import cache
from threading import Lock

from keymend.common.bits import BitString
from keymend.common.block.block import Block
from keymend.common.leakage.disclosed import NOTHING, Disclosed
from keymend.common.leakage.duplicates import MAX_DUPLICATES, Duplicates
from keymend.common.leakage.relatives import RecentBlocks, Relative, duplicates_of
from keymend.common.wire.transcript import Role

# Past so many blocks, the one that was seen longest ago is forgotten.
MAX_BLOCKS = 1 << 16


@dataclass
class AttemptRow:
    """Holds the ledger's record of one attempt. The side that runs the attempt keeps it up to date."""

    secret: bool
    disclosed: Disclosed = NOTHING
    closed: bool = False
    unconfirmed: bool = False
    superseded: bool = False  # A later attempt has some of the same bits, so this one may disclose no more.


@dataclass
class _Known:
    """Holds the attempts and the anchors that belong to one fingerprint."""

    rows: dict[str, AttemptRow] = field(default_factory=dict)  # They are filed by the attempt's name.
    anchors: set[int] = field(default_factory=set)
    # These tell nothing of the key.
    public_anchors: list[int] = field(default_factory=list)


class ProcessLedger:
    """Holds one role's attempts in this process, and finds the duplicates of a new one. It is thread-safe."""

    def __init__(self, role: Role) -> None:
        self._role, self._lock = role, Lock()
        self._recent = RecentBlocks()
        self._blocks: OrderedDict[bytes, _Known] = OrderedDict()  # They are filed by fingerprint.
        self._owners: dict[int, set[bytes]] = {}  # It gives the fingerprints that have each anchor.

    def enter(self, block: Block, name: str, row: AttemptRow, *, heeds_others: bool) -> Duplicates:
        """Adds an attempt, and returns the duplicates that it must pay for.

        It refuses the attempt if an earlier key rules it out. Without `heeds_others`, the attempt is only
        recorded, and no duplicates are looked up.
        """
        with self._lock:
            duplicates = self._meet(block, None, row if heeds_others else None)
            known = self._blocks[block.fingerprint]
            known.public_anchors += (
                each for each in block.trace.public_anchors if each not in known.public_anchors
            )
            # With more attempts than this, the bits count as wholly disclosed anyway.
            if len(known.rows) <= MAX_DUPLICATES:
                known.rows[name] = row
            return duplicates

    def enter_key(self, block: Block, key: BitString, row: AttemptRow | None = None) -> Duplicates:
        """Adds bits that were derived from the block's, such as its sifted bits or its key.

        If the attempt's `row` is given, this also looks those bits up, and returns their duplicates.
        """
        with self._lock:
            return self._meet(block, key, row)

    def _meet(self, block: Block, derived: BitString | None, own: AttemptRow | None) -> Duplicates:
        """Records the block's bits, or the `derived` ones, and returns their duplicates if `own` is given.

        `own` is the row of the attempt that asks. Each other attempt that matches is then superseded, if
        either of the two must have its bits to itself.
        """
        trace, anchors, search = self._recent.scan(block, derived)
        matches, duplicates = self._recent.meet(trace, anchors, search, block.fingerprint), {}
        if own:
            for found, marks in (matches.bits, search.bits), (matches.bases, search.bases):
                found.update(*(self._owners[mark] for mark in self._owners.keys() & marks.tolist()))
            others = [
                (fingerprint, name, row)
                for fingerprint in matches.all & self._blocks.keys()
                for name, row in self._blocks[fingerprint].rows.items()
                if row is not own
            ]
            duplicates = {
                **duplicates_of(block, self._role, [self._relative(*each) for each in others], matches)
            }
            for _, _, row in others:
                row.superseded |= row.secret or block.is_checked
        self._file(block.fingerprint, anchors)
        return duplicates

    def _relative(self, fingerprint: bytes, name: str, row: AttemptRow) -> Relative:
        anchors = self._blocks[fingerprint].public_anchors
        return Relative(name, fingerprint, row.disclosed, row.closed, row.unconfirmed, row.secret, anchors)

    def _file(self, fingerprint: bytes, anchors: list[int]) -> None:
        """Stores anchors under a fingerprint, and forgets the oldest block if the ledger is full."""
        self._blocks.setdefault(fingerprint, _Known()).anchors.update(anchors)
        self._blocks.move_to_end(fingerprint)
        for mark in anchors:
            self._owners.setdefault(mark, set()).add(fingerprint)
        if len(self._blocks) > MAX_BLOCKS:
            oldest, known = self._blocks.popitem(last=False)
            for mark in known.anchors:
                self._owners[mark].remove(oldest)
                if not self._owners[mark]:
                    del self._owners[mark]


# This returns the process's one ledger for a role.
ledger_of = cache(ProcessLedger)
