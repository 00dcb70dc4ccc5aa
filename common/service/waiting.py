"""Waits that every block makes several times, at a fraction of the cost of asyncio's general ones."""

import asyncio
from collections.abc import Callable
from typing import Any


def wake(alarm: asyncio.Future[None]) -> None:
    if not alarm.done():
        alarm.set_result(None)


async def woken(alarm: asyncio.Future[None], seconds: float | None) -> None:
    """Also returns when the time is up."""
    if seconds is None:
        return await alarm
    timer = alarm.get_loop().call_later(seconds, wake, alarm)
    try:
        return await alarm
    finally:
        timer.cancel()


async def ended(future: asyncio.Future[Any], seconds: float | None = None) -> None:
    """Like `asyncio.wait`, it neither cancels the future nor raises its error."""
    alarm = future.get_loop().create_future()

    def ring(_: object) -> None:
        wake(alarm)

    future.add_done_callback(ring)
    try:
        await woken(alarm, seconds)
    finally:
        future.remove_done_callback(ring)


async def until(holds: Callable[[], object], changed: asyncio.Event) -> None:
    """Waits until a condition holds. Whoever may have made it true sets the event."""
    while not holds():
        changed.clear()
        await changed.wait()
