"""The commands that run a Dask cluster for Bob: `cluster scheduler` and `cluster worker`."""

from functools import partial
from pathlib import Path

import click

from keymend.cli.flags import command, flag
from keymend.cli.options import STOP_WITH_STDIN
from keymend.cli.output import require_extra
from keymend.common.cores import usable_cores


def _checked_address(_: click.Context, __: click.Parameter, text: str | None) -> str | None:
    from keymend.common.service.settings import scheduler_address

    try:
        return text if text is None else scheduler_address(text)
    except ValueError as error:
        raise click.BadParameter(str(error)) from None


_address = partial(flag, str, metavar="HOST:PORT", callback=_checked_address)
_SCHEDULER = "127.0.0.1:7445"
_FOLDER = click.Path(path_type=Path, file_okay=False)
_CREDENTIALS = flag(_FOLDER, "The folder bob/cluster, or a copy of it.", metavar="DIR", required=True)


@click.group()
def cluster() -> None:
    """Run a Dask cluster that decodes for Bob.

    Bob uses it once his setting dask_scheduler names the scheduler.
    """


@cluster.add_command
@command
def scheduler(
    credentials: Path = _CREDENTIALS,
    listen: str = _address("The address that Bob and the workers dial.", _SCHEDULER),
    stop_with_stdin: bool = STOP_WITH_STDIN,
) -> None:
    """Run the scheduler."""
    require_extra("distributed", "dask")
    from keymend.bob.cluster import servers

    servers.run(credentials, partial(servers.schedule, listen), stop_with_stdin)


@cluster.add_command
@command
def worker(
    credentials: Path = _CREDENTIALS,
    scheduler: str = _address(None, _SCHEDULER),
    listen: str | None = _address(
        "Where the scheduler dials this worker.  [default: a free port, on the address that faces it]"
    ),
    threads: int | None = flag(click.IntRange(1, 1024), "Frames at a time.  [default: one a core]"),
    stop_with_stdin: bool = STOP_WITH_STDIN,
) -> None:
    """Run a worker. It waits for the scheduler, and joins it again after a loss."""
    require_extra("distributed", "dask")
    from keymend.bob.cluster import servers

    servers.run(
        credentials, partial(servers.work, scheduler, listen, threads or usable_cores()), stop_with_stdin
    )
