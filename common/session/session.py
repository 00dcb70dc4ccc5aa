"""Runs the stages of one attempt, a message at a time. `states.py` has the order of the messages.

A *stage* is a generator. It reads the peer's latest message from `turn.heard`, charges the attempt's account,
and adds its part to `turn.reply`. It yields a record for each thing that it settles, and `SEND` when it needs
the peer's answer. After a `SEND`, the turn holds that answer and a new reply. When a stage ends, the next one
goes on with the same turn, so that several stages can share a round trip.
"""

from collections.abc import Callable, Iterable
from functools import partial
from typing import Generic, TypeVar

from keymend.common.errors import TooDifferent, expect
from keymend.common.session import states
from keymend.common.session.attempt import Attempt
from keymend.common.session.records import Record
from keymend.v1 import peer_pb2 as wire

MAX_ROUNDS = 20_000
SEND = None

Heard = TypeVar("Heard", wire.AliceMessage, wire.BobMessage)
Said = TypeVar("Said", wire.AliceMessage, wire.BobMessage)


class Turn(Generic[Heard, Said]):
    """Holds the message that a site is answering, and its reply so far."""

    heard: Heard
    reply: Said


AliceTurn = Turn[wire.BobMessage, wire.AliceMessage]
BobTurn = Turn[wire.AliceMessage, wire.BobMessage]
Steps = Iterable[Record | None]


class Session(Generic[Heard, Said]):
    """Drives one site's stages, and holds every message to the table of states. It does no I/O."""

    state = states.State.NEW

    def __init__(self, attempt: Attempt, stages: Callable[[Attempt, Turn[Heard, Said]], Steps]) -> None:
        self.attempt, self.block, self.account = attempt, attempt.block, attempt.account
        self._turn: Turn[Heard, Said] = Turn()
        self._steps = iter(stages(attempt, self._turn))
        self._rounds = 0

    def _hear(self, message: Heard) -> None:
        """Checks that the peer's message is due."""
        self._rounds += 1
        self._advance(message)
        over = self.state is states.State.CLOSE_DUE
        expect(self._rounds <= MAX_ROUNDS or over, f"a block has at most {MAX_ROUNDS} rounds")

    def _run(self, message: Heard, reply: Said) -> Said:
        """Runs the stages until one of them needs the peer's answer, or the last has ended."""
        self._turn.heard, self._turn.reply = message, reply
        try:
            for record in iter(partial(next, self._steps, SEND), SEND):
                self.attempt.file(record)
        except TooDifferent as error:
            raise error.with_remedy(self.block.data.advice) from None
        finally:
            del self._turn.heard, self._turn.reply  # Long messages must not be kept while the peer works.
        return reply

    def _advance(self, message: wire.AliceMessage | wire.BobMessage) -> None:
        """Moves to the next state. Every message passes through here, whether it is sent or received."""
        self.state = states.after(self.state, message)
