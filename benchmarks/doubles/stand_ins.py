"""The processes of `benchmarks.cluster` that are not the real thing: `stand_ins.py PART... -- COMMAND...`.

Alice is made to repeat herself, so that a block always leads to the same jobs. A recording worker decodes
each and notes its CPU time. A stand-in then waits that long, and gives the recorded answer.
"""

from __future__ import annotations

import hashlib
import pickle
import sys
import time
from functools import partial
from pathlib import Path
from unittest import mock

from keymend.alice.session import AliceSession
from keymend.bob.cluster import jobs
from keymend.bob.cluster.jobs import Job
from keymend.bob.decoding import BitBrief
from keymend.cli.main import main
from keymend.common.ldpc.code import shared_code
from keymend.common.ldpc.decoder import Run
from keymend.common.session.forecast import Forecast


def repeating_alice() -> None:
    mock.patch("keymend.alice.daemon.AliceSession", partial(AliceSession, seed=1)).start()
    mock.patch(
        "keymend.alice.methods.base.forecast_for", lambda each: Forecast(each.agreement.options.qber_hint)
    ).start()


def _record_of(folder: str, job: Job, runs: int) -> Path:
    assert isinstance(job.brief, BitBrief)
    digest = hashlib.sha256(repr((job.brief.shape, job.brief.qber)).encode())
    for _, syndrome in job.runs[:runs]:
        digest.update(syndrome.tobytes())
    return Path(folder, digest.hexdigest())


def recording_worker(folder: str) -> None:
    real = jobs.work_on

    def work_on(job_format: int, payload: bytes) -> object:
        job = pickle.loads(payload)
        shared_code(job.brief.shape)
        started = time.thread_time()
        answer = real(job_format, payload)
        _record_of(folder, job, len(job.runs)).write_bytes(
            pickle.dumps((time.thread_time() - started, answer))
        )
        return answer

    mock.patch.object(jobs, "work_on", work_on).start()


def waiting_worker(folder: str, pace: str) -> None:
    runs_done: dict[bytes, int] = {}

    def work_on(_: int, payload: bytes) -> Run:
        job = pickle.loads(payload)
        # Like a real worker, it pays again for the runs that were done elsewhere.
        for runs in range(runs_done.get(job.decoding_id, 0) + 1, len(job.runs) + 1):
            seconds, answer = pickle.loads(_record_of(folder, job, runs).read_bytes())
            time.sleep(float(pace) * seconds)
        runs_done[job.decoding_id] = len(job.runs)
        assert isinstance(answer, Run)
        return answer

    mock.patch.object(jobs, "work_on", work_on).start()


if __name__ == "__main__":
    split = sys.argv.index("--")
    part, *arguments = sys.argv[1:split]
    globals()[part](*arguments)
    del sys.argv[1 : split + 1]
    main()
