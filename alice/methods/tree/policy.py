"""Decides which blocks are corrected by the polar tree, and not by one LDPC code for each frame.

`ldpc` takes the tree where it leaks at most about 0.01 more, and `ldpc-fast` where it is no slower.
"""

from typing import NamedTuple

from keymend.alice.methods.base import Method
from keymend.common.entropy import binary_entropy
from keymend.common.ldpc.tree.design import Prices

# The tree cannot make do with few reveals, nor with much less room under the cap than a bad block needs. So
# the block must be allowed so many reveals, and to disclose so many times the Shannon limit.
_REVEALS, _ROOM = 32, 1.25


class TreePolicy(NamedTuple):
    """Holds the choices in which `ldpc` and `ldpc-fast` differ. An *entropy* is that of a block's errors."""

    prices: Prices
    long_bits: int  # A block is long enough if it has so many bits, or so much entropy.
    long_entropy: int
    least_entropy: int  # With less, too much of the leak would go into the leaves' checks and margins.
    if_uneven: bool  # The tree is taken even where one value of Bob's bit errs more often than the other.

    def suits(self, method: Method, entropy_share: float | None) -> bool:
        """Says whether a block takes the tree. `entropy_share` is None unless the link has shown it."""
        attempt, forecast, bits = method.attempt, method.forecast, method.key.size
        lowest, highest = (forecast.lowest, forecast.highest) if forecast.qber is None else (method.qber,) * 2
        entropy = bits * binary_entropy(lowest)
        long = entropy >= self.least_entropy and (bits >= self.long_bits or entropy >= self.long_entropy)
        # The tree cannot weigh classes, so they must have proved useless.
        even = entropy_share == 1 or (
            not attempt.prepared.class_bits and (self.if_uneven or not entropy_share)
        )
        unhurried = attempt.reveals_left is None or attempt.reveals_left >= _REVEALS
        roomy = attempt.account.room() > _ROOM * bits * binary_entropy(highest)
        return long and even and unhurried and roomy and not attempt.agreement.on_a_cluster


LEAN_TREE = TreePolicy(Prices(2500, 0.008), 3_000_000, 500_000, 85_000, if_uneven=False)
FAST_TREE = TreePolicy(Prices(5000, 0.018), 600_000, 500_000, 20_000, if_uneven=True)
