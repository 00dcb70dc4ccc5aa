"""Knows any part of an authentication key again, spent or not, so that no pad enters the pool twice."""

import hashlib
import json
import sqlite3
from itertools import groupby

from keymend.common import _native
from keymend.common.wire.transcript import PAD_BYTES

_LEAST_RUN = 8  # about one landmark a pad


def is_marked(database: sqlite3.Connection, marks: list[int]) -> bool:
    query = "SELECT 1 FROM key_marks WHERE mark IN (SELECT value FROM json_each(?))"
    return database.execute(query, (json.dumps(marks),)).fetchone() is not None


def store_marks(database: sqlite3.Connection, marks: list[int]) -> None:
    database.execute("INSERT OR IGNORE INTO key_marks SELECT value FROM json_each(?)", (json.dumps(marks),))


def marks_of(key: bytes) -> list[int]:
    """Gives a mark for each whole pad, and landmarks for a key that is cut elsewhere than between pads."""
    digests = (hashlib.sha256(key[at : at + PAD_BYTES]).digest() for at in range(0, len(key), PAD_BYTES))
    landmarks, _ = _native.find_landmarks(key, 8 * len(key), _LEAST_RUN)
    return sorted({*landmarks.tolist(), *(int.from_bytes(digest[:8], signed=True) for digest in digests)})


def mark_unspent_keys(database: sqlite3.Connection) -> None:
    """Marks what is left of the keys in a pool of an earlier format."""
    rows = database.execute(
        "SELECT id, pad FROM pad_keys JOIN pads ON number >= first_pad AND number < first_pad + pad_keys.pads"
        " ORDER BY first_pad, number"
    ).fetchall()
    for _, pads in groupby(rows, lambda row: row[0]):
        store_marks(database, marks_of(b"".join(pad for _, pad in pads)))
