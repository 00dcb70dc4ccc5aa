"""Commands that reconcile key files: reconcile, pair."""

from __future__ import annotations

from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from keymend.cli import options
from keymend.cli.output import NOT_RECONCILED, Failure, print_fields

if TYPE_CHECKING:
    from keymend.cli.folder_run import Daemons
    from keymend.cli.job import FileJob
    from keymend.client import AsyncClient
    from keymend.common.block.report import Report

_FORMATS = ("auto", "packed", "unpacked", "text", "hex", "base64", "decimal", "csv", "npy", "qcrypto")
_LOW_POOL_BITS = 1 << 20
_STDIN = Path("-")
_KEY = click.Path(path_type=Path, allow_dash=True)

_key_files = options.together(
    click.option(
        "--format", type=click.Choice(_FORMATS), default="auto", help="Of the input, if it is not detected."
    ),
    click.option(
        "--bit-order",
        type=click.Choice(["msb", "lsb"]),
        multiple=True,
        default=["msb"],
        show_default=True,
        help="Which bit of a packed or hex input byte comes first.",
    ),
    click.option(
        "--skip",
        type=click.IntRange(0),
        multiple=True,
        default=[0],
        metavar="N",
        help="Leave out the first N bits.",
    ),
    click.option("--invert", is_flag=True, help="Swap 0 and 1: in this site's key or, for `pair`, in Bob's."),
    click.option("--bits", type=options.BLOCK_BITS, metavar="N", help="Use the first N bits of the input."),
    click.option("--column", multiple=True, help="A column, array or sheet: a name, or a number from 1."),
    click.option(
        "--classes",
        type=options.PATH,
        metavar="FILE",
        help="A label for each of Bob's bits, such as its basis.",
    ),
    click.option("--class-column", metavar="NAME", help="The same, from a column of Bob's key file."),
    click.option(
        "--basis-column",
        multiple=True,
        metavar="NAME",
        help="Sift a table of detections, whose bases are here.",
    ),
    click.option("--intensity-column", metavar="NAME", help="Of Alice's detections, with decoy states."),
    click.option(
        "--pulse-column", multiple=True, metavar="NAME", help="Keep the pulses that both sites hold."
    ),
    click.option(
        "--protocol",
        type=options.PATH,
        metavar="FILE.toml",
        help="Sift and test a table of detections, estimate its entropy, and distil a secret key.",
    ),
    click.option(
        "--samples", is_flag=True, help="Read continuous-variable samples. Alice's are the receiver's."
    ),
    click.option(
        "--sample-type",
        metavar="TYPE",
        help="Of samples in raw bytes or hex, such as int8, uint12be, int16 or float32.",
    ),
    click.option(
        "--out-format",
        type=click.Choice(["packed", "text", "npy"]),
        help="By default packed, most significant bit first, unless a file's name ends in .txt or .npy.",
    ),
    click.option("--force", is_flag=True, help="Replace an output that exists. The key in it is lost."),
)


def _one_block(
    job: FileJob, daemons: Daemons, block_id: str, inputs: Sequence[Path], outputs: Sequence[Path], form: str
) -> None:
    import asyncio

    from keymend.cli.job import warn
    from keymend.keyfiles.base import name_of
    from keymend.keyfiles.writing import Output, prepare_output

    async def run() -> tuple[Report, dict[str, Any]]:
        async with daemons() as clients:
            return await job.run(job.single_calls(clients), arguments, places)

    found = job.reader.read(inputs)
    for path, key, read_as in zip([*inputs, *inputs], found.keys, found.forms, strict=False):
        click.echo(f"Read {key.size} {job.reader.unit} from {name_of(path)}, as {read_as}.", err=True)
    for warning in found.warnings:
        warn(warning)
    arguments = job.arguments(block_id, found)
    kept = [
        Path("/dev/stdin") if path == _STDIN else path
        for path in (*inputs, *map(job.given.get, ("config", "classes", "protocol")))
        if path
    ]
    for path in outputs:
        prepare_output(path, kept)
    places = [Output(path, form, replace=job.replaces) for path in outputs]
    report, fields = asyncio.run(run())
    explanation = job.explanation(report, found.keys)
    print_fields(fields, job.given["as_json"])
    secret = "secret_bits" in fields
    if not report.reconciled:
        ending = f"not {'distilled' if secret else 'reconciled'}, and no key was written: {explanation}"
        raise Failure(ending, NOT_RECONCILED)
    if explanation:
        warn(explanation)
    if not job.given["as_json"]:
        size = fields["secret_bits" if secret else "key_bits"]
        verb, place = (
            ("Delivered", "the key store") if job.delivers else ("Wrote", " and ".join(map(str, outputs)))
        )
        click.echo(f"\n{verb} {size} {'secret ' * secret}bits to {place}.")


