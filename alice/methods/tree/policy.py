"""Decides which blocks are corrected by the polar tree, and not by one LDPC code for each frame.

`ldpc` takes the tree where it leaks at most about 0.01 more, and `ldpc-fast` where it is no slower.
"""

from typing import NamedTuple

from keymend.alice.methods.base import Method
from keymend.common.entropy import binary_entropy
from keymend.common.ldpc.tree.design import Prices
from keymend.common.ldpc.tree.frame import MAX_ANSWERS


class TreePolicy(NamedTuple):
    """Holds the choices in which `ldpc` and `ldpc-fast` differ. An *entropy* is that of a block's errors."""

    prices: Prices
    long_bits: int  # A block is long enough if it has so many bits, or so much entropy.
    long_entropy: int
    least_entropy: int  # With less, too much of the leak would go into the leaves' checks and margins.
    least_share: float  # One code for each frame does better on errors with a lower entropy share.
    # After a jump the tree leaks more, so the cap and any budget must allow so many times the Shannon limit
    # of the noisiest block that the site takes.
    room: float = 1.25

    def suits(self, method: Method, entropy_share: float | None) -> bool:
        """Says whether a block takes the tree. `entropy_share` is None unless the link has shown it."""
        attempt, account, bits = method.attempt, method.account, method.key.size
        entropy = bits * binary_entropy(
            method.forecast.lowest if method.forecast.qber is None else method.qber
        )
        if entropy < self.least_entropy or (bits < self.long_bits and entropy < self.long_entropy):
            return False
        # The tree weighs the two values of Bob's bit, but no classes, so those must have proved useless.
        even = entropy_share == 1 if attempt.prepared.class_bits else (entropy_share or 1) >= self.least_share
        # The tree cannot hurry as the reveals run out, so it must be allowed all that it may take.
        unhurried = attempt.reveals_left is None or attempt.reveals_left >= MAX_ANSWERS
        roomy = account.room() > self.room * bits * binary_entropy(account.limits.qber_limit)
        return even and unhurried and roomy and not attempt.agreement.on_a_cluster


LEAN_TREE = TreePolicy(Prices(2500, 0.008), 3_000_000, 500_000, 85_000, least_share=1)
FAST_TREE = TreePolicy(Prices(5000, 0.018), 600_000, 500_000, 20_000, least_share=0.85)
