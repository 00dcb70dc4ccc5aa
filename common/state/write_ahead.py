"""Keeps the ledger ahead of what one session sends, so that no crash can leave a leak uncounted."""

from typing import Self

from keymend.common.block.outcome import attempt_mark
from keymend.common.leakage.disclosed import Disclosed
from keymend.common.session.attempt import Attempt
from keymend.common.state.leak_ledger import LeakLedger
from keymend.common.state.result_cache import ResultCache
from keymend.common.wire.transcript import Role

# After so many rounds the ledger is given some headroom, or Cascade would wait for the disk in every round.
_EXACT_ROUNDS = 8
_HEADROOM = 16  # The headroom is this fraction of what has been said.


class WriteAhead:
    """Records an attempt's account before each reply. As a context, it also settles a failed attempt's."""

    def __init__(self, ledger: LeakLedger, results: ResultCache, attempt: Attempt, role: Role) -> None:
        self._ledger, self._results, self._attempt, self._role = ledger, results, attempt, role
        self._sent = self._recorded = attempt.account.to_record
        self._rounds, self._has_kept_recipe = 0, False

    async def cover(self) -> None:
        """Returns once the session's latest reply may be sent."""
        self._rounds += 1
        block, agreement, prepared = self._attempt.block, self._attempt.agreement, self._attempt.prepared
        said, exact = self._attempt.account.to_record, self._rounds <= _EXACT_ROUNDS
        if prepared.commitment and not self._has_kept_recipe:
            self._recorded, self._has_kept_recipe = said, True
            await self._results.keep_commitment(block, said, agreement, prepared.commitment)
        elif not self._recorded.covers(said if exact else self._own_words(said)):
            self._recorded = said if exact else said + self._headroom(said)
            await self._ledger.record(block, self._recorded, agreement.name)
        self._sent = said
        if prepared.recipe and not self._has_kept_recipe:
            self._has_kept_recipe = True
            self._results.keep_early(block.id, attempt_mark(agreement.name, agreement.seed), prepared.recipe)

    async def __aenter__(self) -> Self:
        return self

    async def __aexit__(self, failure: type[BaseException] | None, *_: object) -> None:
        """After a failure, takes back what was recorded but never sent. Only a crash leaves that in."""
        attempt, account = self._attempt, self._attempt.account
        # Bob's abort is itself a reply to what he was last told, so he owes all of his account.
        owed = account.to_record if self._role is Role.BOB else self._sent + account.abort_tells
        if failure and owed != self._recorded:
            await self._ledger.record(attempt.block, owed, attempt.agreement.name)

    def _own_words(self, said: Disclosed) -> Disclosed:
        if self._role is Role.ALICE:
            return Disclosed(told_bits=said.told_bits)
        return Disclosed(sampled_bits=said.sampled_bits, feedback_bits=said.feedback_bits)

    def _headroom(self, said: Disclosed) -> Disclosed:
        if self._role is Role.ALICE:
            return Disclosed(told_bits=said.told_bits // _HEADROOM)
        return Disclosed(feedback_bits=said.feedback_bits // _HEADROOM)
