"""Stores and looks up the leak ledger's anchors.

A *mark* is a hash of the bits at a position that the bits themselves pick out; see checks/landmarks.py. Rarer
marks have lower values. A block's *anchors* are the few of its marks that are stored, so that a later block
with some of the same bits can find it.
"""

from collections.abc import Collection

import numpy as np
from pydantic_core import to_json

from keymend.common.bits import Words
from keymend.common.state.store import Database

_RAREST = 512  # So many of the rarest marks are always looked up one by one.


def store(database: Database, fingerprint: bytes, anchors: Collection[int]) -> None:
    """Stores those anchors of a block that are not stored already."""
    # A block is written several times, and one look-up costs less than offering each anchor again.
    if anchors and (missing := {*anchors}.difference(of_block(database, fingerprint))):
        database.executemany("INSERT INTO anchors VALUES (?, ?)", [(mark, fingerprint) for mark in missing])


def of_block(database: Database, fingerprint: bytes) -> list[int]:
    """Returns the anchors of the block that has this fingerprint."""
    return [mark for (mark,) in database.execute("SELECT mark FROM anchors WHERE digest = ?", (fingerprint,))]


def commonest(database: Database) -> int:
    """Returns the highest, and so the commonest, mark that is an anchor, or 0 if there is none."""
    return int(database.execute("SELECT coalesce(max(mark), 0) FROM anchors").fetchone()[0])


def owners(database: Database, marks: Words) -> set[bytes]:
    """Returns the fingerprints of the blocks that have any of the marks as an anchor."""
    marks = marks[marks <= commonest(database)]
    if marks.size > _RAREST:
        # Only short blocks have common marks as anchors. If there are few such anchors, reading them all is
        # quicker than looking up each mark.
        marks = np.partition(marks, _RAREST)
        query = "SELECT mark FROM anchors WHERE mark >= ? LIMIT ?"
        rows = database.execute(query, (int(marks[_RAREST]), marks.size // 4)).fetchall()
        if len(rows) < marks.size // 4:
            stored = np.array([mark for (mark,) in rows], np.uint64)
            marks = np.append(marks[:_RAREST], np.intersect1d(marks[_RAREST:], stored) if rows else stored)
    # A join spares SQLite the index that it would build of the marks for IN.
    query = "SELECT digest FROM json_each(?) CROSS JOIN anchors ON mark = value"
    return {digest for (digest,) in database.execute(query, (to_json(marks.tolist()).decode(),))}
