"""Gives one daemon's `distil_many` the shape of `distil`, for callers who each await a block."""

from __future__ import annotations

import asyncio
from collections import deque
from collections.abc import AsyncIterator
from typing import Any

from keymend.client import AsyncClient, Secret
from keymend.client.streams import AsyncResults
from keymend.client.window import Item


class SecretStream:
    """An error is one block's, and the rest are submitted again.

    Each block has its own entropy_bits, and the other terms of the first.
    """

    def __init__(self, client: AsyncClient, in_flight: int) -> None:
        self._client, self._in_flight = client, in_flight
        self._unanswered: deque[Item] = deque()
        self._source: asyncio.Queue[Item] = asyncio.Queue()
        self._results: AsyncResults[Secret] | None = None
        self._turn = asyncio.Lock()  # first come, first served, as the results are

    async def distil(
        self,
        block_id: str,
        key: Any,
        key_bits: int | None,
        classes: Any,
        entropy_bits: float | None,
        **terms: Any,
    ) -> Secret:
        self._unanswered.append(item := (block_id, key, key_bits, classes, entropy_bits))
        self._source.put_nowait(item)
        async with self._turn:
            try:
                return await anext(self._results or self._open(terms))
            except Exception:
                self.close()
                raise
            finally:
                self._unanswered.popleft()

    def close(self) -> None:
        if self._results:
            self._results.close()
        self._results = None

    def _open(self, terms: dict[str, Any]) -> AsyncResults[Secret]:
        source = self._source = asyncio.Queue()
        for item in self._unanswered:
            source.put_nowait(item)

        async def items() -> AsyncIterator[Item]:
            while True:
                yield await source.get()

        self._results = self._client.distil_many(items(), in_flight=self._in_flight, **terms)
        return self._results
