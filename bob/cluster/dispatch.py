"""Hands decoding to a cluster as jobs, each of which is one run of one frame's decoder.

It decides what may leave Bob, checks each answer, and falls back on his own threads as a last resort.
"""

import math
from contextlib import suppress
from typing import Any, Protocol

from keymend.bob.cluster.jobs import Job, Solver
from keymend.bob.decoding import Brief, Decoding
from keymend.bob.workers import Workers
from keymend.common.bits import Random, system_random
from keymend.common.block.block import Block

_WAITING_THREADS = 512  # Each frame that is at a worker, or in line for one, needs a thread to wait for it.
_HELD_BYTES = 128 << 20
_DECODING_ID_BYTES = 16
# Labels give away too much if a class's count of ones is off the block's by so many standard deviations.
_BIAS_DEVIATIONS = 6


class Undone(Exception):
    """Says that the cluster gave no answer to a job."""


class Cluster(Protocol):
    """Describes what `ClusterWorkers` needs of a connection to a cluster."""

    def ask(self, job: Job, near: str | None) -> tuple[object, str]:
        """Waits for a job's answer, and returns it with the address of the worker that gave it.

        `near` is the worker that answered the frame's previous job, if any did.
        """

    def count(self, *, accepted: bool) -> None:
        """Records whether an answer passed Bob's check. It is called once for each answer."""


class ClusterWorkers(Workers):
    """Decodes on a cluster.

    Its own threads only wait for answers. Whatever must be decoded at Bob is decoded by the threads of
    `local`.
    """

    on_a_cluster = True

    def __init__(
        self,
        cluster: Cluster,
        local: Workers,
        share_labels: bool = False,
        share_soft: bool = False,
        random: Random = system_random,
    ) -> None:
        super().__init__(local.kernel, _WAITING_THREADS)
        self._cluster, self._local, self._share_labels = cluster, local, share_labels
        self._share_soft, self._random = share_soft, random
        self._solver = Solver(local.kernel, _HELD_BYTES)

    def reason_to_keep(self, block: Block) -> str | None:
        """Returns why the block must be decoded at Bob, or None if it may go to the cluster."""
        if block.data.decoder_sees_key and not self._share_soft:
            return "workers could work this key out; if you trust them with it, set dask_share_soft"
        if not (block.classes and block.class_bits and block.method.weighs_bits):
            return None
        if not self._share_labels:
            return "labels could give the key away; if yours cannot, set dask_share_labels"
        sizes, ones = block.classes.tally(block.data.bits)
        share = sum(ones) / sum(sizes)
        for size, found in zip(sizes, ones, strict=True):
            if abs(found - share * size) > _BIAS_DEVIATIONS * math.sqrt(size) / 2:
                return "the labels go with the values of the bits"
        return None

    def start(self, brief: Brief, code: Any) -> Decoding:
        if brief.has_key_bits:
            raise ValueError("a worker must not get the values of Bob's bits")
        return _RemoteDecoding(self, code, Job(self._random(_DECODING_ID_BYTES), brief))

    def answer(self, job: Job, code: Any, near: str | None) -> tuple[object, str | None]:
        """Returns a job's run, and the worker that did it. Bob does it himself if no worker does it right."""
        with suppress(Undone):
            run, worker = self._cluster.ask(job, near)
            self._cluster.count(accepted=(accepted := job.brief.accepts(run, code, job.runs[-1])))
            if accepted:
                return run, worker
        return self._local.pool.submit(self._solver.solve, job, code).result(), None


class _RemoteDecoding:
    """Stands for a decoder at a worker. Each run is a job, which goes to the last worker if it can."""

    def __init__(self, workers: ClusterWorkers, code: object, job: Job) -> None:
        self.held_bytes = job.brief.held_bytes
        self._workers, self._code, self._job = workers, code, job
        self._worker: str | None = None

    def run(self, checks: object) -> object:
        self._job = self._job._replace(runs=(*self._job.runs, checks))
        run, self._worker = self._workers.answer(self._job, self._code, self._worker)
        return run
