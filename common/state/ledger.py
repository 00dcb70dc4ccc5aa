"""The leak ledger: what has been disclosed for each block id, and how recent blocks ended.

It holds no key bits. An outcome has the positions that were sifted, corrected or discarded, and the
public seed of its hash and message of its mapping, from which the key follows only when the node submits its
bits again. Its clock runs only while the daemon does, and never reads the date, so nothing ages too fast.
"""

from __future__ import annotations

import asyncio
import json
import time
from collections.abc import Callable, Collection
from functools import partial
from pathlib import Path
from typing import NamedTuple

from pydantic_core import to_json  # ten times as fast as json.dumps

from keymend.common import _native
from keymend.common.bits import ceil_div
from keymend.common.block.block import Block
from keymend.common.block.outcome import Outcome, attempt_mark
from keymend.common.block.report import SecretReport, report_from
from keymend.common.block.trace import Search
from keymend.common.cv.mapping import Commitment
from keymend.common.leakage.account import Disclosed
from keymend.common.leakage.duplicates import MAX_DUPLICATES
from keymend.common.leakage.relatives import Matches, Relative
from keymend.common.session.entry import UNTRIED, Entry
from keymend.common.state import anchors
from keymend.common.state.counters import StoredNumber
from keymend.common.state.seed_files import SHORTEST_BYTES, SeedFiles
from keymend.common.state.store import Database, Store

MAX_LAPSED_BLOCKS = 10 << 20
_QUICK_BYTES, _CHECKPOINT_BYTES = 1 << 17, 1 << 22
_CHANGED_TERMS = "several"  # which no block's mark equals
_QUICK_MARKS = 1 << 15
_BLANK = "(NOT (spent_bits OR feedback_bits OR tested_bits OR closed) AND doubted_attempt IS NULL)"
_SIZE = "length(corrections) + length(discards) + length(hash_seed) + coalesce(length(kept), 0)"
_COUNTS = "spent_bits - sampled_bits, sampled_bits, feedback_bits, tested_bits"


class _Batch(NamedTuple):
    """What one job of expiry deletes. SQLite holds all that it overwrites in memory, and then in its log."""

    rows: int
    size: int


_LARGE_BATCH, _SMALL_BATCH = _Batch(2000, 8 << 20), _Batch(64, 1 << 20)


