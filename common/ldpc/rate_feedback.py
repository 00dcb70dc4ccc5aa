"""The cost of the *levels* in which Bob sums up how a block's errors were spread.

Each level is a figure quantised to one byte. It depends on the key, so it is charged as feedback.
"""

from keymend.common.errors import expect
from keymend.common.session.attempt import Attempt

# Bob sends Alice the *entropy share*: the entropy of the errors, given what he knew, as a share of that of
# evenly spread errors. This level stands for a share of 1.
EVEN_SHARE_LEVEL = 255


def share_level_of(entropy_share: float) -> int:
    return max(round(EVEN_SHARE_LEVEL * entropy_share), 1)


def read_share_level(level: int) -> int:
    """Returns the peer's level of the entropy share, or fails the block if it is out of range."""
    expect(0 < level <= EVEN_SHARE_LEVEL, "the quantised entropy is out of range")
    return level


def charge_for_rate_feedback(attempt: Attempt) -> None:
    """Charges for the level that Bob sends to Alice, and for the one that he keeps for each group of bits.

    A *group* is the bits that have the same value and the same class label. The levels that Bob keeps are
    charged because his later requests depend on them.
    """
    attempt.account.charge(feedback=8 * (1 + (2 << attempt.prepared.class_bits)))
