"""Opens a daemon's SQLite file, and runs work on it with a thread that waits for the disk.

Jobs that queue up while the file is busy form a *batch*, and share one commit.
"""

import asyncio
import queue
import sqlite3
import threading
from collections.abc import Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from errno import EDQUOT, ENOSPC
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from keymend.common.errors import SetupError
from keymend.common.files import keep_out_of_git
from keymend.common.state.schema import FORMAT_VERSION, migrate

FILE_NAME = "state.sqlite3"
RESERVE_NAME = f"{FILE_NAME}-reserve"
LOG_PAGES = 2000  # SQLite empties its write-ahead log once the log has so many pages.
FREE_SPACE = "free some space on it, but delete nothing in state_dir"
_PROBE_BYTES = 1 << 16

Value = TypeVar("Value")
Database = sqlite3.Connection


class StateError(Exception):
    """Says that the state file failed. The details come from SQLite, and so hold no key bits."""


def open_database(directory: Path) -> Database:
    """Opens and locks the state file, creating or migrating it if need be. Raises SetupError if it cannot."""
    path = directory / FILE_NAME
    with ExitStack() as on_failure:
        try:
            directory.mkdir(mode=0o700, parents=True, exist_ok=True)
            keep_out_of_git(directory, f"/{FILE_NAME}*")
            path.touch(mode=0o600)
            database = sqlite3.connect(path, timeout=0, isolation_level=None, check_same_thread=False)
            on_failure.callback(database.close)
            version = _prepare_on_any_disk(database, directory)
        except (OSError, sqlite3.Error) as error:
            raise SetupError(f"cannot open {path}: {error}; {_remedy(error)}") from None
        if version > FORMAT_VERSION:
            raise SetupError(
                f"{path} has format {version} and this release reads {FORMAT_VERSION}; upgrade keymend"
            )
        on_failure.pop_all()
    return database


def _prepare_on_any_disk(database: Database, directory: Path) -> int:
    """Calls `prepare`. If the disk is full or faulty, it deletes the reserve to make room, and retries."""
    try:
        return prepare(database)
    except sqlite3.Error as error:
        if not _is_disk_fault(error):
            raise
    database.rollback()
    (directory / RESERVE_NAME).unlink(missing_ok=True)
    return prepare(database)


def prepare(database: Database) -> int:
    """Locks and configures the file, and brings an older format up to date.

    It returns the format that it found.
    """
    # The lock keeps a second daemon from spending the same pads. Deleted secrets are overwritten,
    # and none goes to a temporary file outside the folder.
    database.executescript(
        "PRAGMA locking_mode = EXCLUSIVE; PRAGMA page_size = 8192; PRAGMA journal_mode = WAL;"
        f"PRAGMA wal_autocheckpoint = {LOG_PAGES}; PRAGMA secure_delete = ON; PRAGMA temp_store = MEMORY;"
        "PRAGMA synchronous = FULL; BEGIN EXCLUSIVE; COMMIT;"
    )
    version: int = database.execute("PRAGMA user_version").fetchone()[0]
    if version < FORMAT_VERSION:
        migrate(database, version)
    return version


def _is_disk_fault(error: Exception) -> bool:
    name = getattr(error, "sqlite_errorname", "")
    return name.startswith(("SQLITE_FULL", "SQLITE_IOERR")) or getattr(error, "errno", 0) in (ENOSPC, EDQUOT)


def _remedy(error: Exception) -> str:
    """Returns what the operator should do about an error of the state file."""
    if getattr(error, "sqlite_errorname", "") == "SQLITE_BUSY":
        return "stop the other daemon that uses it"
    if _is_disk_fault(error):
        return f"check the disk of state_dir, and {FREE_SPACE}"
    return "check state_dir and its permissions, but never put a copy in its place"


@dataclass
class _Work:
    """Holds one job, and its result or error once it has run."""

    work: Callable[[Database], Any]
    future: asyncio.Future[Any]
    quick: bool = False
    afterwards: str = ""  # This SQL runs after the commit, for what SQLite does only outside a transaction.
    # On the first job of a batch, this says that the jobs have run and only the commit is left.
    begun: bool = False
    value: Any = None
    error: Exception | None = None