class Ledger:
    def __init__(self, store: Store, state_dir: Path) -> None:
        self.epsilon_total = 0.0
        self._seeds = SeedFiles(state_dir)
        self._store = store
        self._epoch = time.monotonic()

    async def load(self) -> None:
        self.epsilon_total = float(await self._store.read(StoredNumber.EPSILON.get))
        self._epoch = time.monotonic() - await self._store.read(StoredNumber.CLOCK.get)

    async def entry(self, block_id: str, *, masks: bool = True) -> Entry:
        """Without `masks`, the outcome is small, but gives no key."""

        def read(database: Database) -> Entry:
            row = database.execute(
                f"SELECT {_COUNTS}, digest, closed, lapsed, last_attempt, doubted_attempt,"
                " layout, terms, report, seed, attempt"
                f"{', corrections, discards, sparse, hash_seed, tally, kept' * masks}"
                " FROM blocks LEFT JOIN outcomes USING (id) LEFT JOIN siftings USING (id)"
                " WHERE id = ?",
                (block_id,),
            ).fetchone()
            if row is None:
                return UNTRIED
            digest, closed, lapsed, last_attempt, unconfirmed, layout, terms, report, *rest = row[4:]
            resumable = masks and layout and row[0] and not closed  # so something was told
            return Entry(
                digest,
                Disclosed(*row[:4]),
                bool(closed),
                report and self._read_outcome(report, *rest),
                unconfirmed or b"",
                bool(lapsed),
                last_attempt,
                layout,
                terms,
                _read_mapping(database, block_id) if resumable else None,
            )

        return await self._store.read(read)

    async def commonest_anchor(self) -> int:
        return await self._store.read(anchors.commonest)

    async def relatives(self, block: Block, matches: Matches, search: Search | None = None) -> list[Relative]:
        """Returns the other blocks that match. It first adds to `matches` those that the search finds."""

        def read(database: Database) -> list[Relative]:
            if search:
                matches.bits |= anchors.owners(database, search.bits)
                matches.bases |= anchors.owners(database, search.bases) if search.bases.size else set()
            return [
                each for digest in sorted(matches.all) for each in _blocks_with(database, digest, block.id)
            ]

        long = search and search.bits.size > _QUICK_MARKS
        return await (self._store.run(read) if long else self._store.read(read))

    async def disclosed_under(self, block_ids: Collection[str]) -> dict[str, Disclosed]:
        """Whatever bits this site had."""
        query = f"SELECT id, {_COUNTS} FROM blocks WHERE id IN ({', '.join('?' * len(block_ids))})"
        rows = await self._store.read(lambda database: database.execute(query, [*block_ids]).fetchall())
        return {row[0]: Disclosed(*row[1:]) for row in rows}

    def record(self, block: Block, disclosed: Disclosed, attempt: bytes = b"") -> asyncio.Future[None]:
        """Sets the totals, and ties the id to these bits."""
        return self._store.run(
            lambda database: self._write(database, block, disclosed, attempt=attempt), quick=True
        )

    def add_anchors(self, block: Block, marks: Collection[int]) -> asyncio.Future[None]:
        return self._store.run(lambda database: anchors.store(database, block.fingerprint, marks), quick=True)

    def free_id(self, block_id: str) -> asyncio.Future[None]:
        """Gives the id's row a name that no node can choose, so that its bits stay known."""

        def write(database: Database) -> None:
            _drop_outcome(database, block_id)
            database.execute(
                "UPDATE blocks SET id = id || char(9) || hex(randomblob(4)) WHERE id = ?", (block_id,)
            )

        return self._store.run(write)

    def record_mapping(
        self, block: Block, disclosed: Disclosed, attempt: bytes, seed: int, mapping: Commitment
    ) -> asyncio.Future[None]:
        """In one commit with the totals, so that a retry repeats just what they count."""

        def write(database: Database) -> None:
            self._write(database, block, disclosed, attempt=attempt)
            row = (
                block.id,
                self._now(),
                attempt_mark(attempt, seed),
                mapping.message,
                mapping.code,
                mapping.corrections,
            )
            database.execute("REPLACE INTO siftings VALUES (?, ?, ?, ?, ?, ?)", row)

        return self._store.run(write)

    async def keep(
        self, block: Block, disclosed: Disclosed, outcome: Outcome, unconfirmed: bytes = b""
    ) -> None:
        """Closes the block, unless it is in doubt."""
        if len(seed := outcome.hash_seed) < SHORTEST_BYTES:
            return await self._keep(block, disclosed, outcome, unconfirmed, seed)
        name = _seed_name(outcome.attempt, outcome.seed.to_bytes(8))
        async with self._seeds.written(name, seed) as filed:
            return await self._keep(block, disclosed, outcome, unconfirmed, name if filed else seed)

    def _keep(
        self,
        block: Block,
        disclosed: Disclosed,
        outcome: Outcome,
        unconfirmed: bytes,
        hash_seed: bytes | str,
    ) -> asyncio.Future[None]:
        blobs = outcome.corrections, outcome.discards, hash_seed
        epsilon = None
        if isinstance(outcome.report, SecretReport):
            epsilon = self.epsilon_total = min(self.epsilon_total + (outcome.report.epsilon_total or 0), 1.0)

        def write(database: Database) -> None:
            self._write(database, block, disclosed, unconfirmed, not unconfirmed, outcome.attempt)
            if outcome.kept:
                self._write_sifting(database, block.id, outcome.attempt, outcome.seed, outcome.kept)
            report, seed = to_json(outcome.report.to_dict()).decode(), outcome.seed.to_bytes(8)
            database.execute(
                "REPLACE INTO outcomes VALUES (?, ?, ?, ?, ?, ?, ?, 1, ?, ?)",
                (block.id, self._now(), report, seed, outcome.attempt, *blobs, json.dumps(outcome.tally)),
            )
            if epsilon is not None:
                StoredNumber.EPSILON.put(database, epsilon)

        return self._store.run(write, quick=sum(map(len, (*blobs, outcome.kept))) <= _QUICK_BYTES)

    def keep_early(self, block_id: str, attempt: bytes, seed: int, kept: bytes) -> None:
        """Writes a long mask while the peer works. `keep` does not rely on it."""
        if len(kept) > _QUICK_BYTES:
            # Or it would fill the log, and `keep` would be the one to empty that.
            checkpoint = "PRAGMA wal_checkpoint" * (len(kept) > _CHECKPOINT_BYTES)
            write = partial(self._write_sifting, block_id=block_id, attempt=attempt, seed=seed, kept=kept)
            written = self._store.run(write, afterwards=checkpoint)
            written.add_done_callback(lambda future: future.exception())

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

    async def largest_outcome(self) -> int:
        """In bytes."""
        query = f"SELECT coalesce(max({_SIZE}), 0) FROM outcomes LEFT JOIN siftings USING (id)"
        return int(await self._store.read(lambda database: database.execute(query).fetchone()[0]))

    async def expire(self, outcome_seconds: float, ledger_seconds: float, *, cramped: bool = False) -> None:
        """Works in batches, so that blocks in flight do not wait long, and a `cramped` disk will do."""
        now, batch = self._now(), _SMALL_BATCH if cramped else _LARGE_BATCH
        jobs: list[Callable[[Database], int]] = [
            lambda database: _expire_outcomes(database, now - outcome_seconds, batch),
            lambda database: _expire_sifting(database, now - outcome_seconds),
            lambda database: _expire_blocks(database, now - ledger_seconds, batch),
        ]
        for job in jobs:
            while await self._store.run(job):
                if cramped:
                    await self._store.empty_log()
        await self._seeds.sweep(lambda: self._store.run(_seed_names))
        await self._store.run(lambda database: _save_clock(database, now))

    def _read_outcome(
        self,
        report: str,
        seed: bytes,
        attempt: bytes,
        corrections: bytes = b"",
        discards: bytes = b"",
        sparse: int = 0,
        hash_seed: bytes | str = b"",
        tally: str = "null",
        kept: bytes | None = None,
    ) -> Outcome | None:
        """A `hash_seed` that is text names a file. If that is gone, it is as if the outcome had expired."""
        if corrections and not sparse:
            corrections = _native.shrink_mask(corrections)
        read, counts = report_from(json.loads(report)), json.loads(tally)
        if isinstance(hash_seed, str):
            if (filed := self._seeds.read(hash_seed, ceil_div(read.key_bits - 1, 8))) is None:
                return None
            hash_seed = filed
        # Beside sifted bits, a mask is left from other bits that had this id until it lapsed.
        masks = corrections, discards, hash_seed, kept if kept and (read.sifting or read.snr) else b""
        classes = counts and (tuple(counts[0]), tuple(counts[1]))
        return Outcome(read, int.from_bytes(seed), attempt, *masks, classes)

    def _now(self) -> float:
        return time.monotonic() - self._epoch

    def _write_sifting(
        self, database: Database, block_id: str, attempt: bytes, seed: int, kept: bytes
    ) -> None:
        name = attempt_mark(attempt, seed)
        if not database.execute(
            "SELECT 1 FROM siftings WHERE id = ? AND name = ?", (block_id, name)
        ).fetchone():
            database.execute(
                "REPLACE INTO siftings VALUES (?, ?, ?, ?, NULL, NULL)", (block_id, self._now(), name, kept)
            )

    def _write(
        self,
        database: Database,
        block: Block,
        disclosed: Disclosed,
        unconfirmed: bytes = b"",
        closed: bool = False,
        attempt: bytes = b"",
    ) -> None:
        spent = disclosed.told_bits + disclosed.sampled_bits
        counts = spent, disclosed.sampled_bits, disclosed.feedback_bits
        marks = bool(block.terms), attempt, disclosed.tested_bits, block.layout
        terms = _CHANGED_TERMS if block.terms_changed else block.terms_mark
        # A closed block stays as it is: its key may be out, with these figures in its report.
        database.execute(
            "INSERT INTO blocks VALUES (?1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, 0, 0, ?9, ?10, ?11, ?12, ?13)"
            " ON CONFLICT (id) DO UPDATE SET digest = ?2, updated = ?3, spent_bits = ?4, sampled_bits = ?5,"
            " feedback_bits = ?6, closed = ?7, doubted_attempt = ?8, lapsed = 0,"
            " secret = ?9, last_attempt = ?10, tested_bits = ?11, layout = ?12, terms = ?13"
            " WHERE NOT closed",
            (block.id, block.fingerprint, self._now(), *counts, closed, unconfirmed or None, *marks, terms),
        )
        anchors.store(database, block.fingerprint, block.trace.anchors_after(disclosed))


