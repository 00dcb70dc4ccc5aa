"""The count of what a block has cost, and the limits on it.

Each side keeps its own: Alice charges bits before she sends them, Bob before he works on them.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

from keymend.common.errors import UNRELATED_KEYS_ADVICE, BlockError, Reason

# Parities come 64 at a time and a tag has a fixed size; without this no tiny block would pass.
CAP_ALLOWANCE_BITS = 512


@dataclass(frozen=True)
class Limits:
    leak_cap: float = 0.8  # of the input bits
    qber_limit: float = 0.15

    @classmethod
    def at_low_rates(cls, input_bits: int) -> Limits:
        """All may be told, and the keys need only be related: by four deviations, once a block is long."""
        deviations = min(4, input_bits / 2048 - 4)
        return cls(1.0, 0.5 - deviations / (2 * math.sqrt(input_bits)))

    def cap_bits(self, input_bits: int) -> int:
        return int(self.leak_cap * input_bits) + CAP_ALLOWANCE_BITS

    def check_qber(self, qber: float, source: str) -> None:
        if qber > self.qber_limit:
            over = f"over the limit of {self.qber_limit:.1%}; {UNRELATED_KEYS_ADVICE}"
            # The figure depends on the key, so it stays at this site.
            raise BlockError(Reason.QBER_LIMIT, f"{source} {qber:.1%}, {over}", f"the QBER is {over}")


@dataclass(frozen=True)
class Disclosed:
    """What one side has seen said about a block, over its attempts. Each side is sure of its own words."""

    told_bits: int = 0  # Alice's: leaked or discarded
    sampled_bits: int = 0  # Bob's
    feedback_bits: int = 0  # Bob's
    tested_bits: int = 0  # this side's own. They are no part of this block's key, but may be of another id's.

    @property
    def total_bits(self) -> int:
        """What a later attempt counts as leaked.

        Bob's feedback is part of it. An attempt that did not finish was never authenticated, so he
        may have been answering someone else, about parities that Alice never told.
        """
        return self.told_bits + self.sampled_bits + self.feedback_bits

    def __add__(self, other: Disclosed) -> Disclosed:
        return Disclosed(
            self.told_bits + other.told_bits,
            self.sampled_bits + other.sampled_bits,
            self.feedback_bits + other.feedback_bits,
            self.tested_bits + other.tested_bits,
        )

    def merged(self, other: Disclosed) -> Disclosed:
        """Two sides' views of the same block as one, which trusts neither's lower figure."""
        return Disclosed(
            max(self.told_bits, other.told_bits),
            max(self.sampled_bits, other.sampled_bits),
            max(self.feedback_bits, other.feedback_bits),
            max(self.tested_bits, other.tested_bits),
        )

    def covers(self, other: Disclosed) -> bool:
        return (
            self.told_bits >= other.told_bits
            and self.sampled_bits >= other.sampled_bits
            and self.feedback_bits >= other.feedback_bits
            and self.tested_bits >= other.tested_bits
        )


NOTHING = Disclosed()


@dataclass
class Account:
    """One attempt's count, on top of what the earlier ones cost."""

    input_bits: int
    limits: Limits
    cap: int
    earlier_leaked_bits: int = 0
    earlier_feedback_bits: int = 0
    attempt: Disclosed = NOTHING
    discarded_bits: int = 0
    budget: int | None = None  # for `disclosed_bits`
    sample_error_bits: int = 0
    verification_bits: int = 0  # of this attempt, which are among its told bits
    elsewhere_bits: int = 0  # disclosed about the same bits under other ids
    ledger_bits: int = 0  # what the two ledgers store about the key
    secret: bool = False  # whether a secret key is to be made

    @property
    def inherited_bits(self) -> int:
        return self.earlier_leaked_bits + self.elsewhere_bits

    @property
    def leaked_bits(self) -> int:
        return self.inherited_bits + self.attempt.told_bits - self.discarded_bits

    @property
    def sampled_bits(self) -> int:
        return self.attempt.sampled_bits

    @property
    def feedback_bits(self) -> int:
        return self.earlier_feedback_bits + self.attempt.feedback_bits

    @property
    def spent_bits(self) -> int:
        return self.inherited_bits + self.attempt.told_bits + self.attempt.sampled_bits

    @property
    def disclosed_bits(self) -> int:
        """All that a secret key must pay for."""
        return self.spent_bits + self.feedback_bits + self.sample_error_bits + self.ledger_bits * self.secret

    @property
    def _capped_bits(self) -> int:
        """Bits that are only reconciled may come again under any number of ids."""
        return self.spent_bits - self.elsewhere_bits * (not self.secret)

    @property
    def untold_bits(self) -> int:
        """What telling the key itself would add: all that an attempt says of it follows from its bits."""
        return self.input_bits + self.verification_bits - self.attempt.told_bits - self.attempt.sampled_bits

    def room(self, feedback: int = 0) -> int:
        """For Alice's next step, which Bob will answer with so much feedback."""
        room = min(self.cap - self._capped_bits, self.untold_bits)
        return room if self.budget is None else min(room, self.budget - self.disclosed_bits - feedback)

    def cap_reached(self) -> BlockError:
        if self.budget is not None and self.budget - self.disclosed_bits <= self.cap - self.spent_bits:
            return BlockError(
                Reason.LEAK_BUDGET,
                f"{self.disclosed_bits} bits are disclosed, feedback included, "
                f"and the next step would pass the leak_budget of {self.budget}; "
                "discard the block, and raise the budget for later ones",
            )
        return BlockError(
            Reason.LEAK_CAP,
            f"{self._capped_bits} bits are disclosed and the next step would pass the cap of {self.cap}; "
            + UNRELATED_KEYS_ADVICE,
        )

    def narrow(self, input_bits: int) -> None:
        """To what sifting has left."""
        self.input_bits = input_bits
        self.cap = self.limits.cap_bits(input_bits)

    def count_elsewhere(self, bits: int) -> None:
        self.elsewhere_bits = max(self.elsewhere_bits, bits)

    def charge(
        self,
        *,
        leaked: int = 0,
        sampled: int = 0,
        discarded: int = 0,
        feedback: int = 0,
        sample_errors: int = 0,
        tested: int = 0,
    ) -> None:
        """Refuses a step that would pass the cap or the budget, so call it before the work."""
        told = leaked + sampled + discarded
        if told > self.room(feedback + sample_errors) or self.feedback_bits + feedback > self.cap:
            raise self.cap_reached()
        self.sample_error_bits += sample_errors
        self.attempt += Disclosed(leaked + discarded, sampled, feedback, tested)
        self.discarded_bits += discarded
