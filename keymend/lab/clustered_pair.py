"""Runs a local pair whose Bob decodes on a Dask scheduler and workers, all real processes on loopback."""

import asyncio
from typing import Any

from keymend.common.errors import SetupError
from keymend.common.wire.transcript import Role
from keymend.lab.local_pair import START_SECONDS, LocalPair, free_ports

SCHEDULER = "scheduler"
# So many blocks should be in flight for each worker. Results come back in order, so one slow block holds up
# those behind it, and with fewer blocks the workers would idle.
IN_FLIGHT_A_WORKER = 8


class ClusteredPair(LocalPair):
    """Runs both daemons, a Dask scheduler and `workers` workers. Each worker has one thread."""

    worker_launcher = LocalPair.launcher

    def __init__(self, workers: int, *delay: Any, **settings: Any) -> None:
        super().__init__(*delay, **settings)
        self.workers = [f"worker-{number}" for number in range(workers)]
        (port,) = free_ports(1)
        self.scheduler_address = f"127.0.0.1:{port}"
        self.settings[Role.BOB]["dask_scheduler"] = self.scheduler_address

    def start_all(self) -> None:
        super().start_all()
        for name in SCHEDULER, *self.workers:
            self.start_member(name)

    def start_member(self, name: str) -> None:
        """Starts the scheduler, or the worker with this name."""
        if name == SCHEDULER:
            command = [*self.launcher, "cluster", "scheduler", "--listen"]
        else:
            command = [*self.worker_launcher, "cluster", "worker", "--threads", "1", "--scheduler"]
        folder = self.config(Role.BOB).parent / "cluster"
        self.launch(name, [*command, self.scheduler_address, "--credentials", str(folder)], {})

    async def linked(self) -> None:
        """Waits until the daemons are linked and every worker has joined the cluster."""
        await super().linked()
        for _ in range(10 * (START_SECONDS + 5 * len(self.workers))):
            status = await self.clients[Role.BOB].status()
            if status.dask_workers == len(self.workers):
                return
            self.require_running()
            await asyncio.sleep(0.1)
        raise SetupError(f"only {status.dask_workers} of {len(self.workers)} workers joined the cluster")
