"""Tells a dead link from a slow one, by the kernel's count of the bytes that cross it.

gRPC cannot tell them apart: it waits for the reply to a ping, which on a slow link queues behind our own
data. Nor does gRPC expose its sockets, so this module finds them by their ports.
"""

import asyncio
import socket
import struct
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

_LOOKS = 8  # The counts are read so many times within the silence that is allowed.
_TCP_INFO = struct.Struct("=120xQQ")  # This picks out Linux's tcpi_bytes_acked and tcpi_bytes_received.
# Sent data counts as progress only past so many bytes. That is more than pings and keep-alives come to, since
# the kernel of a frozen peer acknowledges those too.
_PROGRESS_BYTES = 1024


@dataclass(frozen=True)
class TcpConnection:
    """Identifies the link's TCP connection by its ports. Without `local_port`, any local port matches."""

    remote_port: int
    local_port: int | None = None

    async def watch(self, seconds: float) -> None:
        """Raises TimeoutError once nothing has come in, and no data has got through, for `seconds`.

        Where the kernel keeps no count, it never ends, and gRPC's own, slower check is the only one.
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
        """Returns the bytes that the peer has acknowledged and those received, over all matching sockets."""
        acknowledged = received = 0
        with suppress(OSError):
            for descriptor in Path("/proc/self/fd").iterdir():
                with suppress(OSError, struct.error):
                    out, back = self._byte_counts_of(int(descriptor.name))
                    acknowledged, received = acknowledged + out, received + back
        return acknowledged, received

    def _byte_counts_of(self, descriptor: int) -> tuple[int, int]:
        """Returns those two counts for one socket, or zeros if it is not this connection's."""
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
