"""Takes folders of keys through the daemons in one run, with a block for each file.

A *journal* in the output folder records the blocks that are done, so that a rerun carries on from there. The
*bound* is the user's --entropy-bits, which is taken to be for the longest block.
"""

import asyncio
import hashlib
from collections import Counter
from collections.abc import Awaitable, Callable, Sequence
from contextlib import AbstractAsyncContextManager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import click

from keymend.cli.job import FileJob, warn
from keymend.cli.output import BAD_INPUT, NOT_RECONCILED, Failure, print_fields, print_table, progress
from keymend.cli.reading import FileInput
from keymend.client import AsyncClient, KeymendError
from keymend.common.block.report import Report
from keymend.common.errors import Reason
from keymend.keyfiles.base import KeyFileError, NoBitsError
from keymend.keyfiles.folders import JOURNAL_NAME, Journal, blocks_in, head_of, in_order, journal_in
from keymend.keyfiles.unfinished import at_rest, final_name, stamp_of
from keymend.keyfiles.writing import SUFFIXES, Output, OutputError, prepare_output, publish_staged

Daemons = Callable[[], AbstractAsyncContextManager[Sequence[AsyncClient]]]
Row = dict[str, Any]  # A row holds the fields that are printed for one block.
Submission = Callable[[], Awaitable[tuple[Report, Row]]]

_IN_FLIGHT = 8
# Only so many blocks are in flight at the start, since blocks leak more until the first has shown the QBER.
_COLD_IN_FLIGHT = 2
# An error with one of these reasons fails only its own block. Any other stops the run.
_OF_ONE_BLOCK = (
    Reason.ID_REUSED,
    Reason.PARTNER_TIMEOUT,
    Reason.CANCELLED,
    Reason.INVALID_REQUEST,
    Reason.BUSY,
)
# These fields are totalled over the blocks that were reconciled.
_SUMS = (
    "input_bits",
    "key_bits",
    "corrected_errors",
    "leaked_bits",
    "feedback_bits",
    "sampled_bits",
    "discarded_bits",
)


