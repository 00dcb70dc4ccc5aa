"""What `reconcile` and `pair` do with the paths that they are given, and how they run a single block."""

import asyncio
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path
from typing import Any

import click

from keymend.cli.folder_run import Daemons, FolderRun
from keymend.cli.job import FileJob, warn
from keymend.cli.options import BlockFlags, FileFlags, Latency, LimitFlags
from keymend.cli.output import NOT_RECONCILED, Failure, print_fields
from keymend.client.asynchronous import AsyncClient
from keymend.common.block.report import Report
from keymend.common.wire.transcript import Role
from keymend.keyfiles.base import STDIN, name_of
from keymend.keyfiles.unfinished import stamp_of
from keymend.keyfiles.writing import SUFFIXES, Output, OutputError, format_for, prepare_output
from keymend.lab.local_pair import LocalPair

_LOW_POOL_BITS = 1 << 20


def run_at_site(
    asked: BlockFlags,
    files: FileFlags,
    config: Path,
    key: Path,
    block_id: str,
    out: Path | None,
    deliver: bool,
    refill: bool,
) -> None:
    """Takes one site's file or folder through that site's daemon."""

    @asynccontextmanager
    async def daemon() -> AsyncIterator[Sequence[AsyncClient]]:
        async with AsyncClient(config) as client:
            yield [client]

    job = FileJob(asked, files, config, deliver=deliver, refill=refill)
    if deliver and not key.is_dir():
        _one_block(job, daemon, block_id, [key], [], "packed")
    elif out is None:
        raise click.UsageError("Missing option '--out'" + ", a folder for the journal." * deliver)
    elif key.is_dir():
        job.check_options(block_id)
        FolderRun(job, [key], out, f"{block_id}/").run(daemon)
    else:
        with _naming_stale([out] if out != key else []):
            _one_block(job, daemon, block_id, [key], [out], files.out_format or format_for(out))


def run_pair(
    asked: BlockFlags,
    files: FileFlags,
    limits: LimitFlags,
    latency: Latency,
    alices: Path,
    bobs: Path | None,
    out: Path,
) -> None:
    """Takes both sites' files or folders through a pair of daemons that it starts, and then throws away."""

    @asynccontextmanager
    async def daemons() -> AsyncIterator[Sequence[AsyncClient]]:
        # The pair's pool is thrown away too, so it takes from the keys only once it is running low.
        async with LocalPair(*latency.delay, **limits.settings(), pool_level_bits=_LOW_POOL_BITS) as local:
            yield [*local.clients.values()]

    job, inputs = FileJob(asked, files, None, limits.qber_limit), [alices]
    if job.secret:
        warn("pair keeps no ledger: use its key only if these bits gave no other, and never crossed a link")
    if bobs and not (bobs == alices and (len(files.column) == 2 or job.reader.sifts or bobs == STDIN)):
        inputs.append(bobs)
    elif len(files.column) == 1:
        raise click.UsageError("give --column twice: Alice's, then Bob's")
    if all(map(Path.is_dir, inputs)):
        job.check_options("pair")
        FolderRun(job, inputs, out, "").run(daemons)
        return
    if any(map(Path.is_dir, inputs)) and all(map(Path.exists, inputs)):
        raise click.UsageError("give two files or two folders, not one of each")
    form = files.out_format or "packed"
    outputs = {suffix: [out / f"{side}{suffix}" for side in Role] for suffix in SUFFIXES.values()}
    with _naming_stale(path for paths in outputs.values() for path in paths if path not in inputs):
        _one_block(job, daemons, "pair", inputs, outputs[SUFFIXES[form]], form)


def _one_block(
    job: FileJob, daemons: Daemons, block_id: str, inputs: Sequence[Path], outputs: Sequence[Path], form: str
) -> None:
    """Reads one block, submits it, writes its keys, and prints its report."""

    async def run() -> tuple[Report, dict[str, Any]]:
        async with daemons() as clients:
            return await job.run(
                clients, blocks, [Output(path, form, replace=job.replaces) for path in outputs]
            )

    found = job.reader.read(inputs)
    for path, key, read_as in zip([*inputs, *inputs], found.keys, found.forms, strict=False):
        click.echo(f"Read {key.size} {job.reader.unit} from {name_of(path)}, as {read_as}.", err=True)
    for warning in found.warnings:
        warn(warning)
    blocks, files = job.blocks(block_id, found), job.reader.files
    read = filter(None, (*inputs, job.reader.config, files.classes, files.protocol))
    kept = [Path("/dev/stdin") if path == STDIN else path for path in read]
    for path in outputs:
        prepare_output(path, kept)
    report, fields = asyncio.run(run())
    explanation = job.explanation(report, found)
    print_fields(fields, job.asked.as_json)
    if not report.reconciled:
        ending = f"not {'distilled' if job.secret else 'reconciled'}, and no key was written: {explanation}"
        raise Failure(ending, NOT_RECONCILED)
    if explanation:
        warn(explanation)
    if not job.asked.as_json:
        size = f"{fields['secret_bits']} secret bits" if job.secret else f"{report.key_bits} bits"
        place = "the key store" if job.delivers else " and ".join(map(str, outputs))
        click.echo(f"\n{'Delivered' if job.delivers else 'Wrote'} {size} to {place}.")


@contextmanager
def _naming_stale(outputs: Iterable[Path]) -> Iterator[None]:
    """Warns after a failure of any output that an earlier run has left, since it could pass for ours."""
    stamps = {path: stamp_of(path) for path in outputs if path.is_file()}
    try:
        yield
    except OutputError:
        raise
    except Exception:
        if earlier := [str(path) for path, stamp in stamps.items() if stamp == stamp_of(path)]:
            warn(f"left from an earlier run, and not this one's result: {', '.join(earlier)}")
        raise
