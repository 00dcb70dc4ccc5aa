"""Sorts a block's bits into groups, and remembers each group's error rate from block to block.

A *group* is the bits of one class at which Bob has one value. The link's memory holds each group's rate as a
*level*, which is one byte: the quantised logarithm of the ratio of that rate to the mean.
"""

import math
from collections.abc import Sequence

from keymend.bob.unevenness import Rates
from keymend.common.bits import BitString
from keymend.common.block.classes import counts_by_label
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
        self.rates = self._remembered(counts_by_label(self.planes, key.size))

    def learn(self, errors: BitString) -> int:
        """Revises the remembered rates by a block's errors, and returns its quantised entropy share.

        That share, which goes to Alice, is what the errors cost to correct, relative to as many evenly spread
        errors.
        """
        # The memory is read again, since other blocks may have ended since this one began.
        rates = self._remembered(self.rates.sizes).taught_by(self.planes, errors)
        logs, mean = [*rates.logs], math.log(rates.mean_ratio)
        if not self.by_value:
            logs[1::2] = logs[::2]
        levels = bytes(min(max(round(_LEVELS_A_NAT * (log - mean)) + _EVEN, 0), 255) for log in logs).hex()
        others = [each for each in self._memory.get("grades", ()) if len(each) != len(levels)]
        self._memory["grades"] = [*others, levels]
        return share_level_of(rates.entropy_share((errors.count() + 0.5) / (errors.size + 1)))

    def _remembered(self, sizes: Sequence[int]) -> Rates:
        """Returns the rates that the link remembers for so many groups, or even rates if it has none."""
        for known in self._memory.get("grades", ()):
            if len(known) == 2 * len(sizes):
                return Rates(sizes, [(level - _EVEN) / _LEVELS_A_NAT for level in bytes.fromhex(known)])
        return Rates(sizes, [0.0] * len(sizes))
