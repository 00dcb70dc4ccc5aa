"""Recognises any part of an authentication key, spent or not, so that no pad enters the pool twice.

A *mark* is a short hash of a part of a key. The marks stay in the state file after the key's pads are gone.
"""

import hashlib
import json
import sqlite3
from itertools import groupby

from keymend.common import _native
from keymend.common.wire.transcript import PAD_BYTES

_LEAST_RUN = 8  # This gives about one landmark in each pad.


def is_marked(database: sqlite3.Connection, marks: list[int]) -> bool:
    """Says whether any of the marks is stored, which shows that part of the key was added before."""
    query = "SELECT 1 FROM key_marks WHERE mark IN (SELECT value FROM json_each(?))"
    return database.execute(query, (json.dumps(marks),)).fetchone() is not None


def store_marks(database: sqlite3.Connection, marks: list[int]) -> None:
    database.execute("INSERT OR IGNORE INTO key_marks SELECT value FROM json_each(?)", (json.dumps(marks),))


def marks_of(key: bytes) -> list[int]:
    """Returns a key's marks: one for each whole pad, and one for each landmark.

    A landmark is a position that the bits themselves pick out. Its mark therefore recognises a key that comes
    back cut elsewhere than between two pads.
    """
    digests = (hashlib.sha256(key[at : at + PAD_BYTES]).digest() for at in range(0, len(key), PAD_BYTES))
    landmarks, _ = _native.find_landmarks(key, 8 * len(key), _LEAST_RUN)
    return sorted({*landmarks.tolist(), *(int.from_bytes(digest[:8], signed=True) for digest in digests)})


def mark_unspent_keys(database: sqlite3.Connection) -> None:
    """Stores the marks of the pads left in a pool whose format is too old to have marks."""
    rows = database.execute(
        "SELECT id, pad FROM pad_keys JOIN pads ON number >= first_pad AND number < first_pad + pad_keys.pads"
        " ORDER BY first_pad, number"
    ).fetchall()
    for _, pads in groupby(rows, lambda row: row[0]):
        store_marks(database, marks_of(b"".join(pad for _, pad in pads)))
