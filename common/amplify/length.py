"""Works out how many secret bits a block is worth. docs/security.md gives the argument for each term."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Integral, Real

from keymend.common.bits import MAX_BLOCK_BITS
from keymend.common.entropy import binary_entropy

DEFAULT_EPSILON_PA = 1e-10
# This is infinite so that `Terms.joined`, which takes the lower figure, prefers any real threshold.
NO_THRESHOLD = math.inf
# A key whose length was not fixed beforehand pays so many bits, for a union bound over every length that it
# could have had.
VARIABLE_LENGTH_BITS = 2 * (MAX_BLOCK_BITS - 1).bit_length()


@dataclass(frozen=True)
class Terms:
    """Holds what a node asks of `distil`.

    Without a protocol, `entropy_bits` is the node's own bound on the entropy. With a protocol, it is a
    threshold that the estimate must reach, or `NO_THRESHOLD`. `leak_budget` is the most that may be
    disclosed. If it is given, the key pays for the whole budget, however much was really disclosed.
    """

    entropy_bits: float
    epsilon_pa: float = DEFAULT_EPSILON_PA
    leak_budget: int | None = None

    def check(self, input_bits: int, estimated: bool = False) -> None:
        """Raises ValueError if a figure is out of range.

        `estimated` says that a protocol estimates the entropy, so that `entropy_bits` is only a threshold.
        """
        entropy, epsilon, budget = self.entropy_bits, self.epsilon_pa, self.leak_budget
        # A threshold may exceed the block's length. The block then fails later, like any other whose estimate
        # falls short of its threshold.
        most = NO_THRESHOLD if estimated else input_bits
        if not (isinstance(entropy, Real) and 0 <= entropy <= most):
            raise ValueError(
                f"entropy_bits is from 0 to the block's {input_bits} bits, not {entropy!r}; "
                "work your bound out for these very bits"
            )
        if not (isinstance(epsilon, Real) and 0 < epsilon < 1):
            raise ValueError(f"epsilon_pa is a chance above 0 and below 1, such as 1e-10, not {epsilon!r}")
        if budget is not None and not (isinstance(budget, Integral) and 0 <= budget <= MAX_BLOCK_BITS):
            raise ValueError(f"leak_budget is a whole number of bits from 0 to 2^28, not {budget!r}")

    def joined(self, other: Terms) -> Terms:
        """Returns terms with the lower of each figure, which keep the promise made to either node."""
        budgets = [terms.leak_budget for terms in (self, other) if terms.leak_budget is not None]
        return Terms(
            min(self.entropy_bits, other.entropy_bits),
            min(self.epsilon_pa, other.epsilon_pa),
            min(budgets, default=None),
        )

    def satisfies(self, asked: Terms) -> bool:
        """Says whether these terms are at least as strict, in every figure, as those that were asked for."""
        return self.joined(asked) == self

    @property
    def hashing_bits(self) -> float:
        """Returns the bits of entropy that the leftover hash lemma takes from the key."""
        return -2 * math.log2(self.epsilon_pa) - 2

    @property
    def variable_length_bits(self) -> int:
        """Returns the charge for a length that was not fixed beforehand. A leak budget fixes the length."""
        return VARIABLE_LENGTH_BITS if self.leak_budget is None else 0

    def hashed_bits(self, disclosed_bits: int) -> int:
        """Returns the length of the hash's output. If that is zero or below, there is no key."""
        charged = self._charged(disclosed_bits) + self.variable_length_bits
        return math.floor(self.entropy_bits - self.hashing_bits) - charged

    def sums(self, disclosed_bits: int) -> str:
        """Returns the calculation of `hashed_bits` in words, for use in a message."""
        variable = f" - {VARIABLE_LENGTH_BITS} for a variable length" if self.variable_length_bits else ""
        return (
            f"{self.entropy_bits:.10g} bits of entropy - {self._charged(disclosed_bits)} "
            f"{'disclosed' if self.leak_budget is None else 'of leak_budget'}{variable}"
            f" - {self.hashing_bits:.1f} for hashing leaves {self.hashed_bits(disclosed_bits)}"
        )

    def _charged(self, disclosed_bits: int) -> int:
        return disclosed_bits if self.leak_budget is None else self.leak_budget


class VariableTerms(Terms):
    """Holds the terms of a key whose length was not fixed beforehand, even if it has a leak budget."""

    @property
    def variable_length_bits(self) -> int:
        return VARIABLE_LENGTH_BITS


def sample_error_bits(sampled_bits: int, errors: int) -> int:
    """Returns enough bits to say how many errors a sample had, and where they were.

    A sample makes Bob's bits public, and drops Alice's bits from the key. Those two are the same loss only to
    someone who knows where the bits differ. So that knowledge is charged as if it had been disclosed.
    """
    if not sampled_bits:
        return 0
    return sampled_bits.bit_length() + math.ceil(sampled_bits * binary_entropy(errors / sampled_bits))