class FolderRun:
    """Runs the blocks of one folder, or of Alice's and Bob's folders, and prints a row for each block."""

    def __init__(self, job: FileJob, folders: Sequence[Path], out: Path, id_prefix: str) -> None:
        if job.reader.files.classes:
            raise click.UsageError("--classes is for one block; in a folder, give --class-column")
        self._job, self._out, self._id_prefix = job, out, id_prefix
        self._files = [blocks_in(folder) for folder in folders]
        self._folders = folders
        self._form = job.reader.files.out_format or "packed"
        self._outs = [out] if len(job.reader.readings) == 1 else [out / "alice", out / "bob"]
        self._rows: dict[str, Row] = {}
        if not set(self._files[0]) & set(self._files[-1]):
            raise KeyFileError(
                f"no file in {folders[0]} has a namesake in {folders[-1]}; name each pair alike"
            )
        for place in out, *self._outs:
            if any(place.exists() and place.samefile(folder) for folder in folders):
                raise KeyFileError(f"{place} holds the input; choose another --out")
            prepare_output(place / JOURNAL_NAME, [])
        paths = [(name, path) for files in self._files for name, path in files.items()]
        self._stamps = at_rest([path for _, path in paths if final_name(path) == path.name])
        self._unfinished = {name: path for name, path in paths if path not in self._stamps}
        self._names = in_order([*{name for name, _ in paths} - self._unfinished.keys()])
        self._reading = asyncio.Lock()
        self._longest = 0  # If --entropy-bits is a bound, it is for a block of this length.
        self._short = 0  # So many blocks of this run were shorter than that.

    def run(self, daemons: Daemons) -> None:
        """Runs every block that is not yet done, prints the results, and fails if a block gave no key."""
        with journal_in(self._out) as journal:
            for out in self._outs:
                for path in publish_staged(out, journal.is_done):
                    click.echo(f"Wrote {path}, which a run that was cut off had left unfinished.", err=True)
            if self._job.bound is not None:
                self._find_longest(journal.longest[self._job.bound])
            try:
                with progress("Reconciling") as tell:
                    asyncio.run(self._run_all(daemons, journal, tell))
            except BaseException:
                if self._rows:
                    self._print()
                    click.echo("Stopped early. Run it again to carry on.", err=True)
                raise
        self._print()
        statuses = Counter(row["status"] for row in self._rows.values())
        if failed := statuses["failed"] + statuses["refused"]:
            code = BAD_INPUT if statuses["refused"] else NOT_RECONCILED
            raise Failure(f"{failed} of {len(self._rows)} blocks gave no key; a rerun tries only those", code)

    def _find_longest(self, earlier: int) -> None:
        """Finds the length of the longest block, by reading every block once beforehand.

        `earlier` is the length that earlier runs took the bound to be for. A file that is still being written
        counts for as much as can be read of it.
        """
        self._longest = earlier
        for name in self._files[0].keys() & self._files[-1].keys():
            # If a block cannot be read, its own row will say why.
            with suppress(KeyFileError, click.UsageError):
                found = self._job.reader.read([files[name] for files in self._files])
                self._longest = max(self._longest, found.size)
        if 0 < earlier < self._longest:
            warn(
                f"--entropy-bits is now taken to be for {self._longest} bits, and earlier runs took it to be "
                f"for {earlier}. Unless your bound holds for {earlier} bits, discard their keys at both sites"
            )

    async def _run_all(self, daemons: Daemons, journal: Journal, tell: Callable[[float], None]) -> None:
        """Runs the blocks, several at a time, and calls `tell` with the fraction that is done."""
        waiting, warm = iter(self._names), asyncio.Event()

        async def work(clients: Sequence[AsyncClient], number: int) -> None:
            if number >= _COLD_IN_FLIGHT:
                await warm.wait()
            for name in waiting:
                row = self._rows[name] = {"name": name} | await self._row_for(name, clients, journal)
                tell(len(self._rows) / len(self._names))
                if "seconds" in row and not row["earlier_run"]:
                    warm.set()
            warm.set()

        async with daemons() as clients:
            # This fails if the daemon is down, before the journal notes any block as begun.
            await clients[0].status()
            try:
                async with asyncio.TaskGroup() as workers:
                    for number in range(_IN_FLIGHT):
                        workers.create_task(work(clients, number))
            except ExceptionGroup as errors:
                raise errors.exceptions[0] from None

    async def _row_for(self, name: str, clients: Sequence[AsyncClient], journal: Journal) -> Row:
        """Reads and runs one block, and returns its row. A failure of this block alone goes into the row."""
        for folder, files in zip(self._folders, self._files, strict=True):
            if name not in files:
                return _unread("failed", f"{folder} has no file for it")
        paths = [files[name] for files in self._files]
        # Files are read in order, so that if two hold the same bits, both sites take the same one.
        async with self._reading:
            try:
                found = await asyncio.to_thread(self._job.reader.read, paths)
            except NoBitsError:
                return _unread("empty", None)
            except KeyFileError as error:
                return _unread("refused", str(error))
        if any(stamp_of(path) != self._stamps[path] for path in paths):
            return _unread("failed", "its file changed during the run; rerun once it is whole")
        for warning in found.warnings:
            warn(warning)
        read: Row = {"format": " and ".join(dict.fromkeys(found.forms))}
        read |= {} if self._job.reader.sifts else {"input_bits": found.keys[0].size}
        try:
            return await self._reconciled(name, found, clients, journal) | read
        except (click.UsageError, OutputError) as error:
            return _unread("refused", str(error)) | read
        except KeymendError as error:
            if error.reason not in _OF_ONE_BLOCK:
                raise
            return _unread("failed", str(error)) | read

    async def _reconciled(
        self, name: str, found: FileInput, clients: Sequence[AsyncClient], journal: Journal
    ) -> Row:
        """Submits a block and returns its row, or returns the row from the run that has done it already.

        It refuses a block that was done with other bits or options, and a duplicate of another block.
        """
        block_id, digest = self._id_prefix + name, self._digest_of(found)
        heads = [*filter(None, map(head_of, found.keys))]
        earlier, duplicate = journal.done.get(name), journal.taken_by(name, [*heads, digest] if heads else [])
        journal.take(name, heads)
        if earlier:
            if earlier["input"] != digest:
                raise click.UsageError(
                    f"{self._out} has its result for other bits or options, and a second key would give the "
                    "first away; give the earlier options, or discard the file"
                )
            return {**earlier["report"], "earlier_run": True, "note": None}
        if duplicate:
            raise click.UsageError(f"it starts with the same bits as the block {duplicate}; discard the file")
        paths = [out / f"{name}{SUFFIXES[self._form]}" for out in self._outs if not self._job.delivers]
        outputs = [Output(path, self._form, replace=self._job.replaces, mark=digest) for path in paths]
        # An earlier attempt may have made a key already. The daemon would not hand that key out under other
        # terms, so the bound must be for the same length as it was then.
        longest = journal.pending[name, digest] or self._longest
        blocks = self._job.blocks(block_id, found, longest)
        self._short += found.size < longest
        record = partial(journal.record, name, digest, heads)
        attempt = partial(self._job.run, clients, blocks, outputs, record)
        report, fields = await self._noted(attempt, name, digest, journal)
        return fields | {"earlier_run": False, "note": self._job.explanation(report, found)}

    async def _noted(
        self, attempt: Submission, name: str, digest: str, journal: Journal
    ) -> tuple[Report, Row]:
        """Runs an attempt, and notes in the journal the length that its bound is for.

        The note stays pending for as long as a key may come of the attempt, so that a rerun uses the same
        terms.
        """
        if self._job.bound is None or journal.pending[name, digest]:
            return await attempt()
        note = partial(journal.note_attempt, name, digest, self._job.bound, self._longest)
        # Nothing is pending for `pair`, whose daemons keep no key for a rerun.
        note(pending=len(self._outs) == 1)
        try:
            report, fields = await attempt()
        except KeymendError as error:
            if not error.peer_may_hold_key:
                note(pending=False)
            raise
        if not (report.reconciled or report.peer_may_hold_key):
            note(pending=False)
        return report, fields

    def _digest_of(self, found: FileInput) -> str:
        """Returns a digest of the input and of all the options that decide a block's output.

        The digest is short, since it is kept beside secret keys.
        """
        asked = self._job.asked
        # Journals store this digest, so the repr of these values must never change.
        terms: list[object] = [asked.entropy_bits, asked.epsilon_pa, asked.leak_budget]
        terms += [self._job.protocol] * self._job.reader.sifts + ["deliver"] * self._job.delivers
        digest = hashlib.sha256(repr((self._form, terms, [key.size for key in found.keys])).encode())
        for data in found.data:
            digest.update(b"".join(data.public_parts))
        for key in found.keys:
            digest.update(key.data)
        return digest.hexdigest()[:8]

    def _print(self) -> None:
        """Prints the rows and their totals, as a table or as JSON."""
        rows = [self._rows[name] for name in self._names if name in self._rows]
        good = [row for row in rows if row["status"] == "reconciled"]
        empty = sum(row["status"] == "empty" for row in rows)
        secret = ["secret_bits"] * self._job.secret
        totals = {
            "status": "reconciled" if len(good) + empty == len(self._names) else "failed",
            "blocks": len(rows),
            "reconciled": len(good),
            "from_earlier_runs": sum(row["earlier_run"] for row in good),
            "failed": len(rows) - len(good) - empty,
            "unfinished": len(self._unfinished),
            **{name: sum(row[name] for row in good) for name in (*_SUMS, *secret)},
        }
        self._print_remarks(rows, good)
        if self._job.asked.as_json:
            print_fields(totals | {"rows": rows}, as_json=True)
            return
        _print_rows(rows, totals, secret or ["key_bits"])
        if good:
            place = "the key store" if self._job.delivers else " and ".join(map(str, self._outs))
            click.echo(f"\nThe keys are in {place}.")

    def _print_remarks(self, rows: list[Row], good: list[Row]) -> None:
        """Prints how the files were read, and any warnings, on standard error."""
        read = sum(row.get("input_bits", 0) for row in rows)
        forms = "; ".join(sorted({row["format"] for row in rows if "format" in row}))
        unit = "sifted bits" if self._job.reader.sifts else "bits"
        click.echo(f"Read {read} {unit} in {len(rows)} blocks, as {forms or 'nothing'}.", err=True)
        if self._short:
            click.echo(
                f"--entropy-bits is for the longest block, of {self._longest} bits. Each of {self._short} "
                "shorter ones was charged a bit for every bit that it lacks.",
                err=True,
            )
        for path in self._unfinished.values():
            warn(f"{path} is still being written, and was left alone; rerun at both sites once it is whole")
        for note, count in Counter(row["note"] for row in good if row["note"]).items():
            warn(f"in {count} of the blocks, {note}")


def _print_rows(rows: list[Row], totals: Row, last: list[str]) -> None:
    """Prints the table of blocks, the totals and why any block failed. `last` names the last columns."""
    shown = ["input_bits", "corrected_errors", "qber", "leaked_bits", *last]
    states = ("done earlier" if row["earlier_run"] else row["status"] for row in rows)
    cells = ([row["name"], state, *map(row.get, shown)] for row, state in zip(rows, states, strict=True))
    print_table(["block", "status", *shown], cells)
    click.echo()
    print_fields(totals, as_json=False)
    for row in rows:
        if row["status"] in ("failed", "refused"):
            click.echo(f"{row['name']}: {row['note']}", err=True)


def _unread(status: str, reason: str | None) -> Row:
    """Returns the row of a block that has no report."""
    return {"status": status, "reason": reason, "earlier_run": False, "note": reason}
