"""Defines the tables of the state file, as the steps from each released format to the next."""

import sqlite3

from keymend.common import _native
from keymend.common.state.key_marks import mark_unspent_keys

_STEPS = (
    """
    CREATE TABLE blocks (
        id TEXT PRIMARY KEY, digest BLOB NOT NULL, updated REAL NOT NULL,
        spent_bits INTEGER NOT NULL, sampled_bits INTEGER NOT NULL, feedback_bits INTEGER NOT NULL,
        closed INTEGER NOT NULL) WITHOUT ROWID;
    CREATE INDEX blocks_by_age ON blocks (updated);
    CREATE TABLE outcomes (
        id TEXT PRIMARY KEY, created REAL NOT NULL, report TEXT NOT NULL, seed BLOB NOT NULL,
        attempt BLOB NOT NULL, corrections BLOB NOT NULL, discards BLOB NOT NULL);
    CREATE INDEX outcomes_by_age ON outcomes (created);
    CREATE TABLE pad_keys (id TEXT PRIMARY KEY, digest BLOB NOT NULL UNIQUE, first_pad INTEGER NOT NULL,
        pads INTEGER NOT NULL);
    CREATE UNIQUE INDEX pad_keys_in_order ON pad_keys (first_pad);
    CREATE TABLE pads (number INTEGER PRIMARY KEY, pad BLOB NOT NULL);
    """,
    # Format 1 forgot a Done together with its result, so any block that it left open counts as unconfirmed.
    # Alice ignores that column.
    """
    ALTER TABLE blocks ADD COLUMN doubted_attempt BLOB;
    ALTER TABLE blocks ADD COLUMN peer_revision INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE blocks ADD COLUMN lapsed INTEGER NOT NULL DEFAULT 0;
    UPDATE blocks SET doubted_attempt =
        coalesce((SELECT attempt FROM outcomes WHERE outcomes.id = blocks.id), zeroblob(16)) WHERE NOT closed;
    DROP INDEX blocks_by_age;
    CREATE INDEX blocks_by_age ON blocks (lapsed, updated);
    """,
    # Formats 1 and 2 store the mask of corrections whole. `sparse` marks the rows in which it is shrunk.
    "ALTER TABLE outcomes ADD COLUMN sparse INTEGER NOT NULL DEFAULT 0;",
    """
    ALTER TABLE outcomes ADD COLUMN hash_seed BLOB NOT NULL DEFAULT x'';
    CREATE TABLE loose_pads (key_id TEXT, position INTEGER, PRIMARY KEY (key_id, position)) WITHOUT ROWID;
    CREATE TABLE link (id INTEGER PRIMARY KEY, saved REAL NOT NULL, notes TEXT NOT NULL);
    """,
    # The leak ledger's clock starts from the last time that was written, so rows keep their ages.
    """
    ALTER TABLE blocks ADD COLUMN secret INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE blocks ADD COLUMN last_attempt BLOB NOT NULL DEFAULT x'';
    CREATE INDEX blocks_by_digest ON blocks (digest);
    CREATE TABLE counters (name TEXT PRIMARY KEY, value NOT NULL) WITHOUT ROWID;
    INSERT INTO counters VALUES
        ('clock', coalesce((SELECT max(updated) FROM blocks), 0)),
        ('spent', coalesce((SELECT min(number) FROM pads), (SELECT max(first_pad + pads) FROM pad_keys), 0));
    """,
    """
    ALTER TABLE blocks ADD COLUMN tested_bits INTEGER NOT NULL DEFAULT 0;
    ALTER TABLE blocks ADD COLUMN layout BLOB NOT NULL DEFAULT x'';
    ALTER TABLE blocks ADD COLUMN terms TEXT;
    ALTER TABLE outcomes ADD COLUMN tally TEXT NOT NULL DEFAULT 'null';
    CREATE TABLE siftings (id TEXT PRIMARY KEY, written REAL NOT NULL,
        name BLOB NOT NULL, kept BLOB NOT NULL);
    """,
    # For a block of quadratures, `kept` holds the mapping's message. These two columns hold the rest of what
    # Alice must repeat in a retry.
    """
    ALTER TABLE siftings ADD COLUMN mapped_code BLOB;
    ALTER TABLE siftings ADD COLUMN mapped_corrections BLOB;
    """,
    # This step changes no table. From this format on, a report may say that its key was delivered, and a
    # `hash_seed` may name a file. The higher format number keeps out any release that would overlook those.
    "",
    # From this format on, `lapsed` numbers the rows in the order in which they lapsed. A block has lapsed
    # once it is so old that its id is free again, though its bits stay known.
    """
    CREATE TABLE anchors (mark INTEGER, digest BLOB, PRIMARY KEY (mark, digest)) WITHOUT ROWID;
    CREATE INDEX anchors_by_digest ON anchors (digest);
    CREATE TRIGGER anchors_go_with_their_blocks AFTER DELETE ON blocks
        WHEN NOT EXISTS (SELECT 1 FROM blocks WHERE digest = old.digest)
        BEGIN DELETE FROM anchors WHERE digest = old.digest; END;
    CREATE TABLE key_marks (mark INTEGER PRIMARY KEY);
    """,
    # This shrinks the masks of corrections that formats 1 and 2 stored whole. From this format on, the
    # columns `sparse` and `peer_revision` are unused. They stay, since dropping one would rewrite its whole
    # table, and the disk may have no room for that.
    """
    UPDATE outcomes SET corrections = shrink_mask(corrections) WHERE length(corrections) AND NOT sparse;
    ALTER TABLE blocks RENAME doubted_attempt TO unconfirmed_attempt;
    ALTER TABLE loose_pads RENAME TO unacknowledged_pads;
    ALTER TABLE siftings RENAME TO recipes;
    ALTER TABLE recipes RENAME kept TO recipe;
    ALTER TABLE recipes RENAME mapped_code TO first_answer;
    ALTER TABLE recipes RENAME mapped_corrections TO sealed_corrections;
    """,
)
FORMAT_VERSION = len(_STEPS)
_MARKS_KEYS = 9  # This is the first format that recognises parts of an authentication key.


def migrate(database: sqlite3.Connection, version: int) -> None:
    """Brings the state file from format `version` to the latest, either wholly or not at all."""
    if version == 1:
        _wipe_free_pages(database)
    database.create_function("shrink_mask", 1, _native.shrink_mask)
    steps = "".join(_STEPS[version:])
    database.executescript(f"BEGIN; {steps} PRAGMA user_version = {FORMAT_VERSION};")
    if version < _MARKS_KEYS:
        mark_unspent_keys(database)
    database.execute("COMMIT")


def _wipe_free_pages(database: sqlite3.Connection) -> None:
    """Overwrites the file's free pages, on which format 1 left deleted results and pads.

    It does so by filling a table with zeros until every free page is in use.
    """
    (page_bytes,) = database.execute("PRAGMA page_size").fetchone()
    database.execute("CREATE TABLE IF NOT EXISTS filler (zeros BLOB)")
    while pages := database.execute("PRAGMA freelist_count").fetchone()[0]:
        database.execute("INSERT INTO filler VALUES (zeroblob(?))", (min(pages, 1024) * page_bytes,))
    database.execute("DROP TABLE filler")
