"""Reads and writes the tables of the pool of authentication pads.

A *pad* is the piece of an authentication key that one session spends on its Wegman-Carter tags. Its *name* is
the key's id and its position in that key, so the two sites need not add their keys in the same order. Its
*number* is its rank in the order in which this site added its pads.

A *refill* is the part of a block's secret key that goes back into the pool. A pad is *unacknowledged* if it
was spent on a session whose end is not known. That session's refill is stored under a key id made from the
pad's name, so the name is enough to undo the refill.
"""

import hashlib
from typing import NamedTuple

from keymend.common.block.block import check_id
from keymend.common.errors import BlockError, Reason
from keymend.common.state.key_marks import is_marked, marks_of, store_marks
from keymend.common.state.store import Database
from keymend.common.wire.transcript import PAD_BYTES

MAX_KEY_BYTES = 16 << 20
_END_KEYS = 4  # So many of the oldest keys, and as many of the newest, each tag Bob's Hello.
_REFILL = "\t"  # This starts the id of every refill. It starts no user's key id, since those are printable.
_SELECT = (
    "SELECT number, id, number - first_pad, pad FROM pads JOIN pad_keys"
    " ON first_pad = (SELECT max(first_pad) FROM pad_keys WHERE first_pad <= number) WHERE "
)
_USED_UP = "NOT EXISTS (SELECT 1 FROM pads WHERE number >= first_pad AND number < first_pad + pad_keys.pads)"


class Name(NamedTuple):
    """Identifies a pad in the same way at both sites."""

    key_id: str
    position: int

    @property
    def refill_id(self) -> str:
        """Returns the key id for the refill of the session that spent this pad."""
        return _REFILL + hashlib.sha256(f"{self.position}:{self.key_id}".encode()).hexdigest()[:32]


class StoredPad(NamedTuple):
    """Holds an unspent pad as the state file has it."""

    number: int
    name: Name
    secret: bytes


def add_key(database: Database, key_id: str, key: bytes) -> int:
    """Adds a user's authentication key to the pool, and returns how many pads were new.

    Adding the same key under the same id again does nothing. Any other reuse of the id, or of a part of the
    key, is refused.
    """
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
    """Returns the digests of the oldest and the newest keys that users have added.

    Only the two sites know these digests, so the link's key can be derived from one of them.
    """
    query = (
        f"SELECT digest FROM pad_keys WHERE substr(id, 1, 1) != ? ORDER BY first_pad {{}} LIMIT {_END_KEYS}"
    )
    found = (database.execute(query.format(order), (_REFILL,)) for order in ("ASC", "DESC"))
    return [*dict.fromkeys(digest for rows in found for (digest,) in rows)]


def knows_key(database: Database, key_id: str) -> bool:
    """Says whether a key was ever added under the id. An empty id, or a refill's, counts as known."""
    query = "SELECT 1 FROM pad_keys WHERE id = ?"
    return key_id[:1] in ("", _REFILL) or database.execute(query, (key_id,)).fetchone() is not None


def next_number(database: Database) -> int:
    """Returns the number that the next pad to be added will get."""
    last = database.execute(
        "SELECT first_pad + pads FROM pad_keys ORDER BY first_pad DESC LIMIT 1"
    ).fetchone()
    return int(last[0]) if last else 0


def oldest(database: Database) -> StoredPad | None:
    """Returns the oldest unspent pad, or None if the pool is empty."""
    return _row(database, "number = (SELECT min(number) FROM pads)")


def named(database: Database, name: Name) -> StoredPad | None:
    """Returns the unspent pad that has this name, or None if there is none."""
    return _row(database, "id = ? AND number = first_pad + ?", *name)


