"""The daemons as plain gRPC clients see them: who gets in, what is served, and what is refused."""

import asyncio
import subprocess
import sys

import grpc
import pytest
import pytest_asyncio
from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_reflection.v1alpha import reflection_pb2, reflection_pb2_grpc

from keymend.certificates import Authority
from keymend.lab.local_pair import LocalPair
from keymend.v1 import node_pb2, node_pb2_grpc, peer_pb2_grpc
from tests.conftest import ROOT
from tests.conversation import keys
from tests.processes.daemons import (
    ALICE,
    BOB,
    new_id,
    submit,
)
from tests.processes.wiretap import channel_to, credentials

pytestmark = [pytest.mark.processes, pytest.mark.asyncio(loop_scope="module")]


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def pair():
    async with LocalPair() as running:
        yield running


def node_channel(pair):
    return channel_to(pair.ports.bob_node, BOB, credentials(pair.directory / "bob" / "node", "node"))


@pytest.mark.parametrize(
    "fault",
    [
        {"block_id": ""},
        {"block_id": "x" * 129},
        {"block_id": "two\nlines"},
        {"key": b""},
        {"key_bits": 0},
        {"key_bits": 15},
        {"key_bits": 1 << 60},
        {"method": "turbo"},
        {"qber_hint": 3},
        {"qber_hint": float("nan")},
        {"sample_bits": 9},
        {"max_reveals": 1 << 30},
    ],
    ids=str,
)
async def test_bad_requests_are_refused(pair, fault):
    async with node_channel(pair) as channel:
        with pytest.raises(grpc.RpcError) as raised:
            await node_pb2_grpc.NodeServiceStub(channel).Reconcile(
                node_pb2.ReconcileRequest(**{"block_id": "b", "key": b"\xff\xff", **fault})
            )
    assert raised.value.code() is grpc.StatusCode.INVALID_ARGUMENT


async def test_health_and_reflection(pair):
    async with node_channel(pair) as channel:
        for service in "", "keymend.v1.NodeService":
            request = health_pb2.HealthCheckRequest(service=service)
            assert (
                await health_pb2_grpc.HealthStub(channel).Check(request)
            ).status == health_pb2.HealthCheckResponse.SERVING
            assert (
                await health_pb2_grpc.HealthStub(channel).Watch(request).read()
            ).status == health_pb2.HealthCheckResponse.SERVING
        asked = [reflection_pb2.ServerReflectionRequest(list_services="")]
        asked.append(reflection_pb2.ServerReflectionRequest(file_containing_symbol="keymend.v1.NodeService"))
        listed, file = [
            each
            async for each in reflection_pb2_grpc.ServerReflectionStub(channel).ServerReflectionInfo(
                iter(asked)
            )
        ]
    assert "keymend.v1.NodeService" in [service.name for service in listed.list_services_response.service]
    assert b"ReconcileRequest" in file.file_descriptor_response.file_descriptor_proto[0]


async def test_reflection_v1(pair):
    service = "grpc.reflection.v1.ServerReflection"
    async with node_channel(pair) as channel:
        call = channel.stream_stream(f"/{service}/ServerReflectionInfo")()
        for symbol in service, "keymend.v1.NodeService":
            await call.write(
                reflection_pb2.ServerReflectionRequest(file_containing_symbol=symbol).SerializeToString()
            )
            reply = reflection_pb2.ServerReflectionResponse.FromString(await call.read())
            assert (
                symbol.rpartition(".")[0].encode() in reply.file_descriptor_response.file_descriptor_proto[0]
            )


RIGHTFUL = {"peer": "bob", "alice_node": "alice/node", "bob_node": "bob/node"}
HOLDERS = ["nobody", "foreigner", "alice", "bob", "alice/node", "bob/node"]


@pytest.mark.parametrize(("port", "holder"), [(p, h) for p in RIGHTFUL for h in HOLDERS if h != RIGHTFUL[p]])
async def test_only_the_right_role_gets_in(pair, port, holder):
    ca = (pair.directory / "alice" / "ca.pem").read_bytes()
    if holder == "foreigner":
        pems = [ca, *reversed(Authority(1).issue(RIGHTFUL[port].replace("/", "-") + ".keymend"))]
    else:
        pems = (
            [ca]
            if holder == "nobody"
            else credentials(pair.directory / holder, "node" if "/" in holder else "daemon")
        )
    async with channel_to(getattr(pair.ports, port), BOB if port == "bob_node" else ALICE, pems) as channel:
        if port == "peer":
            calls = [peer_pb2_grpc.PeerServiceStub(channel).Link().read()]
        else:
            calls = [
                node_pb2_grpc.NodeServiceStub(channel).GetStatus(node_pb2.GetStatusRequest()),
                health_pb2_grpc.HealthStub(channel).Check(health_pb2.HealthCheckRequest()),
            ]
        for call in calls:
            with pytest.raises(grpc.RpcError) as raised:
                await call
            by_tls = holder in ("nobody", "foreigner")
            assert raised.value.code() is (
                grpc.StatusCode.UNAVAILABLE if by_tls else grpc.StatusCode.PERMISSION_DENIED
            )
    assert (await pair.clients[ALICE].status()).linked


async def test_a_client_refuses_the_wrong_daemon(pair):
    async with channel_to(
        pair.ports.bob_node, ALICE, credentials(pair.directory / "bob" / "node", "node")
    ) as channel:
        with pytest.raises(grpc.RpcError) as raised:
            await node_pb2_grpc.NodeServiceStub(channel).GetStatus(node_pb2.GetStatusRequest())
    assert raised.value.code() is grpc.StatusCode.UNAVAILABLE


STUB_CLIENT = """
import sys, pathlib, grpc, node_pb2, node_pb2_grpc
folder, port, block_id, key = sys.argv[1:]
pems = [pathlib.Path(folder, name).read_bytes() for name in ("ca.pem", "node.key", "node.pem")]
credentials = grpc.ssl_channel_credentials(*pems)
channel = grpc.secure_channel(f"localhost:{port}", credentials, [("grpc.enable_http_proxy", 0)])
request = node_pb2.ReconcileRequest(block_id=block_id, key=bytes.fromhex(key))
reply = node_pb2_grpc.NodeServiceStub(channel).Reconcile(request)
assert not [name for name in sys.modules if name.startswith("keymend")]
print(reply.report.status, reply.key.hex())
"""


async def test_a_client_made_only_of_generated_stubs(pair, tmp_path):
    protoc = [
        sys.executable,
        "-m",
        "grpc_tools.protoc",
        f"-I{ROOT}/proto/keymend/v1",
        "--python_out=.",
        "--grpc_python_out=.",
    ]
    subprocess.run([*protoc, "node.proto"], cwd=tmp_path, check=True)
    block_id, (alice, bob) = new_id(), keys(4000, 0.02)
    alices = submit(pair, ALICE, block_id, alice)
    command = [
        sys.executable,
        "-c",
        STUB_CLIENT,
        pair.directory / "bob" / "node",
        str(pair.ports.bob_node),
        block_id,
        bob.data.hex(),
    ]
    printed = await asyncio.to_thread(subprocess.check_output, command, cwd=tmp_path, text=True)
    assert printed.split() == ["reconciled", alice.data.hex()] and (await alices).reconciled
