"""Runs a server's background jobs. A job that fails is logged and then started again."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from contextlib import asynccontextmanager

from keymend.common.service.logs import log

_RESTART_SECONDS = 1


@asynccontextmanager
async def running(**jobs: Callable[[], Awaitable[None]]) -> AsyncIterator[None]:
    """Keeps the jobs running until the `async with` ends. The log calls each job by its keyword."""
    tasks = [asyncio.create_task(_keep_running(name, job)) for name, job in jobs.items()]
    try:
        yield
    finally:
        for task in tasks:
            task.cancel()
        await asyncio.wait(tasks)


async def _keep_running(name: str, job: Callable[[], Awaitable[None]]) -> None:
    """Runs a job again whenever it returns or fails, until this task is cancelled."""
    task = asyncio.current_task()
    assert task is not None
    while not task.cancelling():
        try:
            await job()
        except (Exception, asyncio.CancelledError):
            # gRPC also raises CancelledError for a call that was cancelled, when this task was not.
            if task.cancelling():
                raise
            log("chore_error", logging.ERROR, chore=name)
        await asyncio.sleep(_RESTART_SECONDS)
