"""Keeps up Bob's connection to the Dask scheduler, and sends jobs over it.

The connection lives on Bob's event loop. The threads that wait for answers call `ask` and `count` from
outside that loop.
"""

import asyncio
import logging
import pickle
import secrets
from collections.abc import Awaitable
from concurrent.futures import CancelledError
from contextlib import suppress
from typing import TypeVar

from distributed import Client, get_worker

from keymend.bob.cluster import jobs, security
from keymend.bob.cluster.dispatch import Undone
from keymend.common.service import background
from keymend.common.service.logs import log
from keymend.common.service.metrics import Metrics
from keymend.common.service.settings import Settings
from keymend.common.service.tls import Credentials
from keymend.common.wire.fields import read_text
from keymend.v1 import node_pb2 as api

Value = TypeVar("Value")

_CENSUS_SECONDS = 0.5
_SILENCE_SECONDS = 5
# So many jobs may be under way for each thread of the workers. That is enough to keep them busy while jobs
# and answers travel. Any more would only wait in line while their deadline runs.
_JOBS_A_THREAD = 4
_CLOSING_SECONDS = 1


def decode(job_format: int, payload: bytes) -> tuple[object, str]:
    """Does a job at a worker, and returns the answer and the worker's address.

    This is the task that Dask runs. Every release keeps this name and these arguments, so that a worker of
    another release can say that it cannot read the job.
    """
    return jobs.work_on(job_format, payload), get_worker().address


