"""The result cache: how recent blocks ended, so that a retry gets the same key.

It holds no key bits. An outcome has the places that were corrected or discarded, the public seed of its hash,
and its kind's recipe. The key follows from those only when the node submits its input again. Whatever changes
both this cache and the leak ledger does so in one transaction.
"""

import asyncio
import json
from functools import partial
from itertools import starmap
from pathlib import Path

from pydantic_core import to_json

from keymend.common.bits import ceil_div
from keymend.common.block.block import Block
from keymend.common.block.outcome import Outcome, attempt_mark
from keymend.common.block.report import SecretReport, report_from
from keymend.common.leakage.disclosed import Disclosed
from keymend.common.session.entry import UNTRIED, Entry
from keymend.common.session.records import Agreement, Commitment
from keymend.common.state.counters import StoredNumber
from keymend.common.state.leak_ledger import LeakLedger
from keymend.common.state.rows import put_row, rows_of
from keymend.common.state.seed_files import SHORTEST_BYTES, SeedFiles
from keymend.common.state.store import Database, Store

_QUICK_BYTES, _CHECKPOINT_BYTES = 1 << 17, 1 << 22
_WITH_RECIPES = "FROM outcomes LEFT JOIN recipes USING (id)"
_SIZE = "length(corrections) + length(discards) + length(hash_seed) + coalesce(length(recipe), 0)"
# One job of expiry deletes so many rows and bytes at most. SQLite holds all that in memory, and in its log.
_LARGE_BATCH, _SMALL_BATCH = (2000, 8 << 20), (64, 1 << 20)


class ResultCache:
    """Keeps the tables `outcomes` and `recipes`, and the files of long seeds."""

    def __init__(self, store: Store, ledger: LeakLedger, state_dir: Path) -> None:
        self._store, self._ledger, self._seeds = store, ledger, SeedFiles(state_dir)

    async def entry(self, block_id: str, *, masks: bool = True) -> Entry:
        """Returns all that is known of a block. Without `masks` its outcome is small, but gives no key."""

        def read(database: Database) -> Entry:
            if (entry := self._ledger.read(database, block_id)) is UNTRIED:
                return entry
            resumable = masks and entry.disclosed.told_bits and not entry.closed
            commitment = _commitment(database, block_id) if resumable else None
            return entry._replace(outcome=self._outcome(database, block_id, masks), commitment=commitment)

        return await self._store.read(read)

    async def keep(
        self, block: Block, said: Disclosed, outcome: Outcome, *, unconfirmed: bool = False
    ) -> None:
        """Stores an outcome with the block's totals. That closes the block, unless it is `unconfirmed`."""
        if len(seed := outcome.hash_seed) < SHORTEST_BYTES:
            return await self._keep(block, said, outcome, unconfirmed, seed)
        name = attempt_mark(outcome.attempt, outcome.seed).hex()
        async with self._seeds.written(name, seed) as filed:
            return await self._keep(block, said, outcome, unconfirmed, name if filed else seed)

    def keep_commitment(
        self, block: Block, said: Disclosed, agreement: Agreement, commitment: Commitment
    ) -> asyncio.Future[None]:
        """Stores Alice's commitment with the block's totals, so that a retry repeats just what they count."""

        def write(database: Database) -> None:
            self._ledger.write(database, block, said, agreement.name)
            put_row(
                database,
                "recipes",
                id=block.id,
                written=self._ledger.now(),
                name=attempt_mark(agreement.name, agreement.seed),
                recipe=commitment.recipe,
                sealed_corrections=commitment.corrections,
                first_answer=commitment.code,
            )

        return self._store.run(write)

    def keep_early(self, block_id: str, mark: bytes, recipe: bytes) -> None:
        """Writes a long recipe while the peer works, to spare `keep` the time. `keep` does not rely on it."""
        if len(recipe) > _QUICK_BYTES:
            # Without a checkpoint it would fill SQLite's log, and `keep` would have to wait for that.
            checkpoint = "PRAGMA wal_checkpoint" * (len(recipe) > _CHECKPOINT_BYTES)
            written = self._store.run(
                partial(self._put_recipe, block_id, mark, recipe), afterwards=checkpoint
            )
            written.add_done_callback(lambda future: future.exception())

    def settle(self, block_id: str, *, closed: bool) -> asyncio.Future[None]:
        """Records at Bob whether Alice has closed his unconfirmed attempt. If not, its outcome goes."""

        def write(database: Database) -> None:
            query = "UPDATE blocks SET closed = ?, unconfirmed_attempt = NULL WHERE id = ?"
            database.execute(query, (closed, block_id))
            if not closed:
                _drop(database, block_id)

        return self._store.run(write, quick=closed)

    def free_id(self, block_id: str) -> asyncio.Future[None]:
        """Frees an id for other bits. Its row gets a name that no node can choose, so its bits stay known."""

        def write(database: Database) -> None:
            _drop(database, block_id)
            query = "UPDATE blocks SET id = id || char(9) || hex(randomblob(4)) WHERE id = ?"
            database.execute(query, (block_id,))

        return self._store.run(write)

    def drop(self, block_id: str) -> asyncio.Future[None]:
        """Forgets a block's outcome, so that no retry gets its key."""
        return self._store.run(lambda database: _drop(database, block_id))

    async def largest_outcome(self) -> int:
        """Returns the size in bytes of the largest outcome."""
        query = f"SELECT coalesce(max({_SIZE}), 0) {_WITH_RECIPES}"
        return int(await self._store.read(lambda database: database.execute(query).fetchone()[0]))

    async def expire(self, outcome_seconds: float, ledger_seconds: float, *, cramped: bool = False) -> None:
        """Deletes old outcomes, and ages the ledger's rows.

        It works in batches, so that blocks in flight do not wait long, and so that a `cramped` disk will do.
        """
        now, (rows, size) = self._ledger.now(), _SMALL_BATCH if cramped else _LARGE_BATCH
        for job in (
            partial(_expire_outcomes, before=now - outcome_seconds, most_rows=rows, room=size),
            partial(_expire_recipe, before=now - outcome_seconds),
            partial(self._ledger.expire, before=now - ledger_seconds, most_rows=rows),
        ):
            while await self._store.run(job):
                if cramped:
                    await self._store.empty_log()
        await self._seeds.sweep(lambda: self._store.run(_seed_names))
        await self._store.run(partial(self._ledger.save_clock, now=now))

    def _keep(
        self, block: Block, said: Disclosed, outcome: Outcome, unconfirmed: bool, hash_seed: bytes | str
    ) -> asyncio.Future[None]:
        ledger, epsilon = self._ledger, None
        if isinstance(report := outcome.report, SecretReport):
            epsilon = ledger.epsilon_total = min(ledger.epsilon_total + (report.epsilon_total or 0), 1.0)

        def write(database: Database) -> None:
            ledger.write(database, block, said, outcome.attempt, not unconfirmed, unconfirmed)
            if outcome.recipe:
                self._put_recipe(
                    block.id, attempt_mark(outcome.attempt, outcome.seed), outcome.recipe, database
                )
            put_row(
                database,
                "outcomes",
                id=block.id,
                created=ledger.now(),
                report=to_json(report.to_dict()).decode(),  # This is ten times as fast as json.dumps.
                seed=outcome.seed.to_bytes(8),
                attempt=outcome.attempt,
                corrections=outcome.corrections,
                discards=outcome.discards,
                hash_seed=hash_seed,
                tally=json.dumps(outcome.tally),
            )
            if epsilon is not None:
                StoredNumber.EPSILON.put(database, epsilon)

        size = sum(map(len, (outcome.recipe, outcome.corrections, outcome.discards, hash_seed)))
        return self._store.run(write, quick=size <= _QUICK_BYTES)

    def _put_recipe(self, block_id: str, mark: bytes, recipe: bytes, database: Database) -> None:
        if not rows_of(database, "SELECT 1 FROM recipes WHERE id = ? AND name = ?", block_id, mark):
            put_row(database, "recipes", id=block_id, written=self._ledger.now(), name=mark, recipe=recipe)

    def _outcome(self, database: Database, block_id: str, masks: bool) -> Outcome | None:
        columns = "report, seed, attempt" + ", recipe, corrections, discards, hash_seed, tally" * masks
        if not (rows := rows_of(database, f"SELECT {columns} {_WITH_RECIPES} WHERE id = ?", block_id)):
            return None
        row, report = rows[0], report_from(json.loads(rows[0]["report"]))
        head = report, int.from_bytes(row["seed"]), row["attempt"]
        if not masks:
            return Outcome(*head)
        # A seed that is text names a file. If that file is gone, it is as if the outcome had expired.
        seed, counts = row["hash_seed"], json.loads(row["tally"])
        if (
            isinstance(seed, str)
            and (seed := self._seeds.read(seed, ceil_div(report.key_bits - 1, 8))) is None
        ):
            return None
        tally = counts and (tuple(counts[0]), tuple(counts[1]))
        return Outcome(*head, row["recipe"] or b"", row["corrections"], row["discards"], seed, tally)


