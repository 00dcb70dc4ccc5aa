"""Commands that reconcile key files: reconcile, pair."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from keymend.cli import options
from keymend.cli.output import NOT_RECONCILED, Failure, print_fields

if TYPE_CHECKING:
    from keymend.client import Result, Secret
    from keymend.common.bits import BitString

_FORMATS = ("auto", "packed", "unpacked", "text", "hex", "csv", "npy", "qcrypto")
_KEY = click.Path(path_type=Path, allow_dash=True)

_key_files = options.together(
    click.option(
        "--format", type=click.Choice(_FORMATS), default="auto", help="Of the input, if it is not detected."
    ),
    click.option(
        "--bit-order",
        type=click.Choice(["msb", "lsb"]),
        default="msb",
        show_default=True,
        help="Which bit of a packed or hex input byte comes first.",
    ),
    click.option("--bits", type=options.BLOCK_BITS, metavar="N", help="Use the first N bits of the input."),
    click.option("--column", multiple=True, help="Of a table: a name, or a number from 1."),
    click.option(
        "--out-format",
        type=click.Choice(["packed", "text", "npy"]),
        help="By default packed, most significant bit first, unless a file's name ends in .txt or .npy.",
    ),
)


def _read(path: Path, given: dict[str, Any], columns: tuple[str, ...], count: int = 1) -> list[BitString]:
    from keymend.keyfiles.reading import Reading, read_keys

    return read_keys(path, Reading(given["format"], given["bit_order"], given["bits"], columns), count)


def _deliver(results: Mapping[Path, Result | Secret], form: str, as_json: bool) -> None:
    """Writes the keys and prints the last side's report."""
    from keymend.client import Secret
    from keymend.common.bits import BitString
    from keymend.keyfiles.writing import write_key

    for path, result in results.items():
        report, size = (
            (result.report, result.secret_bits) if isinstance(result, Secret) else (result, result.key_bits)
        )
        if result.key is not None:
            write_key(path, BitString(result.key, size), form)
    print_fields(report.to_dict(), as_json)
    secret = isinstance(result, Secret)
    if not report.reconciled:
        raise Failure(
            f"not {'distilled' if secret else 'reconciled'}, and no key was written: {report.reason}",
            NOT_RECONCILED,
        )
    if not as_json:
        click.echo(f"\nWrote {size} {'secret ' * secret}bits to {' and '.join(map(str, results))}.")


@click.command()
@click.argument("key", type=_KEY)
@options.config
@click.option(
    "--block-id", required=True, metavar="ID", help="The same at both sites; never used for other bits."
)
@click.option(
    "--out",
    type=options.PATH,
    required=True,
    metavar="FILE",
    help="For the reconciled key, or the secret one.",
)
@options.protocol
@_key_files
def reconcile(key: Path, config: Path, block_id: str, out: Path, **given: Any) -> None:
    """Reconcile one site's key file through its daemon.

    The other site runs the same command with the same --block-id. KEY is - for standard input.
    """
    from keymend.client import Client
    from keymend.keyfiles.writing import format_for, prepare_output

    if len(given["column"]) > 1:
        raise click.UsageError("give --column once")
    (bits,) = _read(key, given, given["column"])
    chosen, terms = options.protocol_options(given, bits.size, block_id), options.terms(given, bits.size)
    prepare_output(out, [Path("/dev/stdin") if key == Path("-") else key, config])
    with Client(config) as client:
        call: Callable[..., Result | Secret] = client.distil if terms else client.reconcile
        result = call(
            block_id, bits.data, key_bits=bits.size, **vars(chosen), **(vars(terms) if terms else {})
        )
    _deliver({out: result}, given["out_format"] or format_for(out), given["as_json"])


@click.command()
@click.argument("alice_key", type=_KEY)
@click.argument("bob_key", type=_KEY, required=False)
@click.option("--out", type=options.PATH, required=True, metavar="DIR", help="For alice.bin and bob.bin.")
@options.protocol
@options.latency
@_key_files
def pair(alice_key: Path, bob_key: Path | None, out: Path, **given: Any) -> None:
    """Reconcile both sites' key files through two local daemons.

    For both sides from one table, give one file, and --column twice: Alice's, then Bob's.
    """
    import asyncio

    from keymend.keyfiles.writing import SUFFIXES, prepare_output
    from keymend.lab.local_pair import LocalPair

    columns = given["column"]
    one_file = bob_key is None or (bob_key == alice_key and (len(columns) == 2 or bob_key == Path("-")))
    if len(columns) > 2 or (one_file and len(columns) == 1):
        raise click.UsageError("give --column twice: Alice's, then Bob's")
    if one_file or bob_key is None:
        alice, bob = _read(alice_key, given, columns, 2)
    else:
        (alice,), (bob,) = _read(alice_key, given, columns[:1]), _read(bob_key, given, columns[-1:])
    size = min(alice.size, bob.size)
    chosen, terms = options.protocol_options(given, size), options.terms(given, size)
    form = given["out_format"] or "packed"
    paths = [out / f"{side}{SUFFIXES[form]}" for side in ("alice", "bob")]
    for path in paths:
        prepare_output(
            path, [Path("/dev/stdin") if key == Path("-") else key for key in (alice_key, bob_key) if key]
        )

    async def run() -> tuple[Result | Secret, Result | Secret]:
        async with LocalPair(*options.delay(given)) as daemons:
            if terms:
                return await daemons.distil("pair", alice, bob, **vars(terms), **vars(chosen))
            return await daemons.reconcile("pair", alice, bob, **vars(chosen))

    _deliver(dict(zip(paths, asyncio.run(run()), strict=True)), form, given["as_json"])


COMMANDS = (reconcile, pair)
