"""The commands that reconcile key files: `reconcile` and `pair`."""

from pathlib import Path

import click

from keymend.cli.flags import argument, command, flag, group, switch
from keymend.cli.options import CONFIG, PATH, BlockFlags, FileFlags, Latency, LimitFlags

_KEY = click.Path(path_type=Path, allow_dash=True)


@command
def reconcile(
    key: Path = argument(_KEY),
    config: Path = CONFIG,
    block_id: str = flag(
        str, "The same at both sites, and in every retry; new only for new bits.", None, "ID", required=True
    ),
    out: Path | None = flag(
        PATH,
        "A file for the reconciled key, or the secret one; for a folder of keys, a folder.",
        metavar="PATH",
    ),
    deliver: bool = switch("At both sites: the secret key goes to the key store, not --out."),
    no_refill: bool = switch("Keep the secret key out of the authentication pool."),
    asked: BlockFlags = group(BlockFlags),
    files: FileFlags = group(FileFlags),
) -> None:
    """Reconcile one site's key file or folder, through its daemon.

    The other site runs the same command with the same --block-id. KEY is - for standard input.
    In a folder, each file is a block whose id is ID/NAME, and a rerun carries on where the last stopped.
    """
    from keymend.cli.file_run import run_at_site

    run_at_site(asked, files, config, key, block_id, out, deliver, not no_refill)


@command
def pair(
    alice_key: Path = argument(_KEY),
    bob_key: Path | None = argument(_KEY, required=False),
    out: Path = flag(PATH, "For alice.bin and bob.bin.", metavar="DIR", required=True),
    asked: BlockFlags = group(BlockFlags),
    limits: LimitFlags = group(LimitFlags),
    latency: Latency = group(Latency),
    files: FileFlags = group(FileFlags),
) -> None:
    """Reconcile both sites' key files or folders, on this machine.

    One file may hold both keys. Where the sides differ in a column, --bit-order or --skip, give it twice:
    Alice's, then Bob's. In folders, files of one name are a block, and a rerun carries on.
    """
    from keymend.cli.file_run import run_pair

    run_pair(asked, files, limits, latency, alice_key, bob_key, out)


COMMANDS = (reconcile, pair)
