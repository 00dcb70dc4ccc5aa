"""Lets steps that run on the event loop through a few at a time.

Otherwise a batch of blocks moves as one: each daemon works through all of it before it sends anything,
while the other waits.
"""

import asyncio
from collections import deque

_STEPS_AT_A_TIME = 8
_PAUSE_TURNS = 4  # of the loop: about what a reply takes to get through the ledger and onto the link


class Turnstile:
    def __init__(self) -> None:
        self._later_steps: deque[asyncio.Future[None]] = deque()
        self._first_steps: deque[asyncio.Future[None]] = deque()
        self._passed = 0

    async def wait(self, first_step: bool) -> None:
        """A block under way goes first: in a stream, every later result waits for its own."""
        if self._passed < _STEPS_AT_A_TIME:
            self._count()
        else:
            turn = asyncio.get_running_loop().create_future()
            (self._first_steps if first_step else self._later_steps).append(turn)
            await turn

    def _count(self) -> None:
        if not self._passed:
            self._pause(_PAUSE_TURNS)
        self._passed += 1

    def _pause(self, turns: int) -> None:
        if turns:
            asyncio.get_running_loop().call_soon(self._pause, turns - 1)
            return
        self._passed = 0
        while (waiting := self._later_steps or self._first_steps) and self._passed < _STEPS_AT_A_TIME:
            if not (turn := waiting.popleft()).cancelled():
                turn.set_result(None)
                self._count()
