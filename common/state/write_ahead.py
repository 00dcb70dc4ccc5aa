"""Keeps the ledger ahead of what one session sends."""

from __future__ import annotations

from typing import Self

from keymend.common.cv.mapping import Commitment
from keymend.common.leakage.account import Disclosed
from keymend.common.session.attempt import Attempt
from keymend.common.state.ledger import Ledger
from keymend.common.wire.transcript import Role

# Past this many rounds the ledger is written ahead, or Cascade would wait for the disk every round.
_EXACT_ROUNDS = 8
_HEADROOM = 16


class WriteAhead:
    def __init__(self, ledger: Ledger, attempt: Attempt, role: Role) -> None:
        self._ledger, self._attempt, self._role = ledger, attempt, role
        self._sent = self._recorded = attempt.disclosed
        self._rounds, self._has_kept = 0, False

    async def cover(self) -> None:
        """Returns once the session's latest reply may be sent."""
        self._rounds += 1
        disclosed = self._attempt.disclosed
        exact = self._rounds <= _EXACT_ROUNDS
        if self._attempt.mapping and not self._has_kept:
            await self._record_mapping(self._attempt.mapping)
        elif not self._recorded.covers(disclosed if exact else self._own_words(disclosed)):
            self._recorded = disclosed if exact else self._with_headroom(disclosed)
            await self._record(self._recorded)
        self._sent, attempt = disclosed, self._attempt
        if attempt.kept and not self._has_kept:
            self._has_kept = True
            self._ledger.keep_early(attempt.block.id, attempt.name, attempt.seed, attempt.kept)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, failure: type[BaseException] | None, *_: object) -> None:
        """After a failure, takes back what was booked and never sent. Only a crash leaves that in."""
        # Bob's abort is itself a reply to what he was last told.
        owed = self._attempt.disclosed if self._role is Role.BOB else self._sent + self._attempt.abort_tells
        if failure and owed != self._recorded:
            await self._record(owed)

    async def _record_mapping(self, mapping: Commitment) -> None:
        attempt = self._attempt
        self._recorded, self._has_kept = attempt.disclosed, True
        await self._ledger.record_mapping(attempt.block, self._recorded, attempt.name, attempt.seed, mapping)

    async def _record(self, disclosed: Disclosed) -> None:
        attempt = self._attempt
        await self._ledger.record(attempt.block, disclosed, attempt.name)

    def _own_words(self, disclosed: Disclosed) -> Disclosed:
        if self._role is Role.ALICE:
            return Disclosed(told_bits=disclosed.told_bits)
        return Disclosed(0, disclosed.sampled_bits, disclosed.feedback_bits)

    def _with_headroom(self, disclosed: Disclosed) -> Disclosed:
        if self._role is Role.ALICE:
            return disclosed + Disclosed(told_bits=disclosed.told_bits // _HEADROOM)
        return disclosed + Disclosed(feedback_bits=disclosed.feedback_bits // _HEADROOM)
