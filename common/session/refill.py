"""How a distilled key refills the authentication pool: how much of it may become pads, and how they are made.

A *pad* is the one-time secret that a block spends on its Wegman-Carter tags.
"""

import hashlib

from keymend.common import _native
from keymend.common.errors import BlockError, Reason
from keymend.common.wire.transcript import PAD_BITS

# A key with a greater epsilon than this may not refill the pool. A pad's failure chance passes to every block
# that it authenticates, and on to the blocks that their pads authenticate in turn.
WEAKEST_REFILL_EPSILON = 1e-9
_SHARE = 8  # At most one part in so many of a long key becomes pads.
FEWEST_PADS = 2  # This is one more pad than a block spends. With fewer, a low pool could never recover.
RESERVED_PADS = 64  # Only a block that refills the pool may spend its last so many pads.


def most_refill_pads(hashed_bits: int) -> int:
    """Returns the most pads that may be taken from a key of `hashed_bits` bits.

    The node always gets some of the key, and it gets most of a long one.
    """
    return min(max(hashed_bits // (_SHARE * PAD_BITS), FEWEST_PADS), max(hashed_bits - 1, 0) // PAD_BITS)


def pads_from(hashed: bytes, spent_pad: bytes) -> bytes:
    """Returns new pads, made by mixing the first bits of a block's hash with the pad that the block spent.

    If those bits are secret, so are the new pads, against any attacker. If a bad block has made them known,
    the pads are still hidden from anyone who cannot break SHAKE256, since the tags do not show the old pad.
    """
    return _native.xor(hashed, hashlib.shake_256(b"keymend refill" + spent_pad).digest(len(hashed)))


def reserve_reached() -> BlockError:
    """Returns the error for a block that would spend a reserved pad without refilling the pool."""
    return BlockError(
        Reason.POOL_EMPTY,
        "the authentication pool keeps its last pads for blocks that refill it",
        f"distil a real one with refill on and an epsilon of at most {WEAKEST_REFILL_EPSILON:g}, "
        "or call AddAuthenticationKey at both sites",
    )