def _blocks_with(database: Database, fingerprint: bytes, other_than: str) -> list[Relative]:
    """One more than can be listed is enough, since the bits then count as wholly disclosed."""
    rows = database.execute(
        f"SELECT id, {_COUNTS}, closed, doubted_attempt IS NOT NULL, secret FROM blocks"
        " WHERE digest = ? AND id != ? LIMIT ?",
        (fingerprint, other_than, MAX_DUPLICATES + 1),
    ).fetchall()
    marks = anchors.of_block(database, fingerprint) if rows else []
    return [
        Relative(name, fingerprint, Disclosed(*counts), bool(closed), bool(unconfirmed), bool(secret), marks)
        for name, *counts, closed, unconfirmed, secret in rows
    ]


def _read_mapping(database: Database, block_id: str) -> Commitment | None:
    query = "SELECT kept, mapped_corrections, mapped_code FROM siftings WHERE id = ? AND mapped_code NOTNULL"
    row = database.execute(query, (block_id,)).fetchone()
    return Commitment(*row) if row else None


def _seed_name(attempt: bytes, seed: bytes) -> str:
    return (attempt + seed).hex()


def _seed_names(database: Database) -> set[str]:
    """Of every outcome, since to read `hash_seed` is to read the masks before it."""
    return {_seed_name(*row) for row in database.execute("SELECT attempt, seed FROM outcomes")}