@contextmanager
def _naming_stale(outputs: Iterable[Path]) -> Iterator[None]:
    """After a failure, an earlier run's keys could pass for this one's."""
    from keymend.keyfiles.unfinished import stamp_of
    from keymend.keyfiles.writing import OutputError

    stamps = {path: stamp_of(path) for path in outputs if path.is_file()}
    try:
        yield
    except OutputError:
        raise
    except Exception:
        if earlier := [str(path) for path, stamp in stamps.items() if stamp == stamp_of(path)]:
            click.echo(
                f"Warning: left from an earlier run, and not this one's result: {', '.join(earlier)}",
                err=True,
            )
        raise


@click.command()
@click.argument("key", type=_KEY)
@options.config
@click.option(
    "--block-id",
    required=True,
    metavar="ID",
    help="The same at both sites, and in every retry; new only for new bits.",
)
@click.option(
    "--out",
    type=options.PATH,
    metavar="PATH",
    help="A file for the reconciled key, or the secret one; for a folder of keys, a folder.",
)
@click.option(
    "--deliver", is_flag=True, help="At both sites: the secret key goes to the key store, not --out."
)
@click.option("--no-refill", is_flag=True, help="Keep the secret key out of the authentication pool.")
@options.protocol
@_key_files
def reconcile(key: Path, block_id: str, out: Path | None, **given: Any) -> None:
    """Reconcile one site's key file or folder, through its daemon.

    The other site runs the same command with the same --block-id. KEY is - for standard input.
    In a folder, each file is a block whose id is ID/NAME, and a rerun carries on where the last stopped.
    """
    from keymend.cli.folder_run import FolderRun
    from keymend.cli.job import FileJob
    from keymend.client import AsyncClient
    from keymend.keyfiles.writing import format_for

    @asynccontextmanager
    async def daemon() -> AsyncIterator[Sequence[AsyncClient]]:
        async with AsyncClient(given["config"]) as client:
            yield [client]

    job = FileJob(given, sites=1)
    if job.delivers and not key.is_dir():
        _one_block(job, daemon, block_id, [key], [], "packed")
        return
    if out is None:
        raise click.UsageError("Missing option '--out'" + ", a folder for the journal." * job.delivers)
    if key.is_dir():
        job.check_options(block_id)
        FolderRun(job, [key], out, f"{block_id}/").run(daemon)
        return
    with _naming_stale([out] if out != key else []):
        _one_block(job, daemon, block_id, [key], [out], given["out_format"] or format_for(out))


@click.command()
@click.argument("alice_key", type=_KEY)
@click.argument("bob_key", type=_KEY, required=False)
@click.option("--out", type=options.PATH, required=True, metavar="DIR", help="For alice.bin and bob.bin.")
@options.protocol
@options.limits
@options.latency
@_key_files
def pair(alice_key: Path, bob_key: Path | None, out: Path, **given: Any) -> None:
    """Reconcile both sites' key files or folders, on this machine.

    One file may hold both keys. Where the sides differ in a column, --bit-order or --skip, give it twice:
    Alice's, then Bob's. In folders, files of one name are a block, and a rerun carries on.
    """
    from keymend.cli.folder_run import FolderRun
    from keymend.cli.job import FileJob, warn
    from keymend.keyfiles.writing import SUFFIXES
    from keymend.lab.local_pair import LocalPair

    @asynccontextmanager
    async def daemons() -> AsyncIterator[Sequence[AsyncClient]]:
        # The pair's pool is thrown away, so it takes from the keys only once it is running low.
        settings = options.limit_settings(given) | {"pool_level_bits": _LOW_POOL_BITS}
        async with LocalPair(*options.delay(given), **settings) as local:
            yield [*local.clients.values()]

    job, columns = FileJob(given, sites=2), given["column"]
    if job.secret:
        warn("pair keeps no ledger: use its key only if these bits gave no other, and never crossed a link")
    inputs = [alice_key]
    if bob_key and not (
        bob_key == alice_key and (len(columns) == 2 or job.reader.sifts or bob_key == _STDIN)
    ):
        inputs.append(bob_key)
    elif len(columns) == 1:
        raise click.UsageError("give --column twice: Alice's, then Bob's")
    if all(map(Path.is_dir, inputs)):
        job.check_options("pair")
        FolderRun(job, inputs, out, "").run(daemons)
        return
    if any(map(Path.is_dir, inputs)) and all(map(Path.exists, inputs)):
        raise click.UsageError("give two files or two folders, not one of each")
    form = given["out_format"] or "packed"
    outputs = {suffix: [out / f"{side}{suffix}" for side in ("alice", "bob")] for suffix in SUFFIXES.values()}
    with _naming_stale(path for paths in outputs.values() for path in paths if path not in inputs):
        _one_block(job, daemons, "pair", inputs, outputs[SUFFIXES[form]], form)


COMMANDS = (reconcile, pair)
