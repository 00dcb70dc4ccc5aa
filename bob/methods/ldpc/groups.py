"""Sorts a block's bits into groups, and remembers each group's error rate from block to block.

A *group* is the bits of one class at which Bob has one value. The link's memory holds each group's rate as a
*level*, which is one byte: the quantised logarithm of the ratio of that rate to the mean.
"""

import math

import numpy as np

from keymend.bob.unevenness import Rates
from keymend.common.bits import BitString, Floats
from keymend.common.block.classes import Classes
from keymend.common.ldpc.rate_feedback import charge_for_rate_feedback, share_level_of
from keymend.common.session.attempt import Attempt

# A level of `_EVEN` stands for the mean rate. With these figures, a byte spans ratios from 1/150 to 20.
_LEVELS_A_NAT, _EVEN = 32, 160


class Groups:
    """Holds which group each bit of a block is in, and the error rates that earlier blocks showed."""

    def __init__(self, attempt: Attempt, by_value: bool) -> None:
        """Sorts the bits into groups, and charges for the feedback that learning their rates will cost.

        Unless `by_value` is set, every bit counts as a zero, so that nothing here tells of the key.
        """
        key, self.by_value = attempt.prepared.key, by_value
        charge_for_rate_feedback(attempt)
        self._memory = attempt.context.memory
        values = key if by_value else BitString(bytes(len(key.data)), key.size)
        # Plane k holds bit k of the number of each key bit's group.
        self.planes = values, *(attempt.prepared.classes.planes if attempt.prepared.classes else ())
        sizes = Classes(self.planes, 1 << len(self.planes)).sizes(key.size)
        self.rates = self._remembered(np.array(sizes, float))

    def learn(self, errors: BitString) -> int:
        """Revises the remembered rates by a block's errors, and returns its quantised entropy share.

        That share, which goes to Alice, is what the errors cost to correct, relative to as many evenly spread
        errors.
        """
        # The memory is read again, since other blocks may have ended since this one began.
        rates = self._remembered(self.rates.sizes).taught_by(self.planes, errors)
        logs = rates.logs - math.log(np.exp(rates.logs) @ rates.sizes / errors.size)
        if not self.by_value:
            logs[1::2] = logs[::2]
        levels = np.clip(np.round(_LEVELS_A_NAT * logs) + _EVEN, 0, 255).astype(np.uint8).tobytes().hex()
        others = [each for each in self._memory.get("grades", ()) if len(each) != len(levels)]
        self._memory["grades"] = [*others, levels]
        return share_level_of(rates.entropy_share((errors.count() + 0.5) / (errors.size + 1)))

    def _remembered(self, sizes: Floats) -> Rates:
        """Returns the rates that the link remembers for so many groups, or even rates if it has none."""
        known = (
            bytes.fromhex(each) for each in self._memory.get("grades", ()) if len(each) == 2 * sizes.size
        )
        levels = np.frombuffer(next(known, bytes([_EVEN]) * sizes.size), np.uint8)
        return Rates(sizes, (levels.astype(float) - _EVEN) / _LEVELS_A_NAT)
