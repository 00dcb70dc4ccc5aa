"""What a site's ledger remembers about a block from one session to the next."""

from typing import NamedTuple

from keymend.common.block.outcome import Outcome
from keymend.common.leakage.disclosed import NOTHING, Disclosed
from keymend.common.session.records import Commitment


class Entry(NamedTuple):
    """Holds a block's rows in the leak ledger and in the result cache."""

    digest: bytes = b""  # It is empty for a block that is not known.
    disclosed: Disclosed = NOTHING
    closed: bool = False  # Both sites have agreed on the key, and the node may hold it.
    outcome: Outcome | None = None  # Bob stores this before the block is closed.
    # It names an attempt in which Bob sent Done and saw no Close, so that Alice's key may be out.
    unconfirmed: bytes = b""
    lapsed: bool = False  # The row is so old that its id is free for other bits.
    # Alice answered this attempt last. It is empty in rows from state formats 1 to 4, which did not keep it.
    last_attempt: bytes = b""
    layout: bytes = b""
    terms_mark: str | None = None  # It stands for the terms of all attempts so far, if they are known.
    commitment: Commitment | None = None  # Alice keeps this while the block is not closed.

    @property
    def is_blank(self) -> bool:
        """Says whether the row shows only that some bits were here. It then does not tie its id to them."""
        return self.disclosed == NOTHING and not (self.closed or self.unconfirmed)


UNTRIED = Entry()
