"""The blocks a daemon holds: the caps on them, and one job for each however often it is submitted."""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Coroutine
from dataclasses import dataclass
from typing import Any

from keymend.common.amplify.length import Terms
from keymend.common.block.block import Block
from keymend.common.block.outcome import Outcome, repeated
from keymend.common.block.report import terms_of, was_delivered
from keymend.common.errors import BlockError, Reason
from keymend.common.service.settings import Settings
from keymend.common.service.waiting import ended


def other_bits(block_id: str) -> BlockError:
    return BlockError(
        Reason.ID_REUSED,
        f"block {block_id!r} was submitted with other bits. If these are the same ones, mended, cut or "
        "lengthened, discard them at both sites: they have leaked. Give each new exchange an id of its own",
    )


def other_layout(block_id: str) -> BlockError:
    return BlockError(
        Reason.ID_REUSED,
        f"block {block_id!r} was submitted with other bases, intensities, pulse numbers, protocol or terms, "
        "or its samples or LLRs had other sizes, and some of its bits may be public. Retry it just as it "
        "was, or discard it at both sites",
    )


def _check_terms(block: Block, earlier: Terms | None, delivered: bool) -> None:
    """A block has one key: any second one would give the first away."""
    asked = block.terms
    if (asked is None) != (earlier is None):
        call = "reconcile" if asked else "distil"
        raise BlockError(
            Reason.ID_REUSED, f"block {block.id!r} was submitted to {call}, and has only one key; discard it"
        )
    if block.deliver != delivered:
        raise BlockError(
            Reason.ID_REUSED,
            f"block {block.id!r} was submitted {'with' if delivered else 'without'} deliver, and has only "
            "one key; retry it just as it was, or discard it",
        )
    if asked and earlier and not earlier.satisfies(asked):
        raise BlockError(
            Reason.ID_REUSED,
            f"block {block.id!r} was submitted with more entropy_bits, epsilon_pa or leak_budget, "
            "and has only one key; discard it",
        )


@dataclass
class _OpenBlock:
    block: Block
    task: asyncio.Task[Outcome]
    callers: int = 0


class Admission:
    def __init__(
        self,
        settings: Settings,
        work: Callable[[Block], Coroutine[Any, Any, Outcome]],
        on_refusal: Callable[[str, BlockError], None],
    ) -> None:
        self.draining = False
        self._settings = settings
        self._work = work
        self._on_refusal = on_refusal
        self._jobs: dict[str, _OpenBlock] = {}
        self._bytes = 0
        self._repeated_bytes = 0

    def __len__(self) -> int:
        return len(self._jobs)

    def interruption(self) -> BlockError:
        """Why a job was cancelled."""
        if self.draining:
            return BlockError(Reason.SHUTTING_DOWN, f"the {self._settings.role} daemon is shutting down")
        return BlockError(Reason.CANCELLED, f"the {self._settings.role} node cancelled the block")

    async def submit(self, block: Block) -> Outcome:
        # A second call for a block shares its job, but holds its own copy of the bits.
        repeated_bytes = block.held_bytes if block.id in self._jobs else 0
        if self._repeated_bytes + repeated_bytes > self._settings.max_open_bytes:
            raise BlockError(Reason.BUSY, "repeated calls for open blocks would pass max_open_bytes")
        self._repeated_bytes += repeated_bytes
        try:
            return await self._join(block)
        finally:
            self._repeated_bytes -= repeated_bytes

    async def _join(self, block: Block) -> Outcome:
        # A cancelled job may still be writing to the ledger.
        while (job := self._jobs.get(block.id)) and job.task.cancelling():
            await ended(job.task)
        shares_job = job is not None
        if job is None:
            job = self._admit(block)
        elif job.block.bits != block.bits:
            raise other_bits(block.id)
        elif job.block.layout != block.layout:
            raise other_layout(block.id)
        else:
            _check_terms(block, job.block.terms, job.block.deliver)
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
        if outcome.report.reconciled:  # it may be the ledger's, from an earlier call
            _check_terms(block, terms_of(outcome.report), was_delivered(outcome.report))
        return repeated(outcome) if shares_job else outcome

    async def drain(self) -> None:
        self.draining = True
        if tasks := [job.task for job in self._jobs.values()]:
            _, late = await asyncio.wait(tasks, timeout=self._settings.drain_seconds)
            for task in late:
                task.cancel()
            await asyncio.wait(tasks)

    def _admit(self, block: Block) -> _OpenBlock:
        if refusal := self._refusal(block):
            self._on_refusal(block.id, refusal)
            raise refusal
        job = self._jobs[block.id] = _OpenBlock(block, asyncio.create_task(self._work(block)))
        self._bytes += block.held_bytes
        job.task.add_done_callback(lambda _: self._release(job))
        return job

    def _refusal(self, block: Block) -> BlockError | None:
        settings, role = self._settings, self._settings.role
        most_bits = min(settings.max_block_bits, 8 * settings.max_open_bytes)
        if self.draining:
            return self.interruption()
        if block.bits.size > most_bits:
            return BlockError(
                Reason.INVALID_REQUEST, f"the {role} daemon takes blocks of up to {most_bits} bits"
            )
        if block.layout and block.held_bytes > settings.max_open_bytes:
            problem = (
                f"the block takes {block.held_bytes} bytes, more than the {role} daemon's max_open_bytes"
            )
            return BlockError(Reason.INVALID_REQUEST, problem)
        if len(self._jobs) >= settings.max_open_blocks:
            return BlockError(
                Reason.BUSY, f"the {role} daemon holds max_open_blocks, {settings.max_open_blocks}"
            )
        if self._bytes + block.held_bytes > settings.max_open_bytes:
            return BlockError(
                Reason.BUSY, f"the {role} daemon would pass max_open_bytes, {settings.max_open_bytes}"
            )
        return None

    def _release(self, job: _OpenBlock) -> None:
        del self._jobs[job.block.id]
        self._bytes -= job.block.held_bytes
        if not job.task.cancelled():
            job.task.exception()  # it is logged; its callers may all have left
