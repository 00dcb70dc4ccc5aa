"""The results of a stream of blocks, for each client.

The call starts at once, and not at the first result, so that one loop can follow the streams of both sites.
"""

import asyncio
import threading
from abc import ABC, abstractmethod
from collections.abc import AsyncIterable, AsyncIterator, Iterable, Iterator
from contextlib import suppress
from typing import Any, Generic, Self, cast

import grpc

from keymend.client.connection import SERVICE, AsyncConnection, BlockingConnection
from keymend.client.messages import KeymendError
from keymend.client.window import Ending, Item, Window
from keymend.common.service.tls import STREAM_ACCEPTED
from keymend.common.service.waiting import until

# A stream that is not a list waits so long for more blocks, before it settles which is the longest.
_LOOK_AHEAD_SECONDS = 0.25


class _Feeder:
    """Reads the source in a thread, so that a slow one holds back no result."""

    def __init__(self, connection: BlockingConnection, window: Window[Any]) -> None:
        self.changed, self.stopped, self._window = threading.Condition(), False, window
        arguments = connection, iter(cast("Iterable[Item]", window.source))
        threading.Thread(target=self._feed, args=arguments, name="keymend-feeder", daemon=True).start()

    def batches(self) -> Iterator[bytes]:
        """Yields the requests, to gRPC's own thread."""
        window = self._window
        while True:
            with self.changed:
                self.changed.wait_for(lambda: window.has_unsent or window.ended or self.stopped)
                self.changed.wait_for(lambda: not window.should_look_ahead, _LOOK_AHEAD_SECONDS)
                if self.stopped or not window.has_unsent:
                    return
                batch = window.next_batch()
            yield batch

    def _feed(self, connection: BlockingConnection, source: Iterator[Item]) -> None:
        window, failure = self._window, None
        try:
            if window.is_secret:
                connection.check_daemon()  # This comes first, so that a refusal takes no block.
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


class _Stream(ABC, Generic[Ending]):
    """Closes a stream when it fails, or when its user lets go of it."""

    @abstractmethod
    def close(self) -> list[Item]:
        """Cancels the call, and returns the blocks that were taken from the source but have no result."""

    def _fail(self, error: BaseException) -> None:
        unanswered = self.close()
        if isinstance(error, KeymendError):
            error.unanswered = unanswered

    def __del__(self) -> None:
        with suppress(AttributeError, RuntimeError):  # The call never started, or its event loop is closed.
            self.close()


class Results(_Stream[Ending]):
    """Iterates over the results of a stream of the blocking client."""

    def __init__(self, connection: BlockingConnection, window: Window[Ending]) -> None:
        self._connection, self._feeder = connection, _Feeder(connection, window)
        self._window: Window[Ending] = window
        self._call = connection.channel.stream_stream(SERVICE + window.rpc)(self._feeder.batches())

    def __iter__(self) -> Self:
        return self

    def __next__(self) -> Ending:
        window, feeder = self._window, self._feeder
        if feeder.stopped:
            raise StopIteration
        try:
            while not window.has_result:
                with self._connection.named_errors():
                    window.receive(next(self._call, None), StopIteration)
            with feeder.changed:
                feeder.changed.notify_all()
                return window.next_result()
        except Exception as error:
            self._fail(error)
            raise

    def close(self) -> list[Item]:
        self._call.cancel()
        with self._feeder.changed:
            self._feeder.stopped = True
            self._feeder.changed.notify_all()
            return self._window.give_up()


class _AsyncFeeder:
    """Reads the source in one task, and writes the requests in another."""

    def __init__(self, connection: AsyncConnection, call: Any, window: Window[Any]) -> None:
        self.room, self._news, self._window = asyncio.Event(), asyncio.Event(), window
        self.tasks = [asyncio.create_task(job) for job in (self._feed(connection), self._write_all(call))]

    async def _feed(self, connection: AsyncConnection) -> None:
        window, source, failure = self._window, self._window.source, None
        try:
            if window.is_secret:
                await connection.check_daemon()
            async for item in source if isinstance(source, AsyncIterable) else _each(source):
                window.add(item, window.block_for(item))
                self._news.set()
                await until(lambda: window.has_room, self.room)
        except Exception as error:
            failure = error
        window.end(failure)
        self._news.set()

    async def _write_all(self, call: Any) -> None:
        window = self._window
        with suppress(grpc.RpcError, asyncio.InvalidStateError):  # The reader is told why the call ended.
            # A write to a refused call would replace the reason with an internal error (grpc/grpc#36066).
            if STREAM_ACCEPTED not in tuple(await call.initial_metadata()):
                return
            while True:
                await until(lambda: window.has_unsent or window.ended, self._news)
                if not window.has_unsent:
                    break
                if window.should_look_ahead:
                    with suppress(TimeoutError):
                        async with asyncio.timeout(_LOOK_AHEAD_SECONDS):
                            await until(lambda: not window.should_look_ahead, self._news)
                await call.write(window.next_batch())
            await call.done_writing()


async def _each(source: Iterable[Item]) -> AsyncIterator[Item]:
    for item in source:
        yield item


class AsyncResults(_Stream[Ending]):
    """Iterates over the results of a stream of the async client."""

    def __init__(self, connection: AsyncConnection, window: Window[Ending]) -> None:
        self._connection, self._closed = connection, False
        self._window: Window[Ending] = window
        self._call = connection.channel.stream_stream(SERVICE + window.rpc)()
        self._feeder = _AsyncFeeder(connection, self._call, window)

    def __aiter__(self) -> Self:
        return self

    async def __anext__(self) -> Ending:
        if self._closed:
            raise StopAsyncIteration
        try:
            while not self._window.has_result:
                with self._connection.named_errors():
                    self._window.receive(await self._call.read(), StopAsyncIteration)
            self._feeder.room.set()
            return self._window.next_result()
        except BaseException as error:
            self._fail(error)
            raise

    def close(self) -> list[Item]:
        self._closed = True
        for each in self._call, *self._feeder.tasks:
            each.cancel()
        return self._window.give_up()
