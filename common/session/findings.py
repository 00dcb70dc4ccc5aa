"""What the two sites' checks have found about one attempt, and what follows from both together."""

from __future__ import annotations

from typing import NamedTuple

from keymend.common.checks.defects import DEFECT_BITS, LARGEST_SHARE, SHARE_STEPS, Cause, Defect
from keymend.common.errors import BlockError, Reason, expect, from_the_peer
from keymend.common.leakage.account import Account
from keymend.common.leakage.disclosed import Disclosed
from keymend.common.wire.transcript import Role
from keymend.v1 import peer_pb2 as wire

_VERDICT_BITS = 2  # Each site tells whether it has found anything.


class Findings(NamedTuple):
    """Holds each site's defect, if it has found one."""

    alices: Defect | None = None
    bobs: Defect | None = None
    complete: bool = False  # Alice's verdict comes last, and Bob never hears it if she aborts.

    def adding(self, role: Role, defect: Defect | None, account: Account) -> Findings:
        """Returns the findings with one site's verdict, and charges for telling it."""
        if defect:
            # It must be told, so it is charged whatever the budget.
            account.attempt += Disclosed(feedback_bits=DEFECT_BITS)
        return Findings(defect, self.bobs, True) if role is Role.ALICE else Findings(bobs=defect)

    def judge(self, account: Account) -> None:
        """Fails the block if its defects are large. Both sites' verdicts must have been added."""
        if sum(defect.share for _, defect in self._distinct()) > LARGEST_SHARE:
            raise BlockError(Reason.CHECK_FAILED, str(self.in_words()), "Discard the block")
        account.charge(feedback=_VERDICT_BITS)

    def lost_bits(self, key_bits: int, entropy_bits: float) -> int:
        """Returns how much of the entropy the defects take away."""
        return sum(defect.lost_bits(key_bits, entropy_bits) for _, defect in self._distinct())

    def in_words(self) -> str | None:
        """Names the greatest defect. A fault at one site shows at the other too, but less."""
        return next((defect.in_words(role) for role, defect in self._distinct() if self.complete), None)

    def _distinct(self) -> list[tuple[Role, Defect]]:
        """Lists the defects, the greatest first. Two of one family are taken for one fault, seen twice."""
        found = [(role, it) for role, it in ((Role.ALICE, self.alices), (Role.BOB, self.bobs)) if it]
        found.sort(key=lambda pair: -pair[1].share)
        return found[: len({defect.cause.family for _, defect in found})]


def tell_defect(
    findings: Findings, defect: Defect | None, account: Account, message: wire.AliceMessage | wire.BobMessage
) -> Findings:
    """Adds this site's defect, if it has one, to its message. Returns the findings with that verdict."""
    if defect:
        told = message.defect
        told.cause = defect.cause
        told.known, told.skew = round(defect.known * SHARE_STEPS), round(defect.skew * SHARE_STEPS)
    return findings.adding(Role.BOB if isinstance(message, wire.BobMessage) else Role.ALICE, defect, account)


def read_defect(message: wire.AliceMessage | wire.BobMessage) -> Defect | None:
    """Reads the defect that the peer has found, if it has found one."""
    if not message.HasField("defect"):
        return None
    told = message.defect
    expect(max(told.known, told.skew) <= SHARE_STEPS, "a defect's share is out of range")
    with from_the_peer():
        return Defect(Cause(told.cause), told.known / SHARE_STEPS, told.skew / SHARE_STEPS)
