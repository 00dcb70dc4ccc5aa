"""Sets up the process of a server, and tells the server when to stop."""

import asyncio
import os
import signal
import sys
from collections.abc import Awaitable, Callable
from contextlib import suppress

import uvloop

from keymend.common import _native
from keymend.common.service import logs, privacy


def run_until_stopped(
    serve: Callable[[asyncio.Event], Awaitable[None]], log_level: str, stop_with_stdin: bool
) -> None:
    """Sets up the process, and runs `serve` until it returns.

    `serve` gets an event that tells it to stop. SIGTERM and SIGINT set the event, and so does the end of
    standard input if `stop_with_stdin` is true.
    """
    privacy.forbid_core_dumps()
    logs.configure(log_level)
    _native.tune_memory()
    _let_threads_finish()

    async def main() -> None:
        stop, loop = asyncio.Event(), asyncio.get_running_loop()

        def parent_gone() -> None:
            loop.remove_reader(sys.stdin)
            stop.set()

        for number in signal.SIGTERM, signal.SIGINT:
            loop.add_signal_handler(number, stop.set)
        if stop_with_stdin:
            loop.add_reader(sys.stdin, parent_gone)
        await serve(stop)
        logs.log("stopped")

    uvloop.run(main())


def _let_threads_finish() -> None:
    """Asks Linux not to let a thread that wakes displace a running one, unless the operator has set a policy.

    A block passes between threads dozens of times, and on busy cores each switch spoils the caches.
    """
    with suppress(AttributeError, OSError):
        if os.sched_getscheduler(0) == os.SCHED_OTHER:
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
