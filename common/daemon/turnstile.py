"""Lets steps that run on the event loop through a few at a time.

Otherwise a batch of blocks moves as one: each daemon works through all of it before it sends anything,
while the other waits.
"""

import asyncio
from collections import deque

_STEPS_AT_A_TIME = 4
# A reply takes about so many turns of the event loop to get through the leak ledger and onto the link.
_PAUSE_TURNS = 4


class Turnstile:
    """Lets a few steps pass, and holds the rest back until the event loop has turned a few times."""

    def __init__(self) -> None:
        self._later_steps: deque[asyncio.Future[None]] = deque()
        self._first_steps: deque[asyncio.Future[None]] = deque()
        self._passed = 0

    async def wait(self, first_step: bool) -> None:
        """Waits until a step may run. `first_step` says whether it is the first of its block.

        Blocks that are already under way go before new ones, because a stream returns its results in order,
        and so an unfinished block holds up every later result.
        """
        if self._passed < _STEPS_AT_A_TIME:
            self._count()
        else:
            turn = asyncio.get_running_loop().create_future()
            (self._first_steps if first_step else self._later_steps).append(turn)
            await turn

    def _count(self) -> None:
        """Counts a step that passes. The first step of a group starts the pause before the next group."""
        if not self._passed:
            self._pause(_PAUSE_TURNS)
        self._passed += 1

    def _pause(self, turns: int) -> None:
        """Lets the event loop turn so many times, and then releases the next group of waiting steps."""
        if turns:
            asyncio.get_running_loop().call_soon(self._pause, turns - 1)
            return
        self._passed = 0
        while (waiting := self._later_steps or self._first_steps) and self._passed < _STEPS_AT_A_TIME:
            if not (turn := waiting.popleft()).cancelled():
                turn.set_result(None)
                self._count()
