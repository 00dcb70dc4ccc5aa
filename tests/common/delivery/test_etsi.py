"""The ETSI 014 port, as real clients use it, and as it must not be usable."""

import asyncio
import json
import shutil
import ssl
import uuid
from base64 import b64decode, b64encode
from contextlib import suppress

import aiohttp
import grpc
import psutil
import pytest
from etsi_qkd_014_client import QKD014Client
from qkdsec.client import ETSI014Client

from benchmarks.doubles.applications import Application, context_of, keys_in, serving
from keymend.certificates import Authority
from keymend.common.delivery.https import MAX_CONNECTIONS
from keymend.lab.local_pair import LocalPair
from keymend.v1 import node_pb2, node_pb2_grpc
from tests.processes.daemons import (
    ALICE,
    BOB,
    keymend,
    metrics,
    new_id,
    new_keys,
    on_disk,
    restart,
    submit_both,
    until,
)
from tests.processes.delivering import DELIVER, deliver, refused, served, stored_bytes
from tests.processes.inspection import inspected
from tests.processes.wiretap import channel_to, credentials

pytestmark = pytest.mark.processes

NOT_FOUND = "400 one or more keys specified are not found on KME$"


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")


def files_of(application):
    return [str(application.folder / name) for name in ("app.pem", "app.key", "ca.pem")]


def with_etsi_qkd_014_client(master, slave):
    first, second = (QKD014Client(each.address, *files_of(each)) for each in (master, slave))
    code, status = first.get_status(slave.name)
    assert (code, status.master_sae_id, status.key_size) == (200, master.name, 256)
    for options in {}, {"number": 3, "size": 1024}:
        keys = {each.key_id: each.key for each in first.get_key(slave.name, **options)[1].keys}
        again = second.get_key_with_key_IDs(master.name, [*keys])[1].keys
        assert {each.key_id: each.key for each in again} == keys
        assert [8 * len(b64decode(each)) for each in keys.values()] == ([1024] * 3 if options else [256])
    code, error = first.get_key(slave.name, number=1000, size=8000)
    assert code == 503 and "the store has" in error.message


def with_qkdsec(master, slave):
    first, second = (
        ETSI014Client(
            f"https://{each.address}", client_cert=tuple(files_of(each)[:2]), verify=files_of(each)[2]
        )
        for each in (master, slave)
    )
    with first, second:
        assert first.status(slave.name).stored_key_count > 10
        for number in 1, 4:
            keys = first.get_enc_keys(slave.name, number=number, size=256)
            assert second.get_dec_keys(master.name, key_ids=[each.key_id for each in keys]) == keys
            assert len({each.key for each in keys}) == number


async def test_both_pypi_clients_get_equal_keys_either_way_round():
    async with served(wegman_carter=True) as (pair, alice, bob):
        await deliver(pair)
        for client in with_etsi_qkd_014_client, with_qkdsec:
            for master, slave in (alice, bob), (bob, alice):
                await asyncio.to_thread(client, master, slave)


async def test_the_other_clients_habits():
    async with served() as (pair, alice, bob):
        size = await deliver(pair)
        status = await alice.call("POST", "bob%2Dapp/status")
        assert status["stored_key_count"] == size // 32 < status["max_key_count"]
        assert (status["source_KME_ID"], status["target_KME_ID"]) == ("alice-kme", "bob-kme")
        assert status["max_key_size"] == 1 << 28 and status["max_SAE_ID_count"] == 0
        askings = (
            ("GET", {"params": {"number": 1, "size": 256}}),
            ("POST", {"params": {"number": 1, "size": 256}}),
            ("POST", {"skip_auto_headers": ["Content-Type"]}),
            ("POST", {"data": '{"size": 256, "number": null}', "chunked": True, "expect100": True}),
            ("POST", {"json": {"extension_optional": [{"age": 3}], "extension_mandatory": []}}),
        )
        fetchings = (
            lambda each: bob.call("GET", "alice-app/dec_keys", params={"key_ID": each.upper()}),
            lambda each: bob.call("POST", "alice-app/dec_keys", params={"key_ID": each}),
            lambda each: bob.call("POST", "alice-app/dec_keys", json={"key_IDs": [{"key_ID": each, "x": 1}]}),
        )
        given = {}
        for number, (method, options) in enumerate(askings):
            ((key_id, key),) = keys_in(await alice.call(method, "bob-app/enc_keys", **options)).items()
            assert uuid.UUID(key_id).version == 4 and len(key) == 32
            await refused(alice.fetch(bob, key_id), NOT_FOUND)
            await refused(bob.fetch(alice, key_id, str(uuid.uuid4())), NOT_FOUND)
            await refused(bob.fetch(alice, key_id, key_id), NOT_FOUND)
            assert keys_in(await fetchings[number % 3](key_id)) == {key_id: key}
            await refused(bob.fetch(alice, key_id), NOT_FOUND)
            given[key_id] = key
        # A failed call is retried; and the rest is taken as one key.
        await refused(bob.ask(alice, size=8 * size), "503 .* the store has")
        whole = await bob.ask(alice, size=8 * (size - 5 * 32))
        assert await alice.fetch(bob, *whole) == whole and await stored_bytes(pair) == [0, 0]

        found = metrics(pair.ports.bob_metrics)
        assert found["keymend_delivered_key_bits_total"] == 8 * size
        assert (found["keymend_delivered_keys_total"], found["keymend_stored_key_bits"]) == (6, 0)
        assert found['keymend_etsi_requests_total{code="503"}'] == 1
        written = on_disk(pair.directory)
        for key in (given | whole).values():
            assert not any(
                form in written for form in (key[:15], b64encode(key[:15]), key[:15].hex().encode())
            )