def spend(database: Database, row: StoredPad, *, unacknowledged: bool) -> None:
    """Deletes a pad, or fails the block if it is spent already.

    With `unacknowledged`, the pad's name is kept until `acknowledge` is called for it.
    """
    # If two blocks have read the same pad, only one gets past this. The secret is compared too, since the
    # pad's number may have been given to another pad meanwhile.
    if not database.execute(
        "DELETE FROM pads WHERE number = ? AND pad = ?", (row.number, row.secret)
    ).rowcount:
        raise BlockError(Reason.AUTHENTICATION_FAILED, "the pad is already spent")
    if unacknowledged:
        database.execute("REPLACE INTO unacknowledged_pads VALUES (?, ?)", row.name)
    if row.name.key_id.startswith(_REFILL):
        # A user's key keeps its row, so that it cannot be added twice. The rows of used-up refills would only
        # pile up.
        database.execute(f"DELETE FROM pad_keys WHERE id = ? AND {_USED_UP}", (row.name.key_id,))


def unacknowledged(database: Database, most: int) -> list[Name]:
    """Returns the names of up to `most` unacknowledged pads."""
    return [Name(*row) for row in database.execute("SELECT * FROM unacknowledged_pads LIMIT ?", (most,))]


def acknowledge(database: Database, name: Name, refill: bytes = b"") -> int:
    """Takes a pad off the list of unacknowledged ones, and adds its session's refill to the pool.

    It returns how many pads were added. That is none if the session has been undone meanwhile.
    """
    if not database.execute(
        "DELETE FROM unacknowledged_pads WHERE key_id = ? AND position = ?", name
    ).rowcount:
        return 0
    return _insert(database, name.refill_id, refill) if refill else 0


def undo(database: Database, name: Name) -> int:
    """Removes at Alice a pad that is unacknowledged at Bob or, if she has spent it, its session's refill.

    It returns how many pads were removed.
    """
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
    """Spends up to `count` of the oldest pads as unacknowledged ones, and returns how many it spent.

    It stops at the first pad whose number is not below `below`.
    """
    for done in range(count):
        if (row := oldest(database)) is None or row.number >= below:
            return done
        spend(database, row, unacknowledged=True)
    return max(count, 0)


def drop_before(database: Database, name: Name, otherwise: float) -> int:
    """Drops the pads that are older than the named one, and returns how many there were.

    If the pool lacks that pad, it drops those whose numbers are below `otherwise`.
    """
    row = named(database, name)
    return _drop(database, "number < ?", row.number if row else otherwise)


def keep_oldest(database: Database, count: int) -> int:
    """Drops all but the oldest `count` pads, and returns how many it dropped."""
    return _drop(database, "number >= (SELECT number FROM pads ORDER BY number LIMIT 1 OFFSET ?)", count)


def _drop(database: Database, which: str, *values: float) -> int:
    """Deletes the pads that meet an SQL condition, and returns how many there were.

    The rows of refills that have no pads left are deleted too.
    """
    dropped = database.execute(f"DELETE FROM pads WHERE {which}", values).rowcount
    database.execute(f"DELETE FROM pad_keys WHERE substr(id, 1, 1) = ? AND {_USED_UP}", (_REFILL,))
    return dropped


def _row(database: Database, which: str, *values: str | int) -> StoredPad | None:
    """Returns a pad that meets an SQL condition, or None if there is none."""
    found = database.execute(_SELECT + which, values).fetchone()
    return None if found is None else StoredPad(found[0], Name(found[1], found[2]), found[3])


def _was_added(database: Database, key_id: str, key: bytes) -> bool:
    """Says whether this key was added under this id before.

    It raises if the id is known with another key, or the key under another id.
    """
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
    """Cuts a key into pads, stores them as the newest, and returns how many there are."""
    pads, first = [key[at : at + PAD_BYTES] for at in range(0, len(key), PAD_BYTES)], next_number(database)
    row = key_id, hashlib.sha256(key).digest(), first, len(pads)
    database.execute("INSERT INTO pad_keys VALUES (?, ?, ?, ?)", row)
    database.executemany("INSERT INTO pads VALUES (?, ?)", enumerate(pads, first))
    return len(pads)
