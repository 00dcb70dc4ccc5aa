"""Provides cheap ways to wait, at a fraction of the cost of asyncio's general ones.

The cost matters because every block waits several times. An *alarm* is a future that carries no value, and
only wakes the task that awaits it.
"""

import asyncio
from collections.abc import Callable
from typing import Any


def wake(alarm: asyncio.Future[None]) -> None:
    """Wakes the task that awaits the alarm, unless the alarm has already rung or been cancelled."""
    if not alarm.done():
        alarm.set_result(None)


async def woken(alarm: asyncio.Future[None], seconds: float | None) -> None:
    """Waits until the alarm rings or `seconds` have passed. Running out of time raises nothing."""
    if seconds is None:
        return await alarm
    timer = alarm.get_loop().call_later(seconds, wake, alarm)
    try:
        return await alarm
    finally:
        timer.cancel()


async def ended(future: asyncio.Future[Any], seconds: float | None = None) -> None:
    """Waits until the future is done or `seconds` have passed.

    Like `asyncio.wait`, it neither cancels the future nor raises the future's error.
    """
    alarm = future.get_loop().create_future()

    def ring(_: object) -> None:
        wake(alarm)

    future.add_done_callback(ring)
    try:
        await woken(alarm, seconds)
    finally:
        future.remove_done_callback(ring)


async def until(holds: Callable[[], object], changed: asyncio.Event) -> None:
    """Waits until `holds()` is true. Any code that may have made it true must set `changed`."""
    while not holds():
        changed.clear()
        await changed.wait()