class ClusterConnection:
    """Submits jobs to the cluster, limits how many are under way, and tracks the cluster's health."""

    def __init__(self, settings: Settings, credentials: Credentials, metrics: Metrics) -> None:
        assert settings.dask_scheduler
        self.workers = self.threads = 0
        self._address, self._job_seconds = settings.dask_scheduler, settings.dask_seconds
        self._security, expires = security.join(settings.dask_credentials, logging.CRITICAL)
        security.require_own_authority(settings.dask_credentials, credentials.ca)
        self._loop = asyncio.get_running_loop()
        self._client: Client | None = None  # This is set only while the scheduler has workers.
        self._absence: str | None = "the scheduler has not answered yet"
        self._fault: str | None = None  # This says what went wrong with the last job, if anything did.
        self._under_way: set[asyncio.Task[tuple[object, str]]] = set()
        self._room = asyncio.Condition()
        self._accepted = self._fallbacks = 0
        self._stopped = False
        metrics.watch("dask_workers", "Workers that the scheduler has", lambda: self.workers)
        metrics.watch("dask_threads", "Their threads together", lambda: self.threads)
        metrics.watch("dask_certificate_expiry_timestamp_seconds", "In Unix time", expires.timestamp)
        metrics.watch_total("dask_jobs", "Decoder runs that workers did", lambda: self._accepted)
        metrics.watch_total("dask_fallbacks", "Decoder runs that fell back to Bob", lambda: self._fallbacks)

    async def __aenter__(self) -> None:
        self._upkeep = background.running(cluster=self._keep_up)
        await self._upkeep.__aenter__()

    async def __aexit__(self, *_: object) -> None:
        self._stopped = True
        await self._upkeep.__aexit__(None, None, None)

    def status(self) -> api.GetStatusResponse:
        """Returns the fields of the daemon's status that are about the cluster."""
        return api.GetStatusResponse(
            dask_workers=self.workers,
            dask_threads=self.threads,
            dask_problem=self._absence or self._fault,
            dask_jobs=self._accepted,
            dask_fallbacks=self._fallbacks,
        )

    def ask(self, job: jobs.Job, near: str | None) -> tuple[object, str]:
        """Blocks until a worker has answered the job, and returns the answer and that worker's address.

        `near` is the worker to prefer. This raises `Undone` if the cluster gives no answer, and
        `CancelledError` if Bob is stopping.
        """
        if self._stopped:
            raise CancelledError
        asking = asyncio.run_coroutine_threadsafe(self._ask(pickle.dumps(job), near), self._loop)
        # The loop may stop before it takes the call, and a thread left waiting would hold up the exit.
        while not self._stopped:
            with suppress(TimeoutError):
                return asking.result(_CLOSING_SECONDS)
        raise CancelledError

    def count(self, *, accepted: bool) -> None:
        """Records whether a worker's answer passed Bob's check. Any thread may call it."""
        self._loop.call_soon_threadsafe(self._note, None if accepted else "a worker's answer was wrong")

    async def _keep_up(self) -> None:
        """Connects to the scheduler, and keeps counting its workers until the connection is lost."""
        client = Client(
            security.url(self._address),
            security=self._security,
            asynchronous=True,
            set_as_default=False,
            direct_to_workers=False,
            timeout=_SILENCE_SECONDS,
        )
        problem = None
        try:
            await _in_time(client)
            while client.status == "running":
                await self._take_census(client, await _in_time(client.nthreads()))
                await asyncio.sleep(_CENSUS_SECONDS)
            problem = f"the scheduler at {self._address} was lost"
        except Exception as error:
            problem = f"cannot reach the scheduler at {self._address}: {_cause(error)}"
        finally:
            self.workers = self.threads = 0
            await self._do_without(problem)
            with suppress(Exception):
                await asyncio.wait_for(client.close(), _CLOSING_SECONDS)

    async def _take_census(self, client: Client, threads: dict[str, int]) -> None:
        """Records how many workers and threads there are, and uses the cluster only if there are some."""
        if (len(threads), sum(threads.values())) == (self.workers, self.threads) and threads:
            return
        self.workers, self.threads = len(threads), sum(threads.values())
        if not threads:
            await self._do_without(f"the scheduler at {self._address} has no workers")
            return
        self._client, self._absence = client, None
        log("cluster_up", workers=self.workers, threads=self.threads)
        async with self._room:
            self._room.notify_all()

    async def _do_without(self, problem: str | None) -> None:
        """Stops using the cluster, so that the jobs under way and those in line fall back to Bob."""
        if problem and problem != self._absence:
            self._absence = problem
            log("cluster_down", logging.WARNING, problem=problem)
        self._client = None
        for task in self._under_way:
            task.cancel()
        async with self._room:
            self._room.notify_all()

    def _is_full(self) -> bool:
        return self._client is not None and len(self._under_way) >= _JOBS_A_THREAD * self.threads

    async def _ask(self, payload: bytes, near: str | None) -> tuple[object, str]:
        """Submits a job once there is room, and awaits its answer. Raises `Undone` if none comes in time.

        A job that follows an earlier one of its frame, and so has a `near` worker, does not wait for room.
        """
        async with self._room:
            await self._room.wait_for(lambda: near or not self._is_full())
            if self._client is None:
                self._fallbacks += 1
                raise Undone
            task = asyncio.create_task(_submit(self._client, payload, near))
            self._under_way.add(task)
        await asyncio.wait([task], timeout=self._job_seconds)
        self._under_way.remove(task)
        async with self._room:
            self._room.notify(not self._is_full())
        if task.cancel():
            self._note(f"a job took over {self._job_seconds:g} s; check the workers, or raise dask_seconds")
        elif task.cancelled():
            self._fallbacks += 1
        elif error := task.exception():
            self._note(f"a job failed: {_cause(error)}")
        else:
            return task.result()
        raise Undone

    def _note(self, fault: str | None) -> None:
        """Counts a job as accepted or, if it had a fault, as a fallback. A new fault is also logged."""
        if fault and fault != self._fault:
            log("cluster_fault", logging.WARNING, problem=fault)
        self._fault = fault
        self._accepted += fault is None
        self._fallbacks += fault is not None


async def _submit(client: Client, payload: bytes, near: str | None) -> tuple[object, str]:
    """Runs a job on the cluster, at the worker `near` if it can, and returns the result of `decode`."""
    future = client.submit(
        decode,
        jobs.FORMAT,
        payload,
        key=f"decode-{secrets.token_hex(16)}",
        workers=near,
        allow_other_workers=near is not None,
        priority=near is not None,  # This lets a block that is under way end before the next one begins.
    )
    # The fetch is shielded, since Dask fetches answers in shared batches, and cancelling one would spoil the
    # batch for the others.
    fetching = asyncio.ensure_future(future)
    fetching.add_done_callback(lambda task: task.cancelled() or task.exception())
    try:
        answer, worker = await asyncio.shield(fetching)
        return answer, str(worker)
    finally:
        future.release()


async def _in_time(reply: Awaitable[Value]) -> Value:
    """Awaits a reply from the scheduler, and raises `TimeoutError` if it takes too long."""
    async with asyncio.timeout(2 * _SILENCE_SECONDS):
        return await reply


def _cause(error: BaseException) -> str:
    """Returns a short description of an error's root cause, for the log and the status."""
    while error.__cause__ and not isinstance(error, TimeoutError):
        error = error.__cause__
    return "no answer" if isinstance(error, TimeoutError) else read_text(str(error)) or type(error).__name__
