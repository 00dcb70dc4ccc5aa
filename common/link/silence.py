"""Tells a dead link from a slow one, by the kernel's count of the bytes that cross it.

gRPC cannot: it waits for the reply to a ping, which on a slow link queues behind our own data.
Nor does it show its sockets, so they are found by their ports.
"""

import asyncio
import socket
import struct
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

_LOOKS = 8  # within the time allowed
_TCP_INFO = struct.Struct("=120xQQ")  # Linux's tcpi_bytes_acked and tcpi_bytes_received
# More than pings and pulses come to, which a frozen peer's kernel acknowledges too.
_PROGRESS_BYTES = 1024


@dataclass(frozen=True)
class TcpConnection:
    remote_port: int
    local_port: int | None = None

    async def watch(self, seconds: float) -> None:
        """Raises TimeoutError once nothing has come in, and no data got through, for so long.

        It never ends where the kernel keeps no count; gRPC's own, slower check is then the only one.
        """
        quiet_looks, (acknowledged, received) = 0, self._byte_counts()
        while quiet_looks < _LOOKS:
            await asyncio.sleep(seconds / _LOOKS)
            now_acknowledged, now_received = self._byte_counts()
            quiet_looks += 1
            if not 0 < now_received == received or now_acknowledged - acknowledged > _PROGRESS_BYTES:
                quiet_looks, acknowledged, received = 0, now_acknowledged, now_received
        raise TimeoutError

    def _byte_counts(self) -> tuple[int, int]:
        acknowledged = received = 0
        with suppress(OSError):
            for descriptor in Path("/proc/self/fd").iterdir():
                with suppress(OSError, struct.error):
                    out, back = self._byte_counts_of(int(descriptor.name))
                    acknowledged, received = acknowledged + out, received + back
        return acknowledged, received

    def _byte_counts_of(self, descriptor: int) -> tuple[int, int]:
        borrowed = socket.socket(fileno=descriptor)
        try:
            if (
                borrowed.family not in (socket.AF_INET, socket.AF_INET6)
                or borrowed.getpeername()[1] != self.remote_port
                or self.local_port not in (None, borrowed.getsockname()[1])
            ):
                return 0, 0
            return _TCP_INFO.unpack(borrowed.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, _TCP_INFO.size))
        finally:
            borrowed.detach()
