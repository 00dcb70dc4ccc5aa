"""What a side remembers about a block from one session to the next."""

from __future__ import annotations

from dataclasses import dataclass

from keymend.common.block.outcome import Outcome
from keymend.common.cv.mapping import Commitment
from keymend.common.leakage.account import NOTHING, Disclosed


@dataclass(frozen=True)
class Entry:
    digest: bytes = b""  # empty for a block that is not known
    disclosed: Disclosed = NOTHING
    closed: bool = False  # both sides agreed, and the node may hold the key
    outcome: Outcome | None = None  # at Bob, it is there before the block is closed
    # The attempt in which Bob sent Done and saw no Close, so that Alice's key may be out.
    unconfirmed: bytes = b""
    lapsed: bool = False  # its id is free for other bits
    last_attempt: bytes = b""  # at Alice, the last that she answered; empty if that is not known
    layout: bytes = b""
    terms_mark: str | None = None  # of all attempts so far; None if that is not known
    mapping: Commitment | None = None  # at Alice, of samples whose block is not closed

    @property
    def is_blank(self) -> bool:
        """Whether it says only that some bits were here. It then ties its id to nothing."""
        return self.disclosed == NOTHING and not (self.closed or self.unconfirmed)


UNTRIED = Entry()
