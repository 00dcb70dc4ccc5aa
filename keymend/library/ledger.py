"""What this process has disclosed about which bits, so that they give one secret key at most."""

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

MAX_BLOCKS = 1 << 16


@dataclass
class AttemptRow:
    """One attempt. Its side keeps it up to date."""

    secret: bool
    disclosed: Disclosed = NOTHING
    closed: bool = False
    unconfirmed: bool = False
    superseded: bool = False  # a later attempt has the same bits, so this one may say no more


@dataclass
class _Known:
    rows: dict[str, AttemptRow] = field(default_factory=dict)  # by the attempt's name
    anchors: set[int] = field(default_factory=set)
    public_anchors: list[int] = field(default_factory=list)


class ProcessLedger:
    def __init__(self, role: Role) -> None:
        self._role, self._lock = role, Lock()
        self._recent = RecentBlocks()
        self._blocks: OrderedDict[bytes, _Known] = OrderedDict()  # by fingerprint
        self._owners: dict[int, set[bytes]] = {}  # by anchor

    def enter(self, block: Block, name: str, row: AttemptRow, *, heeds_others: bool) -> Duplicates:
        """Adds an attempt. If it `heeds_others`, this returns what they have cost it, or refuses it."""
        with self._lock:
            duplicates = self._meet(block, None, row if heeds_others else None)
            known = self._blocks[block.fingerprint]
            known.public_anchors += (
                each for each in block.trace.public_anchors if each not in known.public_anchors
            )
            if len(known.rows) <= MAX_DUPLICATES:  # with more, the bits count as wholly disclosed anyway
                known.rows[name] = row
            return duplicates

    def enter_key(self, block: Block, key: BitString, row: AttemptRow | None = None) -> Duplicates:
        """Adds bits that were made from the block's. With the attempt's `row`, it looks them up as well."""
        with self._lock:
            return self._meet(block, key, row)

    def _meet(self, block: Block, derived: BitString | None, own: AttemptRow | None) -> Duplicates:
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


ledger_of = cache(ProcessLedger)
