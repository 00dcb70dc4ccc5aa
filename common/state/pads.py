"""The pool's tables. A pad's name is a key id and an index, so the sites need not add keys in the same order.

A *loose* pad is one that was spent on a session whose end is not known. What that session was to add
to the pool goes under a key id made from the pad's name, so the name is enough to undo it.
"""

import hashlib
from typing import NamedTuple

from keymend.common.block.block import check_id
from keymend.common.errors import BlockError, Reason
from keymend.common.state.key_marks import is_marked, marks_of, store_marks
from keymend.common.state.store import Database
from keymend.common.wire.transcript import PAD_BYTES

MAX_KEY_BYTES = 16 << 20
_END_KEYS = 4  # Bob's Hello has a tag for twice as many
_REFILL = "\t"  # starts no key id of a user's, as those are printable
_SELECT = (
    "SELECT number, id, number - first_pad, pad FROM pads JOIN pad_keys"
    " ON first_pad = (SELECT max(first_pad) FROM pad_keys WHERE first_pad <= number) WHERE "
)
_USED_UP = "NOT EXISTS (SELECT 1 FROM pads WHERE number >= first_pad AND number < first_pad + pad_keys.pads)"


class Name(NamedTuple):
    key_id: str
    position: int

    @property
    def refill_id(self) -> str:
        return _REFILL + hashlib.sha256(f"{self.position}:{self.key_id}".encode()).hexdigest()[:32]


class StoredPad(NamedTuple):
    number: int
    name: Name
    secret: bytes


def add_key(database: Database, key_id: str, key: bytes) -> int:
    """Returns how many pads were new."""
    check_id(key_id, "a key id")
    if not 0 < len(key) <= MAX_KEY_BYTES or len(key) % PAD_BYTES:
        raise ValueError(
            f"an authentication key is a multiple of {PAD_BYTES} bytes, up to 16 MiB, not {len(key)}"
        )
    if len({key[at : at + PAD_BYTES] for at in range(0, len(key), PAD_BYTES)}) < len(key) // PAD_BYTES:
        raise ValueError("the authentication key repeats itself, so it is not random")
    if _was_added(database, key_id, key):
        return 0
    if is_marked(database, marks := marks_of(key)):
        raise BlockError(Reason.ID_REUSED, "part of this key was added before", "add key that was never used")
    store_marks(database, marks)
    return _insert(database, key_id, key)


def link_secrets(database: Database) -> list[bytes]:
    """Returns the digests of the oldest and the newest keys that were added. Only the two sites know them."""
    query = (
        f"SELECT digest FROM pad_keys WHERE substr(id, 1, 1) != ? ORDER BY first_pad {{}} LIMIT {_END_KEYS}"
    )
    found = (database.execute(query.format(order), (_REFILL,)) for order in ("ASC", "DESC"))
    return [*dict.fromkeys(digest for rows in found for (digest,) in rows)]


def knows_key(database: Database, key_id: str) -> bool:
    """Says whether a key was ever added under the id. Any id that is not a user's passes."""
    query = "SELECT 1 FROM pad_keys WHERE id = ?"
    return key_id[:1] in ("", _REFILL) or database.execute(query, (key_id,)).fetchone() is not None


def next_number(database: Database) -> int:
    last = database.execute(
        "SELECT first_pad + pads FROM pad_keys ORDER BY first_pad DESC LIMIT 1"
    ).fetchone()
    return int(last[0]) if last else 0


def oldest(database: Database) -> StoredPad | None:
    return _row(database, "number = (SELECT min(number) FROM pads)")


def named(database: Database, name: Name) -> StoredPad | None:
    return _row(database, "id = ? AND number = first_pad + ?", *name)