class Store:
    """Runs jobs on the state file, a batch at a time. The event loop and the thread take turns with it."""

    def __init__(self, database: Database) -> None:
        self.problem: str | None = None  # This says why the file failed, until `tidy` can write to it again.
        self._database = database
        self._loop = asyncio.get_running_loop()
        self._waiting: list[_Work] = []
        self._busy = False
        self._batches: queue.SimpleQueue[list[_Work] | None] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._serve, name="store", daemon=True)
        self._thread.start()

    def run(
        self, work: Callable[[Database], Value], *, quick: bool = False, afterwards: str = ""
    ) -> asyncio.Future[Value]:
        """Queues a job, and returns a future for its result, which is set once the commit is safely on disk.

        Jobs run in order, and each runs wholly or not at all, even if its caller stops waiting.

        `quick` work may run on the event loop, where it need not win the GIL back after each statement. It
        may be run twice, so it must change nothing but the file. `afterwards` is SQL to run after the commit.
        """
        return self._queue(_Work(work, self._loop.create_future(), quick, afterwards))

    async def read(self, work: Callable[[Database], Value]) -> Value:
        """Runs work that only reads, and returns its result.

        If the thread is idle, the work runs on the spot, since a look-up costs less than a hand-over.
        """
        if self._busy:
            return await self.run(work, quick=True)
        try:
            return work(self._database)
        except sqlite3.Error as error:
            raise self._noted(error) from None

    async def maintain(self, script: str) -> None:
        """Runs SQL that cannot be part of a transaction, such as VACUUM."""
        await self.run(lambda _: None, afterwards=script)

    async def empty_log(self) -> None:
        """Empties the write-ahead log, which takes up room and keeps old copies of whatever was deleted."""
        await self.maintain("PRAGMA wal_checkpoint(TRUNCATE)")

    async def tidy(self) -> None:
        """Empties the log, and sees whether a file that failed can be written again."""
        await self.empty_log()
        if self.problem:
            await self.run(_probe)
            await self.empty_log()
            self.problem = None

    def close(self) -> None:
        """Finishes the jobs that are waiting, stops the thread and closes the file."""
        if self._waiting:
            self._batches.put(self._take_waiting())
        self._batches.put(None)
        self._thread.join()
        self._database.close()

    def _queue(self, job: _Work) -> asyncio.Future[Any]:
        self._waiting.append(job)
        if not self._busy:
            self._busy = True
            self._loop.call_soon(self._start_batch)
        return job.future

    def _take_waiting(self) -> list[_Work]:
        jobs, self._waiting = self._waiting, []
        return jobs

    def _start_batch(self) -> None:
        """Hands the waiting jobs to the thread as a batch.

        If all of them are quick, it first runs them on the event loop, and leaves only the commit to the
        thread.
        """
        jobs = self._take_waiting()
        self._busy = bool(jobs)
        if not jobs:
            return
        if all(job.quick for job in jobs) and not self._attempt(jobs, lambda: self._begin(jobs)):
            self._deliver(jobs)
        else:
            self._batches.put(jobs)

    def _serve(self) -> None:
        """Carries out batches on the thread, until `close` sends None."""
        while jobs := self._batches.get():
            self._carry_out(jobs)
            self._loop.call_soon_threadsafe(self._deliver, jobs)

    def _carry_out(self, jobs: list[_Work]) -> None:
        """Runs a batch unless it has run already, commits it, and then runs each job's `afterwards`."""
        execute = self._database.execute
        begun = jobs[0].begun or self._attempt(jobs, lambda: self._begin(jobs))
        committed = begun and self._attempt(jobs, lambda: execute("COMMIT"))
        for job in jobs:
            if committed and job.afterwards:
                self._attempt([job], partial(self._database.executescript, job.afterwards))

    def _attempt(self, at_stake: list[_Work], step: Callable[[], object]) -> bool:
        """Runs a step, and says whether it succeeded. If not, it rolls back and fails the jobs at stake.

        It never raises, or every block would wait for ever.
        """
        try:
            step()
        except Exception as error:
            for job in at_stake:
                job.error = error
            with suppress(sqlite3.Error):
                self._database.rollback()
            return False
        return True

    def _begin(self, jobs: list[_Work]) -> None:
        """Opens a transaction and runs the jobs in it, but does not commit."""
        jobs[0].begun = True
        self._database.execute("BEGIN")
        if all(job.quick for job in jobs):
            # A savepoint costs as much as a quick job, and such jobs hardly ever fail. So they are first
            # tried without savepoints, and are run again only if one fails.
            with suppress(Exception):
                for job in jobs:
                    job.value = job.work(self._database)
                return
            self._database.rollback()
            self._database.execute("BEGIN")
        self._work_apart(jobs)

    def _work_apart(self, jobs: list[_Work]) -> None:
        """Runs each job under its own savepoint, so that one that fails does not undo the others."""
        execute = self._database.execute
        for job in jobs:
            execute("SAVEPOINT job")
            try:
                job.value = job.work(self._database)
            except Exception as error:
                if not self._database.in_transaction:
                    raise  # SQLite has rolled everything back, as it does on a full disk.
                job.error = error
                execute("ROLLBACK TO job")
            execute("RELEASE job")

    def _deliver(self, jobs: list[_Work]) -> None:
        """Gives each job's result or error to its caller, on the event loop."""
        for job in jobs:
            error = self._noted(job.error) if isinstance(job.error, sqlite3.Error) else job.error
            if job.future.cancelled():
                continue
            if error:
                job.future.set_exception(error)
            else:
                job.future.set_result(job.value)
        # The next batch starts after these callers have had a turn, so that the jobs that they queue share
        # its commit.
        self._loop.call_soon(self._start_batch)

    def _noted(self, error: sqlite3.Error) -> StateError:
        """Records an SQLite error as the store's problem, and returns the StateError to raise for it."""
        self.problem = f"the state file failed: {error}; {_remedy(error)}"
        return StateError(self.problem)


def _probe(database: Database) -> None:
    """Writes a table and drops it, to test whether the file can be written."""
    database.execute("CREATE TABLE probe AS SELECT zeroblob(?)", (_PROBE_BYTES,))
    database.execute("DROP TABLE probe")
