"""What a worker is sent, and how it answers.

A job repeats every run of its decoder so far. A worker that still holds the decoder does only the last;
anyone else replays them all, to the same result. So losing a worker changes nothing that Bob says to Alice.
"""

from __future__ import annotations

import pickle
from collections import OrderedDict
from dataclasses import dataclass
from threading import Lock

from keymend.bob.decoding import Brief, LocalDecoding
from keymend.common.bits import Floats, Indices, Words
from keymend.common.ldpc.code import Code, CodeShape, shared_code
from keymend.common.ldpc.decoder import Attempt

FORMAT = 1  # of a job and its answer, with all that they hold
_HELD_BYTES, _MOST_HELD = 256 << 20, 256


@dataclass(frozen=True)
class Job:
    decoding_id: bytes
    shape: CodeShape
    fingerprint: bytes
    brief: Brief
    runs: tuple[tuple[Indices, Words], ...]  # row ends, and the difference of the two syndromes


@dataclass(frozen=True)
class Answer:
    attempt: Attempt
    logs: Floats | None  # of the groups' rates


class OtherRelease(Exception):
    def __str__(self) -> str:
        return "a worker runs another release than Bob's; install the same one on both"


class Solver:
    """Holds the decoders that stalled last, since their next jobs are likely to come here."""

    def __init__(self, kernel: str = "auto", held_bytes: int = _HELD_BYTES) -> None:
        self._kernel, self._most_bytes = kernel, held_bytes
        self._stalled: OrderedDict[bytes, tuple[LocalDecoding, int]] = OrderedDict()
        self._lock = Lock()

    def solve(self, job: Job, code: Code) -> Answer:
        with self._lock:
            decoding, done = self._stalled.pop(job.decoding_id, (None, 0))
        if decoding is None or done >= len(job.runs):
            decoding, done = LocalDecoding(code, job.brief, self._kernel), 0
        *_, last = (decoding.run(*checks) for checks in job.runs[done:])
        answer = Answer(Attempt(*vars(last).values()), decoding.rates.logs if decoding.rates else None)
        if not last.converged:
            self._hold(job, decoding)
        return answer

    def _hold(self, job: Job, decoding: LocalDecoding) -> None:
        with self._lock:
            self._stalled[job.decoding_id] = decoding, len(job.runs)
            while len(self._stalled) > _MOST_HELD or self._held_bytes() > self._most_bytes:
                self._stalled.popitem(last=False)

    def _held_bytes(self) -> int:
        return sum(decoding.held_bytes for decoding, _ in self._stalled.values())


_solver = Solver()


def work_on(job_format: int, payload: bytes) -> Answer:
    """In a worker. The job comes as bytes, so that the scheduler passes it on unread."""
    if job_format != FORMAT:
        raise OtherRelease
    job: Job = pickle.loads(payload)
    code = shared_code(job.shape)
    if code.fingerprint != job.fingerprint:
        raise OtherRelease
    return _solver.solve(job, code)
