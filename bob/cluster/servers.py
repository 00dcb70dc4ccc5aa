"""Runs Dask's scheduler and workers, each with mutual TLS on one named address, and with no other port."""

import asyncio
import ipaddress
import logging
import socket
from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path

from distributed import Scheduler, Worker
from distributed.scheduler import DEFAULT_EXTENSIONS
from distributed.security import Security

from keymend.bob.cluster import security
from keymend.common.errors import SetupError
from keymend.common.service import logs
from keymend.common.service.process import run_until_stopped
from keymend.common.service.settings import split_address

_REJOIN_SECONDS = 1
_CLOSING_SECONDS = 3
# Two of Dask's extensions are left out. `spans` would keep a record of every task for good, so the workers go
# without it too, which leaves them with no extension.
# `stealing` would move a frame away from the worker that holds its decoder.
_EXTENSIONS = {name: each for name, each in DEFAULT_EXTENSIONS.items() if name not in ("spans", "stealing")}


class _WithoutHttp:
    """Stops a Dask server from opening its HTTP port.

    Dask would otherwise serve pages about its tasks to anyone, even with the dashboard off.
    """

    def start_http_server(self, *args: object, **kwargs: object) -> None:
        pass


class _Scheduler(_WithoutHttp, Scheduler):
    pass


class _Worker(_WithoutHttp, Worker):
    pass


def run(folder: Path, member: Callable[[Security], Awaitable[None]], stop_with_stdin: bool) -> None:
    """Runs a scheduler or a worker, with the credentials in a folder, until it is told to stop."""

    async def serve(stop: asyncio.Event) -> None:
        running = asyncio.ensure_future(member(security.join(folder, logging.WARNING)[0]))
        running.add_done_callback(lambda _: stop.set())
        await stop.wait()
        running.cancel()
        with suppress(asyncio.CancelledError):
            await running

    run_until_stopped(serve, "info", stop_with_stdin)


async def schedule(listen: str, credentials: Security) -> None:
    """Runs the scheduler on the address `listen`, until it closes or is cancelled."""
    _require_one_address(listen)
    scheduler = _Scheduler(
        host=security.url(listen),
        protocol="tls",
        security=credentials,
        dashboard=False,
        extensions=_EXTENSIONS,
    )
    try:
        await scheduler
    except RuntimeError as error:
        raise _cannot_listen(listen, error) from None
    logs.log("ready", role="scheduler", listen=listen)
    try:
        await Scheduler.finished(scheduler)
    finally:
        await _close(scheduler.close())


async def work(scheduler: str, listen: str | None, threads: int, credentials: Security) -> None:
    """Runs a worker until it is cancelled. If its scheduler is lost, it keeps trying to join the next one."""
    if listen:
        _require_one_address(listen)
    logs.log("joining", scheduler=scheduler)
    problem = None
    while True:
        try:
            await _work_once(scheduler, listen, threads, credentials)
            problem, latest = None, "the scheduler was lost"
        except (OSError, RuntimeError) as error:
            latest = f"cannot join the scheduler at {scheduler}: {error.__cause__ or error}"
        if latest != problem:
            logs.log("cluster_down", logging.WARNING, problem=(problem := latest))
        await asyncio.sleep(_REJOIN_SECONDS)


async def _work_once(scheduler: str, listen: str | None, threads: int, credentials: Security) -> None:
    """Joins the scheduler as a worker, and returns when that worker has closed."""
    host, port = split_address(listen) if listen else (await _facing(scheduler), 0)
    worker = _Worker(
        security.url(scheduler),
        host=f"tls://[{host}]" if ":" in host else f"tls://{host}",
        port=port,
        nthreads=threads,
        security=credentials,
        memory_limit=0,  # Without a limit, Dask spills nothing to disk.
        dashboard=False,
        extensions={},
    )
    try:
        await worker
        logs.log("ready", role="worker", listen=worker.address, threads=threads)
        await Worker.finished(worker)
    finally:
        await _close(worker.close(executor_wait=False))


async def _facing(scheduler: str) -> str:
    """Returns this host's address on the route to the scheduler.

    It finds that by connecting a datagram socket, which sends nothing.
    """
    found = await asyncio.get_running_loop().getaddrinfo(*split_address(scheduler), type=socket.SOCK_DGRAM)
    family, kind, _, _, address = min(found, key=lambda each: each[0] != socket.AF_INET)
    with socket.socket(family, kind) as route:
        route.connect(address)
        return str(route.getsockname()[0])


def _require_one_address(listen: str) -> None:
    """Raises a `SetupError` if `listen` is a wildcard, such as 0.0.0.0, that stands for every address."""
    with suppress(ValueError):
        if ipaddress.ip_address(split_address(listen)[0]).is_unspecified:
            raise SetupError(f"{listen} is every address; give the one name or address that the others dial")


def _cannot_listen(listen: str, error: Exception) -> SetupError:
    cause = getattr(error.__cause__, "strerror", None) or error.__cause__ or error
    return SetupError(f"cannot listen on {listen}: {cause}; free the port or change --listen")


async def _close(closing: Awaitable[object]) -> None:
    """Waits for a server to close, but gives up after a few seconds."""
    with suppress(TimeoutError):
        await asyncio.wait_for(closing, _CLOSING_SECONDS)