def _drop_outcome(database: Database, block_id: str) -> None:
    database.execute("DELETE FROM outcomes WHERE id = ?", (block_id,))
    database.execute("DELETE FROM siftings WHERE id = ?", (block_id,))


def _expire_sifting(database: Database, before: float) -> int:
    """One, of an attempt that gave no outcome."""
    orphans = "SELECT id FROM siftings WHERE written < ? AND id NOT IN (SELECT id FROM outcomes)"
    return database.execute(f"DELETE FROM siftings WHERE id = ({orphans})", (before,)).rowcount


def _save_clock(database: Database, now: float) -> None:
    if database.execute("SELECT 1 FROM blocks WHERE lapsed = 0 LIMIT 1").fetchone():
        StoredNumber.CLOCK.put(database, now)


def _expire_outcomes(database: Database, before: float, batch: _Batch) -> int:
    old = database.execute(
        f"SELECT id, {_SIZE} FROM outcomes LEFT JOIN siftings USING (id) WHERE created < ? LIMIT ?",
        (before, batch.rows),
    ).fetchall()
    room = batch.size
    for block_id, size in old:
        _drop_outcome(database, block_id)
        if (room := room - size) <= 0:
            break
    if old and not database.execute("SELECT 1 FROM outcomes LIMIT 1").fetchone():
        # Overwrites the last page whole: moving a row can leave a copy in a page's spare room.
        database.execute("DELETE FROM outcomes")
    return len(old)


def _expire_blocks(database: Database, before: float, batch: _Batch) -> int:
    """An old block only lapses: its id is free, but its bits stay known until newer blocks push it out."""
    query = "SELECT id FROM blocks WHERE lapsed = 0 AND updated < ? ORDER BY updated LIMIT ?"
    old = database.execute(query, (before, batch.rows)).fetchall()
    traceless = f"{_BLANK} AND NOT EXISTS (SELECT 1 FROM anchors WHERE anchors.digest = blocks.digest)"
    (number,) = database.execute("SELECT coalesce(max(lapsed), 0) FROM blocks").fetchone()
    for row in old:
        if not database.execute(f"DELETE FROM blocks WHERE id = ? AND {traceless}", row).rowcount:
            number += 1
            database.execute("UPDATE blocks SET lapsed = ? WHERE id = ?", (number, *row))
    oldest = "SELECT id FROM blocks WHERE lapsed BETWEEN 1 AND ? LIMIT ?"
    gone = database.execute(
        f"DELETE FROM blocks WHERE id IN ({oldest})", (number - MAX_LAPSED_BLOCKS, batch.rows)
    )
    return len(old) + gone.rowcount
