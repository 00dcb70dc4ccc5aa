"""What a kind of input must provide. The kinds themselves are in common/kinds.

A *kind* is a form in which a node may submit its data: sifted bits, detections, quadratures or LLRs. All that
differs between the kinds is a member of this class, so no other code has to ask which kind it has. The
defaults are cautious, and suit a kind that makes its key from its own bits and from public data.
"""

from __future__ import annotations

import hashlib
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, Self

from keymend.common.bits import BitString, Random
from keymend.common.block.methods import DEFAULT_METHOD
from keymend.common.block.options import Options
from keymend.common.block.trace import KEY_ANCHORS, Trace
from keymend.common.checks.landmarks import anchor_count
from keymend.common.errors import UNRELATED_KEYS_ADVICE, BlockError, Reason
from keymend.common.wire.transcript import Role
from keymend.v1 import peer_pb2 as wire

if TYPE_CHECKING:
    from keymend.common.block.block import Block
    from keymend.common.session.attempt import Attempt
    from keymend.common.session.session import AliceTurn, BobTurn, Steps


@dataclass(frozen=True)
class Input(ABC):
    """Holds one site's data for one block."""

    bits: BitString  # There is one for each row or number. They give the block its size and its fingerprint.

    request_field: ClassVar[str]  # This field of a ReconcileRequest carries the kind.
    name: ClassVar[str]  # Messages call the kind by this name,
    unit: ClassVar[str]  # and count a block's size in this unit.
    instead: ClassVar[str] = "did not"  # It completes "Bob's node gave <name>, and Alice's ...".
    partner: ClassVar[type[Input] | None] = None  # If only Bob can have this kind, Alice must have that one.
    default_method: ClassVar[str] = DEFAULT_METHOD
    advice: ClassVar[str] = UNRELATED_KEYS_ADVICE  # It is the remedy if the sites' data differ too much.
    quick_scan_bits: ClassVar[int] = 1 << 22  # A block of up to this size is checked without a thread.
    stored_bits_a_bit: ClassVar[int] = 0  # The result cache needs so much more room than for sifted bits.
    # Unless this is set, the session fits the limits to the prepared bits, tests that they are random, and
    # has the ledger know them again (common/session/guards.py). A kind that sets it must do all that itself.
    guards_itself: ClassVar[bool] = False
    # Preparing tells something of the key, so the checks run even if no secret key is wanted.
    leaks_when_prepared: ClassVar[bool] = False
    key_is_in_bits: ClassVar[bool] = False  # The key is `bits` with some of them flipped or dropped.
    draws_key: ClassVar[bool] = False  # Alice draws the key at random, and has a `Commitment` to it.
    decoder_sees_key: ClassVar[bool] = False  # Bob's decoder gets numbers from which the key would follow.

    # These members carry the kind from a node to its daemon.

    @classmethod
    @abstractmethod
    def read(cls, value: Any, size: int | None = None) -> Self:
        """Builds the input from its field of a request, and the request's `key_bits`."""

    @abstractmethod
    def request_parts(self) -> list[bytes]:
        """Serialises the value of that field, in parts, so that a long one is not copied."""

    @classmethod
    def check_options(cls, options: Options) -> None:
        """Raises a ValueError for an option that does not suit the kind."""
        if options.snr_hint is not None:
            raise ValueError("snr_hint is for samples; give qber_hint for bits, and no hint for LLRs")

    def check(self, block: Block) -> None:
        """Raises a ValueError if the block's protocol, classes or options do not suit this input."""
        if block.protocol:
            raise ValueError(
                "a protocol needs Detections, with their bases; for sifted bits give entropy_bits"
            )
        self.check_options(block.options)

    def check_site(self, block: Block, role: Role) -> None:  # noqa: B027
        """Raises a ValueError if this site may not give such an input."""

    # These members tell the daemon what the block takes, and let its ledger know the block again.

    @property
    def held_bytes(self) -> int:
        """Returns the memory that the input takes."""
        return sum(map(len, self.public_parts), len(self.bits.data))

    @property
    def preparing_bytes(self) -> tuple[int, int]:
        """Returns the bytes that preparing adds to the peer's allowance, and its longest message."""
        return 0, 0

    @property
    def public_parts(self) -> list[bytes]:
        """Returns what the input holds beside `bits` that preparing makes public, such as bases."""
        return []

    def layout(self, block: Block) -> bytes:
        """Digests all that a retry must repeat beside `bits`. Ledgers store it, so it must never change."""
        return block.digest_of(self._digest, self.request_field)

    def trace(self, block: Block) -> Trace:
        """Returns the marks by which a ledger knows the data again when they are cut or joined."""
        return Trace(self.bits, for_checks=bool(block.terms))

    def stored_marks(self, block: Block, role: Role) -> int:
        """Bounds how many digests and anchors of these data a ledger stores. Each one costs key."""
        size, is_guarded = self.bits.size, role is Role.ALICE and not self.guards_itself
        # The two digests are the fingerprint and the layout.
        return 2 + anchor_count(size) + anchor_count(size, KEY_ANCHORS) * is_guarded

    # These members are the kind's part in a session. common/session/session.py says how steps are written.

    @classmethod
    @abstractmethod
    def is_announced(cls, opening: wire.Open) -> bool:
        """Says whether Bob's Open is for this kind."""

    @abstractmethod
    def announce(self, attempt: Attempt, message: wire.BobMessage) -> Steps:
        """Marks Bob's Open as being for this kind, and adds any defect that he can find by himself."""

    def check_partner(self, block: Block, opening: wire.Open) -> None:
        """Fails the block at Alice if Bob's input cannot belong with hers."""
        if opening.input_bits != self.bits.size:
            raise BlockError(Reason.LENGTH_MISMATCH, sizes_in_words(self, opening))

    @abstractmethod
    def prepare_at_alice(self, attempt: Attempt, turn: AliceTurn) -> Steps:
        """Turns Alice's input into the bits to be corrected, which are no more than `bits`, as `Prepared`."""

    @abstractmethod
    def prepare_at_bob(self, attempt: Attempt, turn: BobTurn) -> Steps:
        """Does the same for Bob."""

    def conclude_at_alice(self, attempt: Attempt, done: wire.Done) -> Steps:
        """Reads what Bob has measured once the block was corrected, and yields it as `Measured`."""
        return ()

    def conclude_at_bob(self, attempt: Attempt, errors: BitString, done: wire.Done) -> Steps:
        """Measures what only the corrected errors can show, adds it to Done, and yields it as `Measured`."""
        return ()

    # These members rebuild the key from a stored outcome.

    def prepared_bits(self, recipe: bytes) -> BitString:
        """Returns the bits that were corrected, from this input and the `recipe` of its `Prepared`."""
        return self.bits

    def seal(self, corrections: bytes, random: Random) -> bytes:
        """Encrypts the corrections before they are stored, if for this kind they would tell of the key."""
        return corrections

    def unseal(self, sealed: bytes) -> bytes:
        """Undoes `seal`."""
        return sealed

    @cached_property
    def _digest(self) -> bytes:
        return hashlib.sha256(b"".join(self.request_parts())).digest()


def sizes_in_words(alices: Input, opening: wire.Open) -> str:
    """Says how much each site holds, for the message of a mismatch."""
    return f"Alice holds {alices.bits.size} {alices.unit}, Bob {opening.input_bits}"


class Wrapper:
    """Carries an input of any kind through a public call, out of its users' sight.

    A public class, such as `Detections`, is a subclass whose constructor takes what users have.
    """

    def __init__(self, data: Input) -> None:
        self._data = data

    def __len__(self) -> int:
        return self._data.bits.size

    def __repr__(self) -> str:
        """Shows how many values there are, and none of them, since they are secret."""
        return f"<{len(self)} {self._data.unit}>"
