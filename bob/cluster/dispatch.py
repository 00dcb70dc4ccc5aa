"""Bob's side of a job: what may leave him, the check of each answer, and his own threads as a last resort."""

from __future__ import annotations

import math
import secrets
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from keymend.bob.cluster.jobs import Answer, AnyJob, Job, SoftJob, Solver
from keymend.bob.decoding import Brief, Decoding, SoftDecoding
from keymend.bob.workers import Workers
from keymend.common import _native
from keymend.common.bits import Indices, Shorts, Words, count_ones
from keymend.common.block.block import Block
from keymend.common.block.methods import METHODS
from keymend.common.cv.numbers import Symbols
from keymend.common.ldpc.code import LANES, Code, CodeShape
from keymend.common.ldpc.decoder import Run, SentRun
from keymend.common.ldpc.soft.code import Rows, SoftCode
from keymend.common.ldpc.soft.decoder import SoftChecks, SoftRun

_WAITING_THREADS = 512  # one for each frame that is at a worker, or in line for one
_HELD_BYTES = 128 << 20
_DECODING_ID_BYTES = 16
_BIAS_DEVIATIONS = 6
_WIDEST_LOG = 30  # of a group's rate over the mean


class Undone(Exception):
    """The cluster gave no answer."""


class Cluster(Protocol):
    def ask(self, job: AnyJob, near: str | None) -> tuple[object, str]:
        """Waits for the answer, and the worker that gave it. `near` gave the one before."""

    def count(self, *, accepted: bool) -> None:
        """For each answer."""


class ClusterWorkers(Workers):
    """Its threads only wait; whatever is decoded at Bob is decoded by those of `local`."""

    may_see_key = False

    def __init__(
        self, cluster: Cluster, local: Workers, share_labels: bool = False, share_soft: bool = False
    ) -> None:
        super().__init__(local.kernel, _WAITING_THREADS)
        self._cluster, self._local, self._share_labels = cluster, local, share_labels
        self._share_soft = share_soft
        self._solver = Solver(local.kernel, _HELD_BYTES)

    def reason_to_keep(self, block: Block) -> str | None:
        """Why the block must be decoded at Bob."""
        if isinstance(block.bits, Symbols) and not self._share_soft:
            return "workers could work this key out; if you trust them with it, set dask_share_soft"
        if not (block.classes and block.classes.planes and METHODS[block.options.method].weighs_bits):
            return None
        if not self._share_labels:
            return "labels could give the key away; if yours cannot, set dask_share_labels"
        sizes, ones = block.classes.tally(block.bits)
        share = sum(ones) / sum(sizes)
        for size, found in zip(sizes, ones, strict=True):
            if abs(found - share * size) > _BIAS_DEVIATIONS * math.sqrt(size) / 2:
                return "the labels go with the values of the bits"
        return None

    def start_decoding(self, shape: CodeShape, code: Code, brief: Brief) -> Decoding:
        if brief.planes is not None and brief.planes[0].any():
            raise ValueError("a worker must not get the values of Bob's bits")
        job = Job(secrets.token_bytes(_DECODING_ID_BYTES), shape, code.fingerprint, brief, ())
        return _RemoteDecoding(self, code, job)

    def start_soft_decoding(self, code: SoftCode, sizes: Shorts, syndrome: Words) -> SoftDecoding:
        job = SoftJob(secrets.token_bytes(_DECODING_ID_BYTES), code.shape, sizes, syndrome, ())
        return _RemoteSoftDecoding(self, code, job)

    def answer(
        self, job: AnyJob, code: object, near: str | None, fits: Callable[[object], bool]
    ) -> tuple[Any, str | None]:
        try:
            answer, worker = self._cluster.ask(job, near)
        except Undone:
            pass
        else:
            self._cluster.count(accepted=(accepted := fits(answer)))
            if accepted:
                return answer, worker
        return self._local.pool.submit(self._solver.solve, job, code).result(), None


class _RemoteDecoding:
    def __init__(self, workers: ClusterWorkers, code: Code, job: Job) -> None:
        self.rates = job.brief.rates
        self.held_bytes = 0
        self._workers, self._code, self._job = workers, code, job
        self._worker: str | None = None

    def run(self, row_ends: Indices, syndrome: Words) -> Run:
        self._job = replace(self._job, runs=(*self._job.runs, (row_ends, syndrome)))
        answer, self._worker = self._workers.answer(self._job, self._code, self._worker, self._fits)
        if self.rates and answer.logs is not None:
            self.rates = replace(self.rates, logs=answer.logs)
        return Run(*vars(answer.attempt).values())

    def _fits(self, answer: object) -> bool:
        return isinstance(answer, Answer) and _fits(answer, self._job, self._code)


class _RemoteSoftDecoding:
    def __init__(self, workers: ClusterWorkers, code: SoftCode, job: SoftJob) -> None:
        self.held_bytes = job.sizes.nbytes
        self._workers, self._code, self._job = workers, code, job
        self._worker: str | None = None

    def run(self, reveals: Sequence[tuple[Rows, Words]]) -> SoftRun:
        self._job = replace(self._job, runs=(*self._job.runs, (reveals,)))
        run, self._worker = self._workers.answer(self._job, self._code, self._worker, self._fits)
        assert isinstance(run, SoftRun)
        return run

    def _fits(self, run: object) -> bool:
        core, told = self._code.shape.core, SoftChecks(self._job.syndrome, tuple(self._job.runs[-1][0]))
        return (
            isinstance(run, SoftRun)
            and _is_array(run.pattern, np.uint64, core)
            and all(isinstance(each, float) for each in (run.doubt, run.agreement, run.expected))
            and 0 <= run.doubt <= 1
            and abs(run.agreement) <= LANES * core >= run.expected >= 0
            and run.unsatisfied_checks == told.unsatisfied(self._code, run.pattern)
        )


def _fits(answer: Answer, job: Job, code: Code) -> bool:
    """Whether it has the right form, and its pattern fails just as many checks as it says."""
    attempt, rates, (row_ends, syndrome) = answer.attempt, job.brief.rates, job.runs[-1]
    if not (isinstance(attempt, SentRun) and _is_array(attempt.pattern, np.uint64, code.columns)):
        return False
    if rates and not (answer.logs is not None and _are_logs(answer.logs, rates.logs.size)):
        return False
    if not (isinstance(attempt.checks_at_odds, int) and 0 <= attempt.checks_at_odds <= LANES * row_ends.size):
        return False
    running = _native.running_parities(attempt.pattern, job.brief.edges_with(code), row_ends)
    return attempt.failed_checks == count_ones(running ^ np.append(np.uint64(0), running[:-1]) ^ syndrome)


def _are_logs(logs: np.ndarray, size: int) -> bool:
    return _is_array(logs, np.float64, size) and bool(np.all(np.abs(logs) < _WIDEST_LOG))


def _is_array(value: object, dtype: type, size: int) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == dtype and value.shape == (size,)