BAD_REQUESTS = [
    *(
        ("bob-app/enc_keys", {"json": {"size": size}}, "size must")
        for size in (0, -8, "abc", 8.5, True, 2**40)
    ),
    *(
        ("bob-app/enc_keys", {"params": {"number": each}}, "number must")
        for each in ("0", "", "1025", "\u0663")
    ),
    ("bob-app/enc_keys", {"json": {"size": 100}}, "size shall be a multiple of 8$"),
    ("bob-app/enc_keys", {"json": {"size": 1 << 28, "number": 2}}, "ask for at most"),
    (
        "bob-app/enc_keys",
        {"json": {"extension_mandatory": [{"route": "direct"}]}},
        "not all extension_mandatory parameters are supported$",
    ),
    ("bob-app/enc_keys", {"json": {"additional_slave_SAE_IDs": ["other"]}}, "a key is for one slave"),
    ("bob-app/enc_keys?size=8&size=16", {}, "a parameter is given twice"),
    *(("bob-app/enc_keys", {"data": body}, "the body must") for body in ("{", "[]", b"\xff", "[" * 99_999)),
    ("bob-app/enc_keys", {"data": " " * 300_000}, "a body has at most"),
    *(
        (f"{name}/{call}", {}, "the path must")
        for name in ("alice-app", "%20")
        for call in ("status", "enc_keys")
    ),
    *((f"stranger/{call}", {}, "the slave SAE is not") for call in ("status", "enc_keys")),
    *((path, {}, "expected GET or POST") for path in ("/enc_keys", "bob-app/other", "")),
    *(("bob-app/dec_keys", {"json": {"key_IDs": ids}}, "key_IDs must") for ids in ([], "a", [{}] * 1025)),
    *(("bob-app/dec_keys", {"json": body}, "give a key_ID") for body in ({}, {"key_IDs": [{"key_ID": 1}]})),
]


async def connection_to(application, context):
    host, port = application.address.split(":")
    return await asyncio.open_connection(host, int(port), ssl=context)


async def test_bad_requests_and_idle_connections_cost_no_key_and_lock_no_one_out():
    async with served() as (pair, alice, bob):
        size = await deliver(pair)
        for path, options, message in BAD_REQUESTS:
            await refused(alice.call("POST", path, **options), f"400 {message}")
        await refused(alice.call("DELETE", "bob-app/enc_keys"), "400 expected GET")
        for request in (
            b"HEAD /api/v1/keys/bob-app/enc_keys HTTP/1.1\r\nHost: a",
            b"GET /" + b"a" * 9000,
            b"\0",
        ):
            reader, writer = await connection_to(alice, alice.context)
            writer.write(request + b"\r\n\r\n")
            assert b" 400 " in await reader.readline()
            writer.close()
        assert await stored_bytes(pair) == [size, size]

        crowd = [await connection_to(alice, each) for each in (None, alice.context) for _ in range(300)]
        async with Application(pair, ALICE) as latecomer:
            keys = await latecomer.ask(bob)
        assert await bob.fetch(alice, *keys) == keys
        assert len(inspected(pair.processes[ALICE]).net_connections()) < 2 * MAX_CONNECTIONS + 10
        for _, writer in crowd:
            writer.close()


async def opens(application, context):
    with suppress(aiohttp.ClientError, ssl.SSLError):
        async with aiohttp.ClientSession() as session:
            url = f"https://{application.address}/api/v1/keys/bob-app/status"
            async with session.get(url, ssl=context) as response:
                return response.status, await response.json()
    return None, None


