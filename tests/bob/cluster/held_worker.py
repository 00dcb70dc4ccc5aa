"""`held_worker.py DIR COMMAND...`: a real worker that files each job, and waits while DIR/hold exists."""

import os
import sys
import time
from pathlib import Path

from keymend.bob.cluster import jobs
from keymend.cli.main import main

folder, real = Path(sys.argv.pop(1)), jobs.work_on


def work_on(job_format, payload):
    (folder / f"{os.getpid()}-{time.time_ns()}.job").write_bytes(payload)
    while (folder / "hold").exists():
        time.sleep(0.02)
    return real(job_format, payload)


jobs.work_on = work_on
main()
