"""The running count of what a block has cost, and the limits on it.

Each site keeps its own account. Alice charges bits before she sends them, and Bob before he works on them.
"""

import math
from dataclasses import dataclass
from typing import Self

from keymend.common.block.block import Block
from keymend.common.errors import BlockError, Reason, TooDifferent
from keymend.common.leakage.disclosed import NOTHING, Disclosed
from keymend.common.leakage.duplicates import Duplicates, total_bits

# Parities come 64 at a time and a key hash has a fixed size, so without this no tiny block would pass.
CAP_ALLOWANCE_BITS = 512


@dataclass(frozen=True)
class Limits:
    """Holds the two figures past which a site gives a block up."""

    leak_cap: float = 0.8  # This is a share of the input bits.
    qber_limit: float = 0.15

    @classmethod
    def at_low_rates(cls, input_bits: int) -> Self:
        """Returns the limits of a method that may tell everything.

        Any QBER passes that tells the keys from unrelated ones, whose QBER is a half. In a long block it
        must be four standard deviations below that. A short block gets a smaller margin.
        """
        deviations = min(4, input_bits / 2048 - 4)
        return cls(1.0, 0.5 - deviations / (2 * math.sqrt(input_bits)))

    def check_qber(self, qber: float, source: str) -> None:
        """Fails the block if its QBER is over the limit. `source` starts the message."""
        if qber > self.qber_limit:
            limit = self.qber_limit
            digits = next((n for n in range(1, 8) if f"{qber:.{n}%}" != f"{limit:.{n}%}"), 8)
            problem = f"{source} {qber:.{digits}%}, over the limit of {limit:.{digits}%}"
            # The figure depends on the key, and so does the number of its digits. Both stay at this site.
            public = f"the QBER is over the limit of {limit:.1%}"
            raise TooDifferent(Reason.QBER_LIMIT, problem, public=(public, None))


