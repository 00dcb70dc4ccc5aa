"""Alice's side of an *inquiry*: a session in which Bob asks how an attempt ended whose Close he missed.

It discloses nothing, and does no I/O.
"""

from keymend.common.errors import BlockError, Reason
from keymend.common.leakage.disclosed import read_earlier
from keymend.common.session.entry import Entry
from keymend.v1 import peer_pb2 as wire


def verdict_on(opening: wire.Open, entry: Entry) -> wire.AliceMessage:
    """Says whether Alice finished the attempt that Bob names.

    Her `entry` for the block must have been read when no attempt at it could finish any more.
    """
    forgotten = not entry.closed and entry.last_attempt not in (b"", opening.unconfirmed_attempt)
    if entry.is_blank or forgotten:
        # She keeps unfinished blocks, so this one was finished, or never hers, or her state was restored.
        problem = "Alice has no record of Bob's last attempt, so its key may be out"
        raise BlockError(Reason.ID_REUSED, problem, "discard the block")
    if entry.closed and (entry.outcome is None or entry.outcome.attempt != opening.unconfirmed_attempt):
        problem = "Alice reconciled this block, and Bob's result is not of that attempt, or hers has expired"
        raise BlockError(Reason.ID_REUSED, problem)
    return wire.AliceMessage(accept=wire.Accept(finished=entry.closed, unfinished=not entry.closed))


def is_exposed(opening: wire.Open, entry: Entry) -> bool:
    """Says whether Bob's ledger shows that he said more about the block after Alice had finished it.

    Only rows from state format 1 can show that. No migration can find them, since it takes both ledgers.
    """
    return entry.closed and not entry.disclosed.covers(read_earlier(opening)._replace(told_bits=0))
