"""One attempt at one block: the account that its stages charge, and the records that they have settled."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

from keymend.common.bits import BitString, Random, system_random
from keymend.common.block.block import Block
from keymend.common.errors import BlockError, Reason
from keymend.common.leakage.account import Account, Limits
from keymend.common.session.entry import UNTRIED, Entry
from keymend.common.session.findings import Findings
from keymend.common.session.records import (
    Agreement,
    Amplified,
    Derived,
    Measured,
    Prepared,
    Record,
    Sampled,
    Verified,
)
from keymend.common.session.verification import Verifier

NAME_BYTES = 16

# What a site has learnt of its link, as JSON. Blocks share it, so an entry is replaced, and never changed.
Memory = dict[str, Any]


class Context(NamedTuple):
    """Holds all that a site brings to an attempt beside the block."""

    limits: Limits
    memory: Memory
    entry: Entry = UNTRIED
    ledger_bits: int = 0  # This site's ledger stores so much about the key.
    pool_level_bits: int = 0  # This site lets the block refill the pad pool up to this level.
    must_refill: bool = False  # Bob's pool is down to its reserve.
    random: Random = system_random


class Attempt:
    """Holds the latest record of each type. Stages read the records, and only the session files them."""

    derived = Derived()
    measured = Measured()
    findings = Findings()
    sampled = Sampled()
    amplified = Amplified()
    verified: Verified | None = None

    def __init__(
        self, block: Block, context: Context, name: bytes = b"", seed: int = 0, kernel: str = ""
    ) -> None:
        self.block, self.context, self.started = block, context, time.monotonic()
        self.account = Account(block, context.limits, context.entry.disclosed, context.ledger_bits)
        wishes = block.options, block.terms, block.terms_changed, context.pool_level_bits, context.must_refill
        self.agreement = Agreement(name, seed, kernel, *wishes)
        self.prepared = Prepared(block.data.bits, block.classes, block.class_bits)
        self.verifier = Verifier(self.account, context.random)
        self._reveals = 0

    def file(self, record: Record) -> None:
        """Keeps a record under the name of its type, in place of any earlier one."""
        setattr(self, type(record).__name__.lower(), record)

    def take_derived(self) -> Sequence[BitString]:
        """Returns any derived bits that Alice's ledger has yet to look up, and lets go of their memory."""
        strings, self.derived = self.derived.strings, Derived()
        return strings

    @property
    def reveals_left(self) -> int | None:
        """Returns how often Bob may still ask for more parities, or None if there is no limit."""
        limit = self.agreement.options.max_reveals
        return None if limit is None else limit - self._reveals

    def count_reveal(self) -> None:
        """Counts one request for more parities, or fails the block if none is left."""
        if self.reveals_left == 0:
            remedy = "discard the block. For later ones, raise max_reveals or leave it out, at both sites"
            raise BlockError(Reason.REVEAL_LIMIT, f"not decoded after {self._reveals} reveals", remedy)
        self._reveals += 1
