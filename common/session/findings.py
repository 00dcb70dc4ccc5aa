"""What the two sites' checks have found about one attempt, and what follows from both together."""

from __future__ import annotations

from keymend.common.checks.defects import DEFECT_BITS, LARGEST_SHARE, Defect
from keymend.common.errors import BlockError, Reason
from keymend.common.leakage.account import Account, Disclosed
from keymend.common.wire.transcript import Role

_VERDICT_BITS = 2  # each site tells whether it has found anything


class Findings:
    def __init__(self) -> None:
        self._defects: dict[Role, Defect] = {}
        self._has_both = False  # Alice's comes last, and Bob never hears it if she aborts.

    def __bool__(self) -> bool:
        return bool(self._defects)

    def add(self, role: Role, defect: Defect | None, account: Account) -> None:
        """Takes one site's defect, and charges for telling it."""
        self._has_both |= role is Role.ALICE
        if defect:
            self._defects[role] = defect
            # It must be told, so it is charged whatever the budget.
            account.attempt += Disclosed(feedback_bits=DEFECT_BITS)

    def judge(self, account: Account) -> None:
        """Fails a block whose defects are large. Both sites' must have been added."""
        if sum(defect.share for _, defect in self._distinct()) > LARGEST_SHARE:
            raise BlockError(Reason.CHECK_FAILED, f"{self.in_words()}. Discard the block")
        account.charge(feedback=_VERDICT_BITS)

    def lost_bits(self, key_bits: int, entropy_bits: float) -> int:
        return sum(defect.lost_bits(key_bits, entropy_bits) for _, defect in self._distinct())

    def in_words(self) -> str | None:
        """Names the greatest defect. A fault at one site shows at the other too, but less."""
        return next((defect.in_words(role) for role, defect in self._distinct() if self._has_both), None)

    def _distinct(self) -> list[tuple[Role, Defect]]:
        """Lists the defects, the greatest first. Two of one kind are taken for one fault, seen twice."""
        found = sorted(self._defects.items(), key=lambda pair: (-pair[1].share, pair[0]))
        return found[: len({defect.cause.kind for _, defect in found})]
