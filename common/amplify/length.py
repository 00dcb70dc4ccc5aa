"""How many secret bits a block is worth. docs/security.md gives the argument for each term."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Integral, Real

from keymend.common.bits import MAX_BLOCK_BITS
from keymend.common.entropy import binary_entropy

DEFAULT_EPSILON_PA = 1e-10
NO_THRESHOLD = math.inf  # so that any threshold is the lower
# A union bound over every length that a key could have had.
VARIABLE_LENGTH_BITS = 2 * (MAX_BLOCK_BITS - 1).bit_length()


@dataclass(frozen=True)
class Terms:
    """What a node asks of `distil`. Under a protocol, `entropy_bits` is a threshold, or `NO_THRESHOLD`."""

    entropy_bits: float
    epsilon_pa: float = DEFAULT_EPSILON_PA
    leak_budget: int | None = None

    def check(self, input_bits: int, estimated: bool = False) -> None:
        entropy, epsilon, budget = self.entropy_bits, self.epsilon_pa, self.leak_budget
        # A block that is too short for a threshold fails like any other that falls short of it.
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
        """The lower of each, which keeps the promise made to either node."""
        budgets = [terms.leak_budget for terms in (self, other) if terms.leak_budget is not None]
        return Terms(
            min(self.entropy_bits, other.entropy_bits),
            min(self.epsilon_pa, other.epsilon_pa),
            min(budgets, default=None),
        )

    def satisfies(self, asked: Terms) -> bool:
        return self.joined(asked) == self

    @property
    def hashing_bits(self) -> float:
        """What the leftover hash lemma takes."""
        return -2 * math.log2(self.epsilon_pa) - 2

    @property
    def variable_length_bits(self) -> int:
        return VARIABLE_LENGTH_BITS if self.leak_budget is None else 0

    def hashed_bits(self, disclosed_bits: int) -> int:
        """The length of the hash. At zero or below, there is no key."""
        charged = self._charged(disclosed_bits) + self.variable_length_bits
        return math.floor(self.entropy_bits - self.hashing_bits) - charged

    def sums(self, disclosed_bits: int) -> str:
        """`hashed_bits` in words."""
        variable = f" - {VARIABLE_LENGTH_BITS} for a variable length" if self.variable_length_bits else ""
        return (
            f"{self.entropy_bits:.10g} bits of entropy - {self._charged(disclosed_bits)} "
            f"{'disclosed' if self.leak_budget is None else 'of leak_budget'}{variable}"
            f" - {self.hashing_bits:.1f} for hashing leaves {self.hashed_bits(disclosed_bits)}"
        )

    def _charged(self, disclosed_bits: int) -> int:
        return disclosed_bits if self.leak_budget is None else self.leak_budget


class VariableTerms(Terms):
    """Of a key whose length was not fixed beforehand, although it may have a budget."""

    @property
    def variable_length_bits(self) -> int:
        return VARIABLE_LENGTH_BITS


def sample_error_bits(sampled_bits: int, errors: int) -> int:
    """Enough to say how many errors a sample had, and where.

    A sample shows Bob's bits, and drops Alice's from the key. The two are the same loss only to
    someone who knows where they differ, so that is charged as if it had been told.
    """
    if not sampled_bits:
        return 0
    return sampled_bits.bit_length() + math.ceil(sampled_bits * binary_entropy(errors / sampled_bits))
