"""Commands that run a Dask cluster for Bob: cluster scheduler, cluster worker."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import click

from keymend.cli.output import require_extra


def _address(_: click.Context, __: click.Parameter, text: str | None) -> str | None:
    from keymend.common.service.settings import scheduler_address

    try:
        return text if text is None else scheduler_address(text)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


_credentials = click.option(
    "--credentials",
    type=click.Path(path_type=Path, file_okay=False),
    required=True,
    metavar="DIR",
    help="The folder bob/cluster, or a copy of it.",
)
_stop_with_stdin = click.option("--stop-with-stdin", is_flag=True, hidden=True)


@click.group()
def cluster() -> None:
    """Run a Dask cluster that decodes for Bob.

    Bob uses it once his setting dask_scheduler names the scheduler.
    """


@cluster.command()
@_credentials
@click.option(
    "--listen",
    default="127.0.0.1:7445",
    show_default=True,
    callback=_address,
    metavar="HOST:PORT",
    help="The address that Bob and the workers dial.",
)
@_stop_with_stdin
def scheduler(credentials: Path, listen: str, stop_with_stdin: bool) -> None:
    """Run the scheduler."""
    require_extra("distributed", "dask")
    import uvloop

    from keymend.bob.cluster import servers

    uvloop.run(servers.serve(credentials, partial(servers.schedule, listen), stop_with_stdin))


@cluster.command()
@_credentials
@click.option(
    "--scheduler", default="127.0.0.1:7445", show_default=True, callback=_address, metavar="HOST:PORT"
)
@click.option(
    "--listen",
    callback=_address,
    metavar="HOST:PORT",
    help="Where the scheduler dials this worker.  [default: a free port, on the address that faces it]",
)
@click.option("--threads", type=click.IntRange(1, 1024), help="Frames at a time.  [default: one a core]")
@_stop_with_stdin
def worker(
    credentials: Path, scheduler: str, listen: str | None, threads: int | None, stop_with_stdin: bool
) -> None:
    """Run a worker. It waits for the scheduler, and joins it again after a loss."""
    require_extra("distributed", "dask")
    import uvloop

    from keymend.bob.cluster import servers
    from keymend.common.cores import usable_cores

    work = partial(servers.work, scheduler, listen, threads or usable_cores())
    uvloop.run(servers.serve(credentials, work, stop_with_stdin))
