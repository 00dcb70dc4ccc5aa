"""Caps the blocks that a daemon holds, and runs one job for each, however often it is submitted."""

import asyncio
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any

from keymend.common.amplify.length import Terms
from keymend.common.block.block import Block
from keymend.common.block.outcome import Outcome
from keymend.common.block.report import terms_of, was_delivered
from keymend.common.errors import BlockError, Reason
from keymend.common.service.settings import Settings
from keymend.common.service.waiting import ended


def require_same_input(block_id: str, same_bits: bool, same_layout: bool) -> None:
    """Refuses a block whose id was submitted before with another input."""
    if not same_bits:
        raise BlockError(
            Reason.ID_REUSED,
            f"block {block_id!r} was submitted with other bits",
            "If these are the same ones, mended, cut or lengthened, discard them at both sites: they have "
            "leaked. Give each new exchange an id of its own",
        )
    if not same_layout:
        raise BlockError(
            Reason.ID_REUSED,
            f"block {block_id!r} was submitted with other bases, intensities, pulse numbers, protocol or "
            "terms, or its samples or LLRs had other sizes, and some of its bits may be public",
            "Retry it just as it was, or discard it at both sites",
        )


def _require_same_key(block: Block, earlier: Terms | None, delivered: bool) -> None:
    """Refuses a call that wants another key of a block. A second key would give the first away."""

    def refusal(how: str, remedy: str = "discard it") -> BlockError:
        problem = f"block {block.id!r} was submitted {how}, and has only one key"
        return BlockError(Reason.ID_REUSED, problem, remedy)

    if (block.terms is None) != (earlier is None):
        raise refusal("to reconcile" if block.terms else "to distil")
    if block.deliver != delivered:
        how = "with deliver" if delivered else "without deliver"
        raise refusal(how, "retry it just as it was, or discard it")
    if block.terms and earlier and not earlier.satisfies(block.terms):
        raise refusal("with more entropy_bits, epsilon_pa or leak_budget")


@dataclass
class _OpenBlock:
    block: Block
    task: asyncio.Task[Outcome]
    callers: int = 0


class Admission:
    """Admits blocks up to the daemon's caps. `work` runs each one, and `on_refusal` hears of the rest."""

    def __init__(
        self,
        settings: Settings,
        work: Callable[[Block], Coroutine[Any, Any, Outcome]],
        on_refusal: Callable[[str, BlockError], None],
    ) -> None:
        self.draining = False
        self._settings, self._work, self._on_refusal = settings, work, on_refusal
        self._jobs: dict[str, _OpenBlock] = {}
        self._bytes = self._repeated_bytes = 0

    def __len__(self) -> int:
        return len(self._jobs)

    def interruption(self) -> BlockError:
        """Returns the error for a job that was cancelled."""
        if self.draining:
            return BlockError(Reason.SHUTTING_DOWN, f"the {self._settings.role} daemon is shutting down")
        return BlockError(Reason.CANCELLED, f"the {self._settings.role} node cancelled the block")

    async def submit(self, block: Block) -> Outcome:
        """Returns a block's outcome. The block's job is cancelled if every caller stops waiting for it."""
        # A second call for a block shares its job, but holds its own copy of the bits.
        repeated_bytes = block.held_bytes if block.id in self._jobs else 0
        if self._repeated_bytes + repeated_bytes > self._settings.max_open_bytes:
            raise BlockError(Reason.BUSY, "repeated calls for open blocks would pass max_open_bytes")
        self._repeated_bytes += repeated_bytes
        try:
            return await self._join(block)
        finally:
            self._repeated_bytes -= repeated_bytes

    async def drain(self) -> None:
        """Admits no more blocks, gives the open ones `drain_seconds` to end, and then cancels them."""
        self.draining = True
        if tasks := [job.task for job in self._jobs.values()]:
            _, late = await asyncio.wait(tasks, timeout=self._settings.drain_seconds)
            for task in late:
                task.cancel()
            await asyncio.wait(tasks)

    async def _join(self, block: Block) -> Outcome:
        # A cancelled job may still be writing to the ledger, so the next must wait for it.
        while (earlier := self._jobs.get(block.id)) and earlier.task.cancelling():
            await ended(earlier.task)
        if earlier:
            # Inputs of different kinds may have the same bits, but never the same layout.
            first = earlier.block
            require_same_input(block.id, first.data.bits == block.data.bits, first.layout == block.layout)
            _require_same_key(block, first.terms, first.deliver)
        job = earlier or self._admit(block)
        job.callers += 1
        try:
            await ended(job.task)
        finally:
            job.callers -= 1
            if not job.callers and not job.task.cancelling():
                job.task.cancel()
        if job.task.cancelled():
            raise self.interruption()
        outcome = job.task.result()
        if outcome.report.reconciled:  # It may be a stored outcome, from a call that had other terms.
            _require_same_key(block, terms_of(outcome.report), was_delivered(outcome.report))
        return outcome.repeated() if earlier else outcome

    def _admit(self, block: Block) -> _OpenBlock:
        if refusal := self._refusal(block):
            self._on_refusal(block.id, refusal)
            raise refusal
        job = self._jobs[block.id] = _OpenBlock(block, asyncio.create_task(self._work(block)))
        self._bytes += block.held_bytes
        job.task.add_done_callback(lambda _: self._release(job))
        return job

    def _refusal(self, block: Block) -> BlockError | None:
        daemon, most_bytes = f"the {self._settings.role} daemon", self._settings.max_open_bytes
        if self.draining:
            return self.interruption()
        if block.size > (most_bits := min(self._settings.max_block_bits, 8 * most_bytes)):
            return BlockError(Reason.INVALID_REQUEST, f"{daemon} takes blocks of up to {most_bits} bits")
        if (size := block.held_bytes) > most_bytes:
            problem = f"the block takes {size} bytes, more than {daemon}'s max_open_bytes"
            return BlockError(Reason.INVALID_REQUEST, problem)
        if len(self._jobs) >= (most_blocks := self._settings.max_open_blocks):
            return BlockError(Reason.BUSY, f"{daemon} holds max_open_blocks, {most_blocks}")
        if self._bytes + size > most_bytes:
            return BlockError(Reason.BUSY, f"{daemon} would pass max_open_bytes, {most_bytes}")
        return None

    def _release(self, job: _OpenBlock) -> None:
        del self._jobs[job.block.id]
        self._bytes -= job.block.held_bytes
        if not job.task.cancelled():
            job.task.exception()  # Any error is logged already, and its callers may all have left.
