"""Alice's side of a session in which Bob asks how an attempt ended. It discloses nothing, and does no I/O."""

from __future__ import annotations

from dataclasses import replace

from keymend.common.errors import BlockError, Reason
from keymend.common.session import states
from keymend.common.session.entry import Entry
from keymend.common.wire.fields import read_earlier
from keymend.v1 import peer_pb2 as wire


class Inquiry:
    """`entry` must be read once no attempt at the block can finish any more."""

    def __init__(self, message: wire.BobMessage, entry: Entry) -> None:
        self._opening = message.open
        self._entry = entry
        self._state = states.after(states.State.UNCONFIRMED, message)

    def verdict(self) -> wire.AliceMessage:
        """Says whether Alice finished the attempt that Bob names."""
        entry, opening = self._entry, self._opening
        forgotten = not entry.closed and entry.last_attempt not in (b"", opening.unconfirmed_attempt)
        if entry.is_blank or forgotten:
            # She keeps unfinished blocks, so this one was finished, or never hers, or her state was restored.
            raise BlockError(
                Reason.ID_REUSED,
                "Alice has no record of Bob's last attempt, so its key may be out; discard the block",
            )
        if entry.closed and (entry.outcome is None or entry.outcome.attempt != opening.unconfirmed_attempt):
            raise BlockError(
                Reason.ID_REUSED,
                "Alice reconciled this block, and Bob's result is not of that attempt, or hers has expired",
            )
        accept = wire.Accept(finished=entry.closed, unfinished=not entry.closed)
        reply = wire.AliceMessage(accept=accept)
        self._state = states.after(self._state, reply)
        return reply

    def receive(self, message: wire.BobMessage) -> None:
        self._state = states.after(self._state, message)

    @property
    def exposed(self) -> bool:
        """Whether Bob's ledger shows that he said more about the block after Alice had finished it."""
        said = replace(read_earlier(self._opening), told_bits=0)
        return self._entry.closed and not self._entry.disclosed.covers(said)
