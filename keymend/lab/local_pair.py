"""Runs Alice's and Bob's daemons as real processes on loopback, with throw-away credentials."""

import asyncio
import os
import socket
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from contextlib import AsyncExitStack, suppress
from pathlib import Path
from typing import Any, Self

from keymend.client import AsyncClient, KeymendError, calls
from keymend.client.asynchronous import connection_of
from keymend.common.block.input import Wrapper
from keymend.common.errors import SetupError
from keymend.common.service.settings import ENVIRONMENT_PREFIX, load_settings
from keymend.common.wire.transcript import Role
from keymend.inputs.arguments import Wishes
from keymend.inputs.keys import data_of
from keymend.lab.relay import DelayRelay
from keymend.sites import Ports, config_path, create_sites

START_SECONDS = 60
# The daemons inherit only these settings from the environment. The caller's other keymend variables could
# point the pair at a real site's ports, credentials or state.
_INHERITED = ("kernel", "decoder_threads", "wegman_carter", "pool_level_bits", "leak_cap", "qber_limit")


def free_ports(count: int) -> list[int]:
    return [_reserved_port() for _ in range(count)]


def _reserved_port() -> int:
    """Returns a free port that the operating system will not hand out again for a minute.

    A connection to the port is opened and closed, and lingers on it for that long. Meanwhile a server may
    still ask for the port by its number, but a program that asks for any free port does not get it.
    """
    with socket.create_server(("127.0.0.1", 0)) as server, socket.create_connection(server.getsockname()):
        server.accept()[0].close()
        return int(server.getsockname()[1])


class LocalPair:
    """Runs both daemons, and holds a client for each, for the length of an `async with` block.

    If `rtt_ms` is given, even as zero, the peer link runs through `relay`. The `settings` apply to both
    daemons.
    """

    # -P keeps the current folder, which may be a checkout, off the import path.
    launcher: tuple[str, ...] = (sys.executable, "-P", "-m", "keymend")

    def __init__(self, rtt_ms: float | None = None, jitter_ms: float = 0, **settings: object) -> None:
        self.ports = Ports(*free_ports(5))
        self.relay = None if rtt_ms is None else DelayRelay(self.ports.peer, rtt_ms, jitter_ms)
        self.processes: dict[str, subprocess.Popen[bytes]] = {}
        self.clients: dict[Role, AsyncClient] = {}
        self.settings = {role: dict(settings) for role in Role}

    async def __aenter__(self) -> Self:
        async with AsyncExitStack() as stack:
            self.directory = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="keymend-")))
            create_sites(self.directory, self.ports)
            if self.relay:
                self.settings[Role.BOB]["peer_address"] = f"127.0.0.1:{await self.relay.start()}"
                stack.push_async_callback(self.relay.close)
            stack.push_async_callback(self._stop_all)
            self.start_all()
            for role in Role:
                client = AsyncClient(load_settings(self.config(role), {}))
                self.clients[role] = await stack.enter_async_context(client)
            await self.linked()
            self._stack = stack.pop_all()
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._stack.aclose()

    def config(self, role: Role) -> Path:
        return config_path(self.directory, role)

    def log(self, name: str) -> Path:
        return self.directory / f"{name}.log"

    def start_all(self) -> None:
        for role in Role:
            self.start(role)

    def start(self, role: Role) -> None:
        self.launch(role, [*self.launcher, role, "--config", str(self.config(role))], self.settings[role])

    def launch(self, name: str, command: list[str], settings: Mapping[str, object]) -> None:
        """Starts a process that logs to `log(name)`, and that stops when its standard input is closed."""
        with self.log(name).open("ab") as log:
            self.processes[name] = subprocess.Popen(
                [*command, "--stop-with-stdin"],
                stdin=subprocess.PIPE,
                stdout=log,
                stderr=log,
                env=_environment(settings),
            )

    def require_running(self) -> None:
        """Raises a SetupError, which quotes the end of the log, if one of the processes has stopped."""
        for name, process in self.processes.items():
            if process.poll() is not None:
                raise SetupError(f"the {name} daemon stopped: {self.log(name).read_text()[-1000:].strip()}")

    def cpu_seconds(self, name: str) -> float:
        """Returns the user and system CPU time that the named process has used so far."""
        fields = Path(f"/proc/{self.processes[name].pid}/stat").read_text().rpartition(")")[2].split()
        return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")

    async def linked(self) -> None:
        """Waits until both daemons report that the peer link is up, or raises an error after a minute."""
        for _ in range(20 * START_SECONDS):
            self.require_running()
            with suppress(KeymendError):
                if all([(await client.status()).linked for client in self.clients.values()]):
                    return
            await asyncio.sleep(0.05)
        raise KeymendError("peer_unreachable", f"the daemons did not link up within {START_SECONDS} s")

    async def submit(self, block_id: str, alice: Wrapper, bob: Wrapper, wishes: Wishes) -> list[Any]:
        """Submits a block at both sites, and returns Alice's result and Bob's."""
        made = (calls.submitting(wishes.block(block_id, data_of(each))) for each in (alice, bob))
        return await asyncio.gather(*(connection_of(it).make(next(made)) for it in self.clients.values()))

    async def _stop_all(self) -> None:
        # All inputs are closed before any process is waited for, so that neither daemon waits for the other.
        for process in self.processes.values():
            assert process.stdin is not None
            process.stdin.close()
        for process in self.processes.values():
            try:
                await asyncio.to_thread(process.wait, 15)
            except subprocess.TimeoutExpired:
                process.kill()
                process.wait()


def _environment(settings: Mapping[str, object]) -> dict[str, str]:
    """Returns the environment for a child process, with `settings` as keymend's variables."""
    inherited = {ENVIRONMENT_PREFIX + name.upper() for name in _INHERITED}
    kept = {
        name: text
        for name, text in os.environ.items()
        if not name.startswith(ENVIRONMENT_PREFIX) or name in inherited
    }
    return kept | {ENVIRONMENT_PREFIX + name.upper(): str(value) for name, value in settings.items()}
