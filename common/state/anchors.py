"""The ledger's anchors: a few marks of each block, by which later blocks with the same bits find it."""

import json
from collections.abc import Collection

import numpy as np

from keymend.common.bits import Words
from keymend.common.state.store import Database

_RAREST = 512  # marks, which are always looked up one by one


def store(database: Database, fingerprint: bytes, anchors: Collection[int]) -> None:
    # A block is written several times, and one look-up costs less than offering each anchor again.
    missing = {*anchors}.difference(of_block(database, fingerprint))
    database.executemany("INSERT INTO anchors VALUES (?, ?)", [(mark, fingerprint) for mark in missing])


def of_block(database: Database, fingerprint: bytes) -> list[int]:
    return [mark for (mark,) in database.execute("SELECT mark FROM anchors WHERE digest = ?", (fingerprint,))]


def commonest(database: Database) -> int:
    return int(database.execute("SELECT coalesce(max(mark), 0) FROM anchors").fetchone()[0])


def owners(database: Database, marks: Words) -> set[bytes]:
    """Returns the fingerprints of the blocks that have any of the marks as an anchor."""
    marks = marks[marks <= commonest(database)]
    if marks.size > _RAREST:
        # Only short blocks have common marks as anchors. If there are few, it is quicker to read them all.
        marks = np.partition(marks, _RAREST)
        query = "SELECT mark FROM anchors WHERE mark >= ? LIMIT ?"
        rows = database.execute(query, (int(marks[_RAREST]), marks.size // 4)).fetchall()
        if len(rows) < marks.size // 4:
            stored = np.array([mark for (mark,) in rows], np.uint64)
            marks = np.append(marks[:_RAREST], np.intersect1d(marks[_RAREST:], stored) if rows else stored)
    query = "SELECT digest FROM anchors WHERE mark IN (SELECT value FROM json_each(?))"
    return {row[0] for row in database.execute(query, (json.dumps(marks.tolist()),))} if marks.size else set()