async def test_each_certificate_opens_one_port_and_gets_only_its_own_keys(tmp_path):
    own = Authority(1)
    for name in "router", "stranger":
        (tmp_path / "ca.pem").write_bytes(own.pem)
        for suffix, pem in zip((".pem", ".key"), own.issue(name), strict=True):
            (tmp_path / f"{name}{suffix}").write_bytes(pem)
    async with served() as (pair, alice, _):
        sites = pair.directory
        roles = (sites / "alice/node", "node"), (sites / "alice", "daemon"), (sites / "bob", "daemon")
        for folder, stem in *roles, (sites / "bob/app", "app"), (tmp_path, "router"):
            assert await opens(alice, context_of(alice.folder, folder, stem)) == (None, None)
        assert await opens(alice, ssl.create_default_context(cafile=alice.folder / "ca.pem")) == (None, None)
        pems = credentials(sites / "alice")[:1] + credentials(alice.folder, "app")[1:]
        async with channel_to(pair.ports.alice_node, ALICE, pems) as channel:
            with pytest.raises(grpc.aio.AioRpcError):
                await node_pb2_grpc.NodeServiceStub(channel).GetStatus(node_pb2.GetStatusRequest())

        printed = keymend("init", sites, "--renew", "--bob-app", "vpn").stdout
        pair.settings[BOB]["etsi_applications"] = ",".join(json.loads(printed.rpartition("=")[2]))
        (tmp_path / "ca.pem").write_bytes(own.pem + (sites / "alice/ca.pem").read_bytes())
        pair.settings[ALICE] |= {"etsi_ca": tmp_path / "ca.pem", "etsi_applications": "alice-app, router"}
        for role, client in pair.clients.items():
            pair.clients[role] = type(client)(pair.config(role))
        await restart(pair, ALICE, BOB)
        shutil.copytree(alice.folder, sites / "alice/app-router")
        for suffix in ".pem", ".key":
            shutil.copy(tmp_path / f"router{suffix}", sites / f"alice/app-router/app{suffix}")
        async with (
            Application(pair, ALICE) as alice,
            Application(pair, ALICE, "router") as router,
            Application(pair, BOB) as bob,
            Application(pair, BOB, "vpn") as vpn,
        ):
            for folder, stem in *roles, (tmp_path, "stranger"):
                code, body = await opens(alice, context_of(alice.folder, folder, stem))
                assert code == 401 and "etsi_applications" in body["message"]
            await deliver(pair)
            keys, bobs = await router.ask(vpn, 2), await router.ask(bob)
            await refused(bob.fetch(router, *keys), "401")
            await refused(bob.fetch(router, *bobs, *keys), "401")
            await refused(vpn.fetch(alice, *keys), NOT_FOUND)
            assert (await vpn.fetch(router, *keys), await bob.fetch(router, *bobs)) == (keys, bobs)


async def test_unclaimed_keys_expire():
    async with served(unclaimed_seconds=0.5) as (pair, alice, bob):
        await deliver(pair)
        keys = await alice.ask(bob, 3)

        async def expired():
            return metrics(pair.ports.bob_metrics)["keymend_dropped_key_bits_total"] == 3 * 256

        await until(expired)
        await refused(bob.fetch(alice, *keys), NOT_FOUND)


async def test_a_site_without_the_setting_opens_no_port_and_is_named():
    del (pair := serving(LocalPair())).settings[BOB]["etsi_listen"]
    async with pair, Application(pair, ALICE) as alice:
        for ending in await submit_both(pair, new_id(), new_keys(), **DELIVER):
            assert str(ending) == "invalid_request: the bob daemon needs etsi_listen to deliver"
        for call in "status", "enc_keys":
            await refused(alice.call("GET", f"bob-app/{call}"), "503 set etsi_listen at Bob's site")
        sockets = inspected(pair.processes[BOB]).net_connections()
        listening = {each.laddr.port for each in sockets if each.status == psutil.CONN_LISTEN}
        assert listening == {pair.ports.bob_node, pair.ports.bob_metrics}


def test_an_earlier_site_is_told_how_to_get_its_folders(tmp_path, monkeypatch):
    assert keymend("init", tmp_path, "--base-port", LocalPair().ports.peer).returncode == 0
    for folder in "etsi", "app":
        shutil.rmtree(tmp_path / "bob" / folder)
    kept = (tmp_path / "alice/app/app.key").read_bytes()
    ports = LocalPair().ports
    for name, port in ("ETSI", ports.peer), ("NODE", ports.bob_node), ("METRICS", ports.bob_metrics):
        monkeypatch.setenv(f"KEYMEND_{name}_LISTEN", f"127.0.0.1:{port}")
    assert "etsi and app" in keymend("bob", "--config", tmp_path / "bob/keymend.toml").stderr
    assert keymend("init", tmp_path, "--if-missing").returncode == 0
    assert (tmp_path / "bob/app/app.key").stat().st_mode & 0o77 == 0
    assert (tmp_path / "alice/app/app.key").read_bytes() == kept
    assert "cannot name an application" in keymend("init", tmp_path, "--renew", "--bob-app", "../up").stderr
