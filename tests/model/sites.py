"""The real daemons, ledgers and pools, with the network, disk, threads and clock in the test's hands."""

import asyncio
import random
import selectors
import sqlite3
import tempfile
from collections import deque
from contextlib import closing, nullcontext
from datetime import UTC, datetime
from functools import cache
from pathlib import Path
from types import SimpleNamespace

from keymend.alice.daemon import Alice
from keymend.bob.daemon import Bob
from keymend.common.daemon.site import Site as DaemonSite
from keymend.common.service.settings import Settings
from keymend.common.state import pads, store
from keymend.common.wire.transcript import Role
from keymend.v1 import peer_pb2 as wire

_CREDENTIALS = SimpleNamespace(expires=datetime.max.replace(tzinfo=UTC))


class Loop(asyncio.SelectorEventLoop):
    """`run_forever` returns as soon as every task waits. Time passes only when it is told to."""

    def __init__(self):
        self.now = 0.0
        selector = selectors.SelectSelector()
        selector.select = lambda timeout: (timeout != 0 and self.stop()) or []
        super().__init__(selector)

    def time(self):
        return self.now


class Backlog:
    """Work that is done at once, unless it is held up."""

    def __init__(self, loop):
        self.held = False
        self._loop, self._jobs = loop, deque()

    def submit(self, work, *arguments):
        future = self._loop.create_future()
        self._jobs.append((future, work, arguments))
        if not self.held:
            self.release()
        return future

    def release(self, jobs=None):
        """So many jobs, or else all from now on."""
        self.held = jobs is not None
        for _ in range(len(self._jobs))[:jobs]:
            future, work, arguments = self._jobs.popleft()
            try:
                value, deliver = work(*arguments), future.set_result
            except Exception as error:
                value, deliver = error, future.set_exception
            if not future.cancelled():
                deliver(value)


class Disk(Backlog):
    problem = None

    def __init__(self, loop, image):
        super().__init__(loop)
        self.database = sqlite3.connect(":memory:", isolation_level=None)
        self.database.deserialize(image)

    def run(self, work, quick=False):
        return self.submit(work, self.database)

    async def read(self, work):
        return await self.run(work) if self._jobs else work(self.database)


@cache
def first_image():
    with tempfile.TemporaryDirectory() as folder, closing(store.open_database(Path(folder))) as database:
        pads.add_key(database, "model", random.Random(0).randbytes(64 * 100))
        database.execute("PRAGMA journal_mode = DELETE")
        return database.serialize()


class Stream:
    def __init__(self, role, on_hello, on_envelope):
        self.incoming = asyncio.Queue()
        self._on_hello, self._on_envelope = on_hello, on_envelope
        self._kind = wire.LinkRequest if role is Role.ALICE else wire.LinkResponse

    def feed(self, **fields):
        batch = self._kind(**fields)
        self.incoming.put_nowait(batch.SerializeToString())

    def read(self):
        return self.incoming.get()

    async def write(self, batch):
        batch = self._kind.FromString(batch)
        if batch.HasField("hello"):
            self._on_hello(batch.hello)
        for envelope in batch.envelopes:
            self._on_envelope(envelope)

    def cut(self):
        self._on_hello = self._on_envelope = lambda _: None


@cache
def settings_for(role, wegman_carter, serves):
    store = {"etsi_listen": "127.0.0.1:1"} if serves else {}  # the model opens no port
    return Settings(version=1, role=role, wegman_carter=wegman_carter, decoder_threads=1, **store)


class _Parts(DaemonSite):
    random = None

    def context_for(self, block, entry):
        # The ledgers' marks are not on the wire, and paying for them would leave such short blocks no key.
        return super().context_for(block, entry)._replace(ledger_bits=0, random=self.random)


@cache
def _watched(runner):
    class Watched(runner):
        """Shows which blocks it is attempting."""

        def __init__(self, site):
            super().__init__(site)
            self.under_way = {}

        async def attempt(self, block, entry):
            self.under_way[block.id] = block
            try:
                return await super().attempt(block, entry)
            finally:
                del self.under_way[block.id]

    return Watched


class Site:
    """A daemon, and the node that calls it."""

    def __init__(self, loop, role, wegman_carter, serves, random):
        self.role, self._random = role, random
        self.outcomes = []  # every one with a key that the node was given
        self.blocks = []  # and the block of each
        self.calls, self.stream = {}, None
        self._loop, self._settings = loop, settings_for(role, wegman_carter, serves)
        self._start(first_image())

    def open_block(self, block_id):
        return self.daemon.under_way.get(block_id)

    def given_keys(self):
        return [outcome.key(block.data) for outcome, block in zip(self.outcomes, self.blocks, strict=True)]

    def submit(self, block):
        async def call(daemon):
            outcome = await daemon.admission.submit(block)
            if daemon is self.daemon and outcome.report.reconciled:
                self.outcomes.append(outcome)
                self.blocks.append(block)

        if block.id not in self.calls or self.calls[block.id].done():
            self.calls[block.id] = self._loop.create_task(call(self.daemon))
            self.calls[block.id].add_done_callback(lambda task: task.cancelled() or task.exception())

    def connect(self, on_hello, on_envelope):
        stream = self.stream = Stream(self.role, on_hello, on_envelope)
        self._link = self._loop.create_task(self.daemon.peer.serve(stream))
        self._link.add_done_callback(lambda task: task.cancelled() or task.exception())

    def disconnect(self):
        self.stream.cut()
        self._link.cancel()

    def crash(self, backup=None):
        """What was not yet written is lost. The old daemon winds down unheard, on a disk of its own."""
        old = self.disk, self.threads
        self.stream.cut()
        self._start(backup or self.disk.database.serialize())
        self.cancel()
        self.calls = {}
        for backlog in old:
            backlog.release()

    def cancel(self):
        for call in self.calls.values():
            call.cancel()

    def resume(self):
        self.disk.release()
        self.threads.release()

    def finished(self, work):
        task = self._loop.create_task(work)
        self._loop.run_forever()
        return task.result()

    def _start(self, image):
        self.disk, self.threads = Disk(self._loop, image), Backlog(self._loop)
        space = SimpleNamespace(room_for=lambda _: nullcontext(), allow_for=lambda _: None)
        parts = _Parts(self._settings, _CREDENTIALS, self.disk, space, _NoMetrics(), self.threads)
        parts.random = self._random
        self.daemon = _watched(Alice if self.role is Role.ALICE else Bob)(parts)
        self.finished(parts.load())


class _NoMetrics:
    def __getattr__(self, _):
        return lambda *_: None
