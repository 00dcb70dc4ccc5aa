"""The leak ledger: what has been disclosed for each block id, and how recent blocks ended.

It holds no key bits. An outcome has the positions that were corrected or discarded, and the
public seed of its hash, from which the key follows only when the node submits its bits again.
"""

from __future__ import annotations

import asyncio
import json
import time

from pydantic_core import to_json  # ten times as fast as json.dumps

from keymend.common import _native
from keymend.common.protocol.block import Block
from keymend.common.protocol.entry import UNTRIED, Doubt, Entry
from keymend.common.protocol.leakage import Disclosed
from keymend.common.protocol.outcome import Outcome
from keymend.common.protocol.report import report_from
from keymend.common.state.store import Database, Store

MAX_LAPSED_BLOCKS = 1 << 20
# Enough to tell a retry from a new use of the id; a chance match only counts too much.
_LAPSED_DIGEST_BYTES = 2
_QUICK_BYTES = 1 << 17
_EXPIRY_ROWS = 2000
_EXPIRY_BYTES = 8 << 20  # SQLite holds what a job overwrites in memory


class Ledger:
    def __init__(self, store: Store) -> None:
        self._store = store

    async def entry(self, block_id: str, *, masks: bool = True) -> Entry:
        """Without `masks`, the outcome is small, but gives no key."""

        def read(database: Database) -> Entry:
            row = database.execute(
                "SELECT digest, spent_bits, sampled_bits, feedback_bits, closed, lapsed, doubted_attempt,"
                f" peer_revision, report, seed, attempt{', corrections, discards, sparse, hash_seed' * masks}"
                " FROM blocks LEFT JOIN outcomes USING (id) WHERE id = ?",
                (block_id,),
            ).fetchone()
            if row is None:
                return UNTRIED
            digest, spent, sampled, feedback, closed, lapsed, doubted, revision, report, *rest = row
            return Entry(
                digest,
                Disclosed(spent - sampled, sampled, feedback),
                bool(closed),
                report and _read_outcome(report, *rest),
                doubted and Doubt(doubted, revision),
                bool(lapsed),
            )

        return await self._store.read(read)

    def record(self, block: Block, disclosed: Disclosed) -> asyncio.Future[None]:
        """Sets the totals, and ties the id to these bits."""
        return self._store.run(
            lambda database: self._write(database, block, disclosed, None, False), quick=True
        )

    def keep(
        self, block: Block, disclosed: Disclosed, outcome: Outcome, doubt: Doubt | None = None
    ) -> asyncio.Future[None]:
        """Closes the block, unless it is in doubt."""

        blobs = outcome.corrections, outcome.discards, outcome.hash_seed

        def write(database: Database) -> None:
            self._write(database, block, disclosed, doubt, doubt is None)
            report, seed = to_json(outcome.report.to_dict()).decode(), outcome.seed.to_bytes(8)
            database.execute(
                "REPLACE INTO outcomes VALUES (?, ?, ?, ?, ?, ?, ?, 1, ?)",
                (block.id, time.time(), report, seed, outcome.attempt, *blobs),
            )

        return self._store.run(write, quick=sum(map(len, blobs)) <= _QUICK_BYTES)

    def settle(self, block_id: str, *, closed: bool) -> asyncio.Future[None]:
        """Ends Bob's doubt, one way or the other."""

        def write(database: Database) -> None:
            database.execute(
                "UPDATE blocks SET closed = ?, doubted_attempt = NULL WHERE id = ?", (closed, block_id)
            )
            if not closed:
                _drop_outcome(database, block_id)

        return self._store.run(write, quick=closed)

    def drop_outcome(self, block_id: str) -> asyncio.Future[None]:
        return self._store.run(lambda database: _drop_outcome(database, block_id))

    async def expire(self, outcome_seconds: float, ledger_seconds: float) -> None:
        """Works in batches, so that blocks in flight do not wait long for the file."""
        now = time.time()
        while await self._store.run(lambda database: _expire_outcomes(database, now - outcome_seconds)):
            pass
        while await self._store.run(lambda database: _expire_blocks(database, now - ledger_seconds)):
            pass

    def _write(
        self, database: Database, block: Block, disclosed: Disclosed, doubt: Doubt | None, closed: bool
    ) -> None:
        spent = disclosed.told_bits + disclosed.sampled_bits
        counts = spent, disclosed.sampled_bits, disclosed.feedback_bits
        doubted = (doubt.attempt, doubt.revision) if doubt else (None, 0)
        # A closed block stays as it is: its key may be out, with these figures in its report.
        database.execute(
            "INSERT INTO blocks VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9, 0) ON CONFLICT (id) DO UPDATE SET"
            " digest = ?2, updated = ?3, spent_bits = ?4, sampled_bits = ?5, feedback_bits = ?6, closed = ?7,"
            " doubted_attempt = ?8, peer_revision = ?9, lapsed = 0 WHERE NOT closed",
            (block.id, block.digest, time.time(), *counts, closed, *doubted),
        )


def _read_outcome(
    report: str,
    seed: bytes,
    attempt: bytes,
    corrections: bytes = b"",
    discards: bytes = b"",
    sparse: int = 0,
    hash_seed: bytes = b"",
) -> Outcome:
    if corrections and not sparse:
        corrections = _native.shrink_mask(corrections)
    return Outcome(
        report_from(json.loads(report)), int.from_bytes(seed), attempt, corrections, discards, hash_seed
    )


def _drop_outcome(database: Database, block_id: str) -> None:
    database.execute("DELETE FROM outcomes WHERE id = ?", (block_id,))


def _expire_outcomes(database: Database, before: float) -> int:
    old = database.execute(
        "SELECT id, length(corrections) + length(discards) + length(hash_seed) FROM outcomes"
        " WHERE created < ? LIMIT ?",
        (before, _EXPIRY_ROWS),
    ).fetchall()
    room = _EXPIRY_BYTES
    for block_id, size in old:
        _drop_outcome(database, block_id)
        if (room := room - size) <= 0:
            break
    if old and not database.execute("SELECT 1 FROM outcomes LIMIT 1").fetchone():
        # Overwrites the last page whole: moving a row can leave a copy in a page's spare room.
        database.execute("DELETE FROM outcomes")
    return len(old)


def _expire_blocks(database: Database, before: float) -> int:
    """An unfinished block only lapses: its node may yet retry it, and what it leaked must still count."""
    old = database.execute(
        "SELECT id FROM blocks WHERE lapsed = 0 AND updated < ? LIMIT ?", (before, _EXPIRY_ROWS)
    ).fetchall()
    database.executemany("DELETE FROM blocks WHERE id = ? AND closed", old)
    lapse = f"UPDATE blocks SET lapsed = 1, digest = substr(digest, 1, {_LAPSED_DIGEST_BYTES}) WHERE id = ?"
    if database.executemany(lapse, old).rowcount > 0:
        database.execute(
            "DELETE FROM blocks WHERE id IN"
            " (SELECT id FROM blocks WHERE lapsed = 1 ORDER BY updated DESC LIMIT -1 OFFSET ?)",
            (MAX_LAPSED_BLOCKS,),
        )
    return len(old)
