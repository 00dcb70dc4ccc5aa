"""Where a block from Alice's node meets Bob's Open for the same id, whichever comes first."""

import asyncio
import time
from collections import OrderedDict
from typing import NamedTuple

from keymend.common.errors import BlockError, Reason
from keymend.common.link.channel import SessionChannel
from keymend.v1 import peer_pb2 as wire

_MAX_REFUSALS = 8192
# A refusal reaches a partner that comes about as soon; a later one may be meant for a retry.
_REFUSAL_SECONDS = 5


class Opening(NamedTuple):
    channel: SessionChannel[wire.BobMessage]
    message: wire.BobMessage
    keeper: asyncio.Task[None]  # watches the channel until the block comes


class _Refusals:
    def __init__(self) -> None:
        self._errors: OrderedDict[str, tuple[float, BlockError]] = OrderedDict()

    def add(self, block_id: str, error: BlockError) -> None:
        self._errors[block_id] = time.monotonic(), error.with_remedy(error.remedy)
        if len(self._errors) > _MAX_REFUSALS:
            self._errors.popitem(last=False)

    def take(self, block_id: str) -> BlockError | None:
        since, error = self._errors.pop(block_id, (0.0, None))
        return error if time.monotonic() - since < _REFUSAL_SECONDS else None


class Pairing:
    def __init__(self) -> None:
        self._blocks: dict[str, asyncio.Future[Opening]] = {}
        self._openings: dict[str, Opening] = {}
        self._refused_here, self._refused_by_bob = _Refusals(), _Refusals()

    def expect(self, block_id: str) -> asyncio.Future[Opening]:
        """For a block from the node. Cancel the future to stop waiting."""
        self._refused_here.take(block_id)
        if error := self._refused_by_bob.take(block_id):
            raise error
        future: asyncio.Future[Opening] = asyncio.get_running_loop().create_future()
        if opening := self._openings.pop(block_id, None):
            opening.keeper.cancel()
            future.set_result(opening)
        else:
            self._blocks[block_id] = future
            future.add_done_callback(
                lambda _: self._blocks.get(block_id) is future and self._blocks.pop(block_id)
            )
        return future

    def offer(self, block_id: str, opening: Opening) -> bool:
        """For an Open. True if its block was waiting; if not, it is kept until withdrawn."""
        self._refused_by_bob.take(block_id)
        if future := self._waiting(block_id):
            future.set_result(opening)
            return True
        if error := self._refused_here.take(block_id):
            raise error
        self._turn_away(block_id, BlockError(Reason.CANCELLED, "Bob opened the block again"))
        self._openings[block_id] = opening
        return False

    def withdraw(self, block_id: str, opening: Opening) -> None:
        if self._openings.get(block_id) is opening:
            del self._openings[block_id]

    def refuse_here(self, block_id: str, error: BlockError) -> None:
        if not self._turn_away(block_id, error) and not self._refused_by_bob.take(block_id):
            self._refused_here.add(block_id, error)

    def refuse_for_bob(self, block_id: str, error: BlockError) -> None:
        if future := self._waiting(block_id):
            future.set_exception(error)
        elif not self._refused_here.take(block_id):
            self._refused_by_bob.add(block_id, error)

    def _waiting(self, block_id: str) -> asyncio.Future[Opening] | None:
        future = self._blocks.get(block_id)
        return None if future is None or future.done() else future

    def _turn_away(self, block_id: str, error: BlockError) -> bool:
        if opening := self._openings.pop(block_id, None):
            opening.keeper.cancel()
            opening.channel.close(error)
        return opening is not None
