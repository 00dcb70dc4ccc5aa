"""The results of a stream of blocks. The call starts at once, so that one loop can follow both sites."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import AsyncIterable, AsyncIterator, Iterable, Iterator
from contextlib import suppress
from typing import Any, Generic, Self

import grpc

from keymend.client.connection import Connection
from keymend.client.messages import KeymendError
from keymend.client.window import Ending, Item, Window
from keymend.common.service.tls import STREAM_ACCEPTED
from keymend.v1 import node_pb2 as api

# How long a stream that is not a list waits for more blocks, before it settles which is the longest.
_LOOK_AHEAD_SECONDS = 0.25


class _Feeder:
    """Reads the source in a thread, so that a slow one holds back no result."""

    def __init__(self, source: Iterator[Item], window: Window[Any]) -> None:
        self.changed = threading.Condition()
        self.stopped = False
        self._window = window
        threading.Thread(target=self._feed, args=(source,), name="keymend-feeder", daemon=True).start()

    def batches(self) -> Iterator[bytes]:
        window = self._window
        while True:
            with self.changed:
                self.changed.wait_for(lambda: window.has_unsent or window.ended or self.stopped)
                self.changed.wait_for(lambda: not window.should_look_ahead, _LOOK_AHEAD_SECONDS)
                if self.stopped or not window.has_unsent:
                    return
                batch = window.next_batch()
            yield batch

    def _feed(self, source: Iterator[Item]) -> None:
        window, failure = self._window, None
        try:
            for item in source:
                block = window.block_for(item)
                with self.changed:
                    window.add(item, block)
                    self.changed.notify_all()
                    self.changed.wait_for(lambda: window.has_room or self.stopped)
                if self.stopped:
                    break
        except BaseException as error:
            failure = error
        with self.changed:
            window.end(failure)
            self.changed.notify_all()


class Results(Generic[Ending]):
    def __init__(
        self, connection: Connection, method: Any, source: Iterator[Item], window: Window[Ending]
    ) -> None:
        self._connection = connection
        self._window: Window[Ending] = window
        self._feeder = _Feeder(source, window)
        self._call = method(self._feeder.batches())

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Ending:
        window, feeder = self._window, self._feeder
        if feeder.stopped:
            raise StopIteration
        try:
            while not window.has_result:
                with self._connection.named_errors():
                    response = next(self._call, None)
                if response is None:
                    window.finish(StopIteration)
                window.receive(response)
            with feeder.changed:
                result = window.next_result()
                feeder.changed.notify_all()
        except Exception as error:
            unanswered = self.close()
            if isinstance(error, KeymendError):
                error.unanswered = unanswered
            raise
        return result

    def close(self) -> list[Item]:
        """Cancels the call, and returns the blocks taken whose results were not."""
        self._call.cancel()
        with self._feeder.changed:
            self._feeder.stopped = True
            self._feeder.changed.notify_all()
            return self._window.give_up()

    def __del__(self) -> None:
        with suppress(AttributeError):  # the call never started
            self.close()


class _AsyncFeeder:
    def __init__(self, call: Any, source: Iterable[Item] | AsyncIterable[Item], window: Window[Any]) -> None:
        self.room = asyncio.Event()
        self._news = asyncio.Event()
        self._window = window
        self.tasks = [asyncio.create_task(job) for job in (self._feed(source), self._write_all(call))]

    async def _feed(self, source: Iterable[Item] | AsyncIterable[Item]) -> None:
        window, failure = self._window, None
        try:
            async for item in each_of(source):
                window.add(item, window.block_for(item))
                self._news.set()
                while not window.has_room:
                    self.room.clear()
                    await self.room.wait()
        except Exception as error:
            failure = error
        window.end(failure)
        self._news.set()

    async def _write_all(self, call: Any) -> None:
        window = self._window
        with suppress(grpc.RpcError, asyncio.InvalidStateError):  # the reader is told why
            # A write to a refused call would replace the reason with an internal error (grpc/grpc#36066).
            if STREAM_ACCEPTED not in tuple(await call.initial_metadata()):
                return
            while window.has_unsent or not window.ended:
                if window.has_unsent:
                    if window.should_look_ahead:
                        await self._look_ahead()
                    await call.write(window.next_batch())
                else:
                    self._news.clear()
                    await self._news.wait()
            await call.done_writing()

    async def _look_ahead(self) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(_LOOK_AHEAD_SECONDS):
                while self._window.should_look_ahead:
                    self._news.clear()
                    await self._news.wait()


def each_of(source: Iterable[Item] | AsyncIterable[Item]) -> AsyncIterable[Item]:
    return source if isinstance(source, AsyncIterable) else _each(source)


async def _each(source: Iterable[Item]) -> AsyncIterator[Item]:
    for item in source:
        yield item


class AsyncResults(Generic[Ending]):
    def __init__(
        self,
        connection: Connection,
        call: Any,
        source: Iterable[Item] | AsyncIterable[Item],
        window: Window[Ending],
    ) -> None:
        self._connection, self._call = connection, call
        self._window: Window[Ending] = window
        self._feeder = _AsyncFeeder(call, source, window)
        self._closed = False

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Ending:
        window = self._window
        if self._closed:
            raise StopAsyncIteration
        try:
            while not window.has_result:
                with self._connection.named_errors():
                    response = await self._call.read()
                if not isinstance(response, api.ReconcileManyResponse | api.DistilManyResponse):
                    window.finish(StopAsyncIteration)
                window.receive(response)
            result = window.next_result()
        except BaseException as error:
            unanswered = self.close()
            if isinstance(error, KeymendError):
                error.unanswered = unanswered
            raise
        self._feeder.room.set()
        return result

    def close(self) -> list[Item]:
        self._closed = True
        self._call.cancel()
        for task in self._feeder.tasks:
            task.cancel()
        return self._window.give_up()

    def __del__(self) -> None:
        with suppress(AttributeError, RuntimeError):  # the call never started, or its loop is closed
            self.close()
