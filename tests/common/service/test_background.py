"""Background work."""

import asyncio
import logging

from keymend.common.service import background


async def test_a_job_that_fails_is_logged_and_started_again(caplog):
    faults, again = [RuntimeError(), asyncio.CancelledError()], asyncio.Event()

    async def job():
        if faults:
            raise faults.pop()
        again.set()

    async with background.running(expiry=job), asyncio.timeout(30):
        await again.wait()
    assert [(record.levelno, record.fields) for record in caplog.records] == [
        (logging.ERROR, {"chore": "expiry"})
    ] * 2
