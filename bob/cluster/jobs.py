"""What a worker is sent, and how it answers.

A job repeats every run of its decoder so far. A worker that still holds the decoder does only the last;
anyone else replays them all, to the same result. So losing a worker changes nothing that Bob says to Alice.
"""

from __future__ import annotations

import pickle
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, field
from threading import Lock
from typing import Any

from keymend.bob.decoding import Brief, LocalDecoding, SoftDecoding
from keymend.common.bits import Floats, Indices, Shorts, Words
from keymend.common.ldpc.code import Code, CodeShape, shared_code
from keymend.common.ldpc.decoder import Run, SentRun
from keymend.common.ldpc.soft import code as soft_code
from keymend.common.ldpc.soft.decoder import SoftDecoder, SoftRun

# Raise this whenever a job or an answer changes, or any class that they hold.
FORMAT = 3
_HELD_BYTES, _MOST_HELD = 256 << 20, 256


@dataclass(frozen=True)
class Job:
    decoding_id: bytes
    shape: CodeShape
    fingerprint: bytes
    brief: Brief
    runs: tuple[tuple[Indices, Words], ...]  # row ends, and the difference of the two syndromes

    def build_code(self) -> Code:
        if (code := shared_code(self.shape)).fingerprint != self.fingerprint:
            raise OtherRelease
        return code

    def start(self, code: Code, kernel: str) -> LocalDecoding:
        return LocalDecoding(code, self.brief, kernel)

    def answer(self, decoding: LocalDecoding, run: Run) -> Answer:
        return Answer(SentRun(*vars(run).values()), decoding.rates.logs if decoding.rates else None)


@dataclass(frozen=True)
class SoftJob:
    decoding_id: bytes
    shape: soft_code.SoftShape
    sizes: Shorts = field(repr=False)  # of the LLRs, without their signs
    syndrome: Words  # the difference of the two
    runs: tuple[tuple[Sequence[tuple[soft_code.Rows, Words]]], ...]  # the reveals before each

    def build_code(self) -> soft_code.SoftCode:
        return soft_code.SoftCode(self.shape)

    def start(self, code: soft_code.SoftCode, kernel: str) -> SoftDecoding:
        return SoftDecoder(code, self.sizes, self.syndrome, kernel)

    def answer(self, decoding: SoftDecoding, run: SoftRun) -> SoftRun:
        return run


AnyJob = Job | SoftJob


@dataclass(frozen=True)
class Answer:
    attempt: SentRun
    logs: Floats | None  # of the groups' rates


class OtherRelease(Exception):
    def __str__(self) -> str:
        return "a worker runs another release than Bob's; install the same one on both"


class Solver:
    """Holds the decoders that stalled last, since their next jobs are likely to come here."""

    def __init__(self, kernel: str = "auto", held_bytes: int = _HELD_BYTES) -> None:
        self._kernel, self._most_bytes = kernel, held_bytes
        self._stalled: OrderedDict[bytes, tuple[Any, int]] = OrderedDict()
        self._lock = Lock()

    def solve(self, job: AnyJob, code: Any = None) -> Any:
        """`code` spares building it."""
        with self._lock:
            decoding, done = self._stalled.pop(job.decoding_id, (None, 0))
        if decoding is None or done >= len(job.runs):
            built: Any = code or job.build_code()
            decoding, done = job.start(built, self._kernel), 0
        *_, last = (decoding.run(*checks) for checks in job.runs[done:])
        answer = job.answer(decoding, last)
        if not last.converged:
            self._hold(job, decoding)
        return answer

    def _hold(self, job: AnyJob, decoding: SoftDecoding | LocalDecoding) -> None:
        with self._lock:
            self._stalled[job.decoding_id] = decoding, len(job.runs)
            while len(self._stalled) > _MOST_HELD or self._held_bytes() > self._most_bytes:
                self._stalled.popitem(last=False)

    def _held_bytes(self) -> int:
        return sum(decoding.held_bytes for decoding, _ in self._stalled.values())


_solver = Solver()


def work_on(job_format: int, payload: bytes) -> object:
    """In a worker. The job comes as bytes, so that the scheduler passes it on unread."""
    if job_format != FORMAT:
        raise OtherRelease
    return _solver.solve(pickle.loads(payload))
