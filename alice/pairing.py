"""Pairs a block from Alice's node with Bob's Open for the same id, whichever comes first.

Each is the other's *partner*. If one site refuses a block, the partner is failed with the same error, so that
it does not wait in vain.
"""

import asyncio
import time
from collections import OrderedDict
from typing import NamedTuple

from keymend.common.errors import BlockError, Reason
from keymend.common.link.channel import SessionChannel
from keymend.v1 import peer_pb2 as wire

_MAX_REFUSALS = 8192
# A refusal is passed on only to a partner that comes within this time, since a later one may be a retry.
_REFUSAL_SECONDS = 5


class Opening(NamedTuple):
    """Holds Bob's Open, and the channel of the session that it starts."""

    channel: SessionChannel[wire.BobMessage]
    message: wire.BobMessage
    keeper: asyncio.Task[None]  # This task watches the channel until the node's block comes.


class _Refusals:
    """Remembers for a short time why blocks were refused, until their partners come."""

    def __init__(self) -> None:
        self._errors: OrderedDict[str, tuple[float, BlockError]] = OrderedDict()

    def add(self, block_id: str, error: BlockError) -> None:
        self._errors[block_id] = time.monotonic(), error.with_remedy(error.remedy)
        if len(self._errors) > _MAX_REFUSALS:
            self._errors.popitem(last=False)

    def take(self, block_id: str) -> BlockError | None:
        """Forgets the block's refusal, and returns it if there was a recent one."""
        since, error = self._errors.pop(block_id, (0.0, None))
        return error if time.monotonic() - since < _REFUSAL_SECONDS else None


class Pairing:
    """Holds the blocks, the Opens and the refusals that are waiting for their partners."""

    def __init__(self) -> None:
        self._blocks: dict[str, asyncio.Future[Opening]] = {}
        self._openings: dict[str, Opening] = {}
        self._refused_here, self._refused_by_bob = _Refusals(), _Refusals()

    def expect(self, block_id: str) -> asyncio.Future[Opening]:
        """Returns a future of Bob's Open for a block from the node. Cancel the future to stop waiting.

        If Bob has just refused the block, this raises his error.
        """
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
        """Hands Bob's Open to the node's block, and says whether that block was waiting.

        If it was not, the Open is kept until the block comes or the Open is withdrawn. If Alice has just
        refused the block, this raises her error.
        """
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
        """Forgets an Open that has stopped waiting, unless a later Open has taken its place."""
        if self._openings.get(block_id) is opening:
            del self._openings[block_id]

    def refuse_here(self, block_id: str, error: BlockError) -> None:
        """Passes Alice's refusal of a block on to Bob's Open, or keeps it for an Open that comes soon."""
        if not self._turn_away(block_id, error) and not self._refused_by_bob.take(block_id):
            self._refused_here.add(block_id, error)

    def refuse_for_bob(self, block_id: str, error: BlockError) -> None:
        """Passes Bob's refusal of a block on to the node's block, or keeps it for one that comes soon."""
        if future := self._waiting(block_id):
            future.set_exception(error)
        elif not self._refused_here.take(block_id):
            self._refused_by_bob.add(block_id, error)

    def _waiting(self, block_id: str) -> asyncio.Future[Opening] | None:
        """Returns the future of the node's block, if that block is still waiting for an Open."""
        future = self._blocks.get(block_id)
        return None if future is None or future.done() else future

    def _turn_away(self, block_id: str, error: BlockError) -> bool:
        """Ends the session of a waiting Open with an error, and says whether there was one."""
        if opening := self._openings.pop(block_id, None):
            opening.keeper.cancel()
            opening.channel.close(error)
        return opening is not None
