"""How much of a distilled key may become pads."""

from __future__ import annotations

from keymend.common.protocol.transcript import PAD_BITS

# A pad's failure chance passes to every block that it authenticates, and to theirs in turn.
WEAKEST_REFILL_EPSILON = 1e-9
_SHARE = 8
_FEWEST_PADS = 2  # one more than the block spends, or a low pool could never recover


def most_refill_pads(hashed_bits: int) -> int:
    """The node always gets some of the key, and most of a long one."""
    return min(max(hashed_bits // (_SHARE * PAD_BITS), _FEWEST_PADS), max(hashed_bits - 1, 0) // PAD_BITS)
