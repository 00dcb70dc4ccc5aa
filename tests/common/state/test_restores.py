"""A site whose state folder was restored, lost or copied, and certificates that go bad."""

import os
import shutil
from datetime import UTC, datetime, timedelta
from pathlib import Path
from unittest import mock

import pytest

from keymend import sites
from keymend.certificates import Authority
from keymend.common.errors import SetupError
from keymend.common.service.tls import Credentials
from keymend.common.wire.transcript import Role
from keymend.lab.local_pair import LocalPair, free_ports
from tests.processes.daemons import (
    ALICE,
    BOB,
    final_pools,
    key_of,
    keymend,
    kill,
    metrics,
    new_id,
    new_keys,
    pool_bits,
    reason_of,
    restart,
    submit_both,
    until,
)
from tests.processes.wiretap import TappedPair, lose_first, parse

pytestmark = pytest.mark.processes


async def distil(pair, blocks):
    for _ in range(blocks):
        alices, bobs = await submit_both(pair, new_id(), new_keys(), entropy_bits=27_000)
        assert key_of(alices) == key_of(bobs) is not None, reason_of(bobs)


async def while_stopped(pair, role, work):
    kill(pair, role)
    work(pair.directory / role / "state", pair.directory / "backup")
    pair.start(role)
    await pair.linked()


def put_back(state, backup):
    shutil.rmtree(state)
    if backup.exists():
        shutil.copytree(backup, state)


def pads_used(pair):
    dones = [
        parse(BOB, envelope.message).done.pad
        for transcript in pair.sessions.values()
        for sender, envelope in transcript
        if sender is BOB and envelope.mac
    ]
    names = {(pad.key_id, pad.index) for pad in dones}
    assert len(names) == len(dones), "a pad made two tags"
    return names


async def problems(pair):
    return [(await client.status()).restore_problem for client in pair.clients.values()]


@pytest.mark.parametrize("role", Role)
async def test_a_restored_site_is_named_and_the_link_goes_on_with_fresh_pads(role):
    async with TappedPair(wegman_carter=True) as pair:
        await distil(pair, 2)
        await while_stopped(pair, role, shutil.copytree)
        await distil(pair, 5)
        assert await problems(pair) == [None] * 2
        await while_stopped(pair, role, put_back)
        assert all(f"{role.title()}'s state folder was restored" in each for each in await problems(pair))
        for site in Role:
            assert metrics(getattr(pair.ports, f"{site}_metrics"))["keymend_site_restored"] == 1
            assert "site_restored" in pair.log(site).read_text()
        await distil(pair, 6)
        await restart(pair, ALICE, BOB)
        assert await problems(pair) == [None] * 2
        alices, bobs = final_pools(pair)
    assert alices == bobs and len(pads_used(pair)) == 13 and not pads_used(pair) & alices.keys()


async def test_a_pad_whose_tag_never_reached_alice_is_not_used_again():
    async with TappedPair(wegman_carter=True) as pair:
        await while_stopped(pair, BOB, shutil.copytree)
        lose_first(pair, "done")
        await submit_both(pair, new_id(), new_keys())
        await while_stopped(pair, BOB, put_back)
        await distil(pair, 1)
        assert len(pads_used(pair)) == 2


@pytest.mark.parametrize("role", Role)
async def test_a_site_that_lost_its_state_needs_only_fresh_key(role):
    async with TappedPair(wegman_carter=True) as pair:
        await distil(pair, 2)
        await while_stopped(pair, role, put_back)
        assert all(role.title() in each for each in await problems(pair)) and (await pool_bits(pair))[1] == 0
        fresh = new_keys(5120)[0].data
        for client in pair.clients.values():
            await client.add_authentication_key("fresh", fresh)
        await distil(pair, 3)


async def test_two_bobs_are_named_and_neither_is_served_until_one_stops():
    async with LocalPair(wegman_carter=True) as pair:
        await while_stopped(
            pair, BOB, lambda state, _: shutil.copytree(state.parent, pair.directory / "copy")
        )
        await distil(pair, 2)
        ports = dict(zip(("node_listen", "metrics_listen"), free_ports(2), strict=True))
        command = [*pair.launcher, "bob", "--config", str(pair.directory / "copy" / "keymend.toml")]
        pair.launch(
            "copy", command, pair.settings[BOB] | {name: f"127.0.0.1:{port}" for name, port in ports.items()}
        )

        async def named():
            found = [await client.status() for client in pair.clients.values()]
            return all("folder was copied" in (each.link_problem or "") for each in found)

        await until(named)
        status = keymend("status", "--config", pair.config(ALICE))
        assert status.returncode == 3 and "two daemons" in status.stderr
        found = metrics(pair.ports.alice_metrics)
        assert (found["keymend_linked"], found["keymend_site_restored"]) == (0, 1)
        assert pair.log(ALICE).read_text().count("link_up") <= 4
        kill(pair, "copy")
        del pair.processes["copy"]
        await pair.linked()
        await distil(pair, 2)


@pytest.mark.parametrize("role", Role)
async def test_a_certificate_that_expires_under_a_running_daemon_is_named_at_both_sites(monkeypatch, role):
    class Brief(Authority):
        def issue(self, name, hosts=()):
            soon = datetime.now(UTC) + timedelta(seconds=15) if name == f"{role}.keymend" else self.expires
            with mock.patch.object(self, "expires", soon):
                return super().issue(name, hosts)

    monkeypatch.setattr(sites, "Authority", Brief)
    async with LocalPair(0) as pair:

        async def logged(site, *words):
            return any(
                all(word in line for word in words) for line in pair.log(site).read_text().splitlines()
            )

        await until(
            lambda: logged(role, "certificate_expired", f"{role.title()}'s certificate expired", "--renew")
        )
        pair.relay.cut()
        await until(lambda: logged(role.peer, "link_down", "expired"))


def test_a_file_that_may_not_be_read_is_not_cured_by_renewing():
    denied = PermissionError(13, "Permission denied", "daemon.key")
    with mock.patch.object(Path, "read_bytes", side_effect=denied), pytest.raises(SetupError) as raised:
        Credentials.load(Path("ca.pem"), Path("daemon.pem"), Path("daemon.key"), "alice.keymend")
    assert "chown" in str(raised.value) and "--renew" not in str(raised.value)


@pytest.mark.skipif(os.geteuid() != 0, reason="needs root")
def test_certificates_that_root_renews_stay_their_owners(tmp_path):
    sites.create_sites(tmp_path, sites.Ports(*range(1, 6)))
    for path in tmp_path.rglob("*"):
        os.chown(path, 4321, 4321)
    sites.renew_credentials(tmp_path)
    assert {path.stat().st_uid for path in tmp_path.rglob("*")} == {4321}