class Account:
    """Counts what one attempt discloses, on top of what earlier attempts and other ids have cost.

    Args:
        block: Its terms say whether a secret key is wanted, and with what budget.
        limits: These are the site's. A method for low rates has its own instead.
        earlier: This site's ledger shows so much of earlier attempts at the block.
        ledger_bits: This site's ledger stores so much about the key.
    """

    def __init__(self, block: Block, limits: Limits, earlier: Disclosed, ledger_bits: int) -> None:
        self.limits, self._low_rate = limits, block.method.low_rate
        self.set_input_bits(block.size)
        self.secret, self.budget = bool(block.terms), block.terms.leak_budget if block.terms else None
        self.earlier, self.peers_earlier = earlier, NOTHING
        # The agreeing stage raises these three to what both ledgers show together.
        self.earlier_leaked_bits, self.earlier_feedback_bits = earlier.total_bits, earlier.feedback_bits
        self.ledger_bits = ledger_bits
        self.duplicates: Duplicates = {}
        self.elsewhere_bits = 0  # This is the total of the duplicates.
        self.attempt = NOTHING  # This attempt has said so much.
        self.discarded_bits = self.verification_bits = 0  # Both are among its told bits.
        self.sample_error_bits = 0
        self.at_risk = NOTHING  # This has leaked only if the attempt turns out not to be authentic.
        self.abort_tells = NOTHING  # Alice's abort says so much of the key, if it names her defect.

    def set_input_bits(self, input_bits: int) -> None:
        """Sets the length that the limits apply to. Preparing a block may shorten it."""
        if self._low_rate:
            self.limits = Limits.at_low_rates(input_bits)
        self.input_bits, self.cap = input_bits, int(self.limits.leak_cap * input_bits) + CAP_ALLOWANCE_BITS

    def recall(self, duplicates: Duplicates) -> None:
        """Charges for duplicates that either ledger has found. An id that both name counts only once."""
        if duplicates:
            merged = {name: it.merged(self.duplicates.get(name, NOTHING)) for name, it in duplicates.items()}
            self.duplicates = {**self.duplicates, **merged}
            self.elsewhere_bits = max(self.elsewhere_bits, total_bits(self.duplicates))

    @property
    def to_record(self) -> Disclosed:
        """Returns the counts to store in the ledger while the attempt is under way.

        The peer's own counts are left out until they are authenticated, with one exception. Once Alice
        tells more, she starts from Bob's count of earlier attempts if it is higher than hers. Her ledger may
        have been restored from a backup, and if this answer is lost, no other ledger would have the sum.
        """
        heard = Disclosed(told_bits=self.peers_earlier.told_bits if self.attempt.told_bits else 0)
        return self.earlier.merged(heard) + self.attempt + self.at_risk

    @property
    def of_both_sites(self) -> Disclosed:
        """Returns the totals by both ledgers, which can be trusted once the attempt is authenticated."""
        return self.earlier.merged(self.peers_earlier) + self.attempt

    @property
    def was_told_before(self) -> bool:
        """Says whether Alice has told anything about these bits, under this id or another."""
        return any(each.told_bits for each in (self.of_both_sites, *self.duplicates.values()))

    @property
    def leaked_bits(self) -> int:
        """Returns the report's figure, which leaves out the bits that were dropped from the key."""
        return self.spent_bits - self.sampled_bits - self.discarded_bits

    @property
    def sampled_bits(self) -> int:
        return self.attempt.sampled_bits

    @property
    def feedback_bits(self) -> int:
        return self.earlier_feedback_bits + self.attempt.feedback_bits

    @property
    def spent_bits(self) -> int:
        """Returns all that was leaked, sampled or discarded, in any attempt and under any id."""
        return self.earlier_leaked_bits + self.elsewhere_bits + self.attempt.told_bits + self.sampled_bits

    @property
    def disclosed_bits(self) -> int:
        """Returns all that a secret key must pay for."""
        return self.spent_bits + self.feedback_bits + self.sample_error_bits + self.ledger_bits * self.secret

    @property
    def untold_bits(self) -> int:
        """Returns what telling the whole key would add, since all parities so far follow from its bits."""
        return self.input_bits + self.verification_bits - self.attempt.told_bits - self.sampled_bits

    @property
    def _capped_bits(self) -> int:
        """Returns what counts towards the cap. Bits that are only reconciled may come under any id again."""
        return self.spent_bits - self.elsewhere_bits * (not self.secret)

    def room(self, feedback: int = 0) -> int:
        """Returns how much Alice may tell next, if Bob will answer that with so much feedback."""
        room = min(self.cap - self._capped_bits, self.untold_bits)
        return room if self.budget is None else min(room, self.budget - self.disclosed_bits - feedback)

    def cap_reached(self) -> BlockError:
        """Returns the error for a step that has no room. It names the cap or the budget, the nearer one."""
        if self.budget is not None and self.budget - self.disclosed_bits <= self.cap - self.spent_bits:
            said = f"{self.disclosed_bits} bits are disclosed, feedback included"
            problem = f"{said}, and the next step would pass the leak_budget of {self.budget}"
            remedy = "discard the block. For later ones, raise the budget or, if the QBER fell, set qber_hint"
            return BlockError(Reason.LEAK_BUDGET, problem, remedy)
        problem = f"{self._capped_bits} bits are disclosed and the next step would pass the cap of {self.cap}"
        if self.earlier_leaked_bits > self._capped_bits / 4:  # The keys may then be sound.
            problem += f"; earlier attempts disclosed {self.earlier_leaked_bits} of them"
            return BlockError(Reason.LEAK_CAP, problem, "discard the block")
        return TooDifferent(Reason.LEAK_CAP, problem)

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
        """Counts a step, or fails the block if that would pass the cap or the budget. Call it beforehand."""
        told = leaked + sampled + discarded
        if told > self.room(feedback + sample_errors) or self.feedback_bits + feedback > self.cap:
            raise self.cap_reached()
        self.sample_error_bits += sample_errors
        self.attempt += Disclosed(leaked + discarded, sampled, feedback, tested)
        self.discarded_bits += discarded
