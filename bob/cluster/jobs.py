"""What a cluster's worker is sent, and how it answers.

A job repeats every run of its decoder so far. A worker that still holds the decoder does only the last run.
Any other replays them all, to the same result. So losing a worker changes nothing that Bob says to Alice.
"""

import pickle
from collections import OrderedDict
from threading import Lock
from typing import Any, NamedTuple

from keymend.bob.decoding import Brief, Decoding

FORMAT = 5  # Raise this whenever a job or an answer changes, or any class that they hold.

_HELD_BYTES, _MOST_HELD = 256 << 20, 256


class Job(NamedTuple):
    """Asks for the last of some runs of one frame's decoder."""

    decoding_id: bytes
    brief: Brief
    runs: tuple[Any, ...] = ()  # Each item holds the checks of one run.


class OtherRelease(Exception):
    """Says that a worker cannot do a job as Bob would."""

    def __str__(self) -> str:
        return "a worker runs another release than Bob's; install the same one on both"


class Solver:
    """Does jobs. It holds the decoders that stalled last, since their next jobs are likely to come here."""

    def __init__(self, kernel: str = "auto", held_bytes: int = _HELD_BYTES) -> None:
        self._kernel, self._most_bytes = kernel, held_bytes
        self._stalled: OrderedDict[bytes, tuple[Decoding, int]] = (
            OrderedDict()
        )  # With how many runs each had.
        self._lock = Lock()

    def solve(self, job: Job, code: Any = None) -> Any:
        """Returns the job's last run. A caller who has the job's code can spare building it again."""
        with self._lock:
            decoding, done = self._stalled.pop(job.decoding_id, (None, 0))
        if decoding is None or done >= len(job.runs):
            built: Any = code or job.brief.build_code()
            if built is None:
                raise OtherRelease
            decoding, done = job.brief.start(built, self._kernel), 0
        *_, last = map(decoding.run, job.runs[done:])
        if not last.converged:
            with self._lock:
                self._stalled[job.decoding_id] = decoding, len(job.runs)
                while len(self._stalled) > _MOST_HELD or self._held_bytes() > self._most_bytes:
                    self._stalled.popitem(last=False)
        return last

    def _held_bytes(self) -> int:
        return sum(decoding.held_bytes for decoding, _ in self._stalled.values())


_SOLVER = Solver()


def work_on(job_format: int, payload: bytes, solver: Solver = _SOLVER) -> object:
    """Does a job in a worker. The job comes as bytes, so that the scheduler passes it on unread."""
    if job_format != FORMAT:
        raise OtherRelease
    return solver.solve(pickle.loads(payload))