def spend(database: Database, row: StoredPad, *, unacknowledged: bool) -> None:
    # Of two blocks that read the same pad, only one gets past this, even if its number is in use again.
    if not database.execute(
        "DELETE FROM pads WHERE number = ? AND pad = ?", (row.number, row.secret)
    ).rowcount:
        raise BlockError(Reason.AUTHENTICATION_FAILED, "the pad is already spent")
    if unacknowledged:
        database.execute("REPLACE INTO unacknowledged_pads VALUES (?, ?)", row.name)
    if row.name.key_id.startswith(_REFILL):
        # A user's key is remembered so that it cannot be added twice. These would only pile up.
        database.execute(f"DELETE FROM pad_keys WHERE id = ? AND {_USED_UP}", (row.name.key_id,))


def unacknowledged(database: Database, most: int) -> list[Name]:
    return [Name(*row) for row in database.execute("SELECT * FROM unacknowledged_pads LIMIT ?", (most,))]


def acknowledge(database: Database, name: Name, refill: bytes = b"") -> int:
    """Returns how many pads were added: none if the session has been undone meanwhile."""
    if not database.execute(
        "DELETE FROM unacknowledged_pads WHERE key_id = ? AND position = ?", name
    ).rowcount:
        return 0
    return _insert(database, name.refill_id, refill) if refill else 0


def undo(database: Database, name: Name) -> int:
    """Removes a pad that is loose at Bob, and what its session added. Returns how many pads that was."""
    if row := named(database, name):
        spend(database, row, unacknowledged=False)
        return 1
    acknowledge(database, name)
    refill = database.execute(
        "SELECT first_pad, pads FROM pad_keys WHERE id = ?", (name.refill_id,)
    ).fetchone()
    if refill is None:
        return 0
    database.execute("DELETE FROM pad_keys WHERE id = ?", (name.refill_id,))
    return database.execute("DELETE FROM pads WHERE number >= ?1 AND number < ?1 + ?2", refill).rowcount


def skip(database: Database, count: int, below: float) -> int:
    """Spends the oldest pads as loose ones, if their numbers are `below`. Returns how many there were."""
    for done in range(count):
        if (row := oldest(database)) is None or row.number >= below:
            return done
        spend(database, row, unacknowledged=True)
    return max(count, 0)


def drop_before(database: Database, name: Name, otherwise: float) -> int:
    """Drops the pads before that one or, if it is not among them, before the number `otherwise`."""
    row = named(database, name)
    return _drop(database, "number < ?", row.number if row else otherwise)


def keep_oldest(database: Database, count: int) -> int:
    return _drop(database, "number >= (SELECT number FROM pads ORDER BY number LIMIT 1 OFFSET ?)", count)


def _drop(database: Database, which: str, *values: float) -> int:
    dropped = database.execute(f"DELETE FROM pads WHERE {which}", values).rowcount
    database.execute(f"DELETE FROM pad_keys WHERE substr(id, 1, 1) = ? AND {_USED_UP}", (_REFILL,))
    return dropped


def _row(database: Database, which: str, *values: str | int) -> StoredPad | None:
    found = database.execute(_SELECT + which, values).fetchone()
    return None if found is None else StoredPad(found[0], Name(found[1], found[2]), found[3])


def _was_added(database: Database, key_id: str, key: bytes) -> bool:
    """Refuses an id, or a key, that the pool knows with another."""
    digest = hashlib.sha256(key).digest()
    known = database.execute(
        "SELECT id, digest FROM pad_keys WHERE id = ? OR digest = ?", (key_id, digest)
    ).fetchone()
    if known and known != (key_id, digest):
        clash = (
            "this key id names another key" if known[0] == key_id else f"this key was added as {known[0]!r}"
        )
        raise BlockError(Reason.ID_REUSED, clash)
    return known is not None


def _insert(database: Database, key_id: str, key: bytes) -> int:
    pads, first = [key[at : at + PAD_BYTES] for at in range(0, len(key), PAD_BYTES)], next_number(database)
    row = key_id, hashlib.sha256(key).digest(), first, len(pads)
    database.execute("INSERT INTO pad_keys VALUES (?, ?, ?, ?)", row)
    database.executemany("INSERT INTO pads VALUES (?, ?)", enumerate(pads, first))
    return len(pads)
