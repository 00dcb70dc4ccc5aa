"""How a distilled key refills the pool: how much of it may become pads, and what they are made of."""

import hashlib

from keymend.common import _native
from keymend.common.errors import BlockError, Reason
from keymend.common.wire.transcript import PAD_BITS

# A pad's failure chance passes to every block that it authenticates, and to theirs in turn.
WEAKEST_REFILL_EPSILON = 1e-9
_SHARE = 8
FEWEST_PADS = 2  # one more than the block spends, or a low pool could never recover
RESERVED_PADS = 64  # the pool's last ones, which only a block that refills it may spend


def most_refill_pads(hashed_bits: int) -> int:
    """The node always gets some of the key, and most of a long one."""
    return min(max(hashed_bits // (_SHARE * PAD_BITS), FEWEST_PADS), max(hashed_bits - 1, 0) // PAD_BITS)


def pads_from(hashed: bytes, spent_pad: bytes) -> bytes:
    """Mixes the first bits of a block's hash with the pad that the block spent.

    If those bits are secret, so are the new pads, against any attacker. If a bad block has made them known,
    the pads are still hidden from anyone who cannot break SHAKE256, since the tags do not show the old pad.
    """
    return _native.xor(hashed, hashlib.shake_256(b"keymend refill" + spent_pad).digest(len(hashed)))


def reserve_reached() -> BlockError:
    return BlockError(
        Reason.POOL_EMPTY,
        "the authentication pool keeps its last pads for blocks that refill it",
        f"distil a real one with refill on and an epsilon of at most {WEAKEST_REFILL_EPSILON:g}, "
        "or call AddAuthenticationKey at both sites",
    )
