"""A client does not distil through a daemon of an earlier release."""

import asyncio

import grpc
import pytest

from keymend import AsyncClient, Client, KeymendError, sites
from keymend.common.link.link import PROTOCOL_VERSION
from keymend.common.service import tls
from keymend.lab.local_pair import free_ports
from keymend.v1 import node_pb2 as api
from keymend.v1 import node_pb2_grpc
from tests.processes.daemons import new_keys

pytestmark = pytest.mark.processes

BITS = new_keys(1000)[0].unpack()


class Daemon(node_pb2_grpc.NodeServiceServicer):
    """Its status lacks the protocol's version, as that of 0.2.0 does, until a test sets it."""

    def __init__(self, config):
        self.config, self.version, self.asked, self.blocks = config, 0, 0, 0

    async def GetStatus(self, request, context):
        self.asked += 1
        return api.GetStatusResponse(role="alice", version="0.2.0", protocol_version=self.version)

    async def Distil(self, request, context):
        self.blocks += 1
        await context.abort(grpc.StatusCode.RESOURCE_EXHAUSTED, "busy: this is a mock")

    async def DistilMany(self, requests, context):
        await context.send_initial_metadata((tls.STREAM_ACCEPTED,))
        async for request in requests:
            await self.Distil(request, context)


@pytest.fixture
async def daemon(tmp_path):
    sites.create_sites(tmp_path, ports := sites.Ports(*free_ports(5)))
    files = (tmp_path / "alice" / name for name in ("ca.pem", "daemon.pem", "daemon.key"))
    server, mock = grpc.aio.server(), Daemon(tmp_path / "alice/keymend.toml")
    server.add_secure_port(f"127.0.0.1:{ports.alice_node}", tls.Credentials.load(*files, None).for_server())
    node_pb2_grpc.add_NodeServiceServicer_to_server(mock, server)
    await server.start()
    yield mock
    await server.stop(None)


@pytest.mark.parametrize("stream", [False, True])
@pytest.mark.parametrize("blocking", [False, True])
async def test_no_block_is_sent_until_the_daemon_is_upgraded_and_it_is_then_asked_once(
    daemon, blocking, stream
):
    async def reason():
        with pytest.raises(KeymendError) as error:
            if blocking and stream:
                await asyncio.to_thread(list, client.distil_many([("b", BITS)], 900))
            elif blocking:
                await asyncio.to_thread(client.distil, "b", BITS, 900)
            elif stream:
                await anext(asynchronous.distil_many([("b", BITS)], 900))
            else:
                await asynchronous.distil("b", BITS, 900)
        return error.value.reason

    with Client(daemon.config) as client:
        async with AsyncClient(daemon.config) as asynchronous:
            assert (await reason(), daemon.blocks) == ("daemon_outdated", 0)
            daemon.version, daemon.asked = PROTOCOL_VERSION, 0
            assert await asyncio.gather(reason(), reason(), reason()) == ["busy"] * 3
            assert (daemon.asked, daemon.blocks) == (1, 3)