def _commitment(database: Database, block_id: str) -> Commitment | None:
    query = (
        "SELECT recipe, sealed_corrections, first_answer FROM recipes WHERE id = ? AND first_answer NOTNULL"
    )
    return next(starmap(Commitment, rows_of(database, query, block_id)), None)


def _seed_names(database: Database) -> set[str]:
    """Returns the name that each outcome's seed file would have. Reading `hash_seed` would be slower."""
    return {
        (attempt + seed).hex() for attempt, seed in database.execute("SELECT attempt, seed FROM outcomes")
    }


def _drop(database: Database, block_id: str) -> None:
    database.execute("DELETE FROM outcomes WHERE id = ?", (block_id,))
    database.execute("DELETE FROM recipes WHERE id = ?", (block_id,))


def _expire_recipe(database: Database, before: float) -> int:
    """Deletes one old recipe of an attempt that gave no outcome."""
    orphans = "SELECT id FROM recipes WHERE written < ? AND id NOT IN (SELECT id FROM outcomes)"
    return database.execute(f"DELETE FROM recipes WHERE id = ({orphans})", (before,)).rowcount


def _expire_outcomes(database: Database, before: float, most_rows: int, room: int) -> int:
    """Deletes old outcomes, up to about `room` bytes of them. Returns 0 if there were none."""
    old = rows_of(
        database, f"SELECT id, {_SIZE} {_WITH_RECIPES} WHERE created < ? LIMIT ?", before, most_rows
    )
    for block_id, size in old:
        _drop(database, block_id)
        if (room := room - size) <= 0:
            break
    if old and not rows_of(database, "SELECT 1 FROM outcomes LIMIT 1"):
        # This overwrites the last page whole, since moving a row can leave a copy in a page's spare room.
        database.execute("DELETE FROM outcomes")
    return len(old)
