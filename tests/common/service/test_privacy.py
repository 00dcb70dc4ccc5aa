"""A daemon leaves no core dump, and starts only with secrets that are private."""

import asyncio
import os
import re
import resource
import signal
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from benchmarks.doubles.nodes import reconcile_at
from keymend import sites
from keymend.common.errors import SetupError
from keymend.common.service import privacy
from keymend.lab.clustered_pair import ClusteredPair
from keymend.lab.local_pair import LocalPair, free_ports
from tests.processes.daemons import ALICE, BOB, KEYMEND, keymend, new_id, new_keys

pytestmark = pytest.mark.processes

NOBODY = 65534
as_root = pytest.mark.skipif(os.geteuid() != 0, reason="needs root, to make files of another user")


@pytest.fixture
def site(tmp_path):
    sites.create_sites(tmp_path, sites.Ports(*free_ports(5)))
    return tmp_path / "bob"


def serving_all():
    etsi, scheduler = free_ports(2)
    return os.environ | {
        "KEYMEND_ETSI_LISTEN": f"127.0.0.1:{etsi}",
        "KEYMEND_DASK_SCHEDULER": f"127.0.0.1:{scheduler}",
    }


def start_and_stop(site, **options):
    """Its standard input is empty, so a daemon that starts stops again."""
    return keymend("bob", "--config", site / "keymend.toml", "--stop-with-stdin", input="", **options)


@contextmanager
def read_only(folder):
    if subprocess.run(["mount", "--bind", "-o", "ro", folder, folder], capture_output=True).returncode:
        pytest.skip("needs the right to mount")
    try:
        yield
    finally:
        subprocess.run(["umount", "-l", folder], check=True)


@contextmanager
def as_nobody(folder):
    """The folders above are private, so paths are taken from this one."""
    folder.chmod(0o755)
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        group = os.getegid()
        os.setegid(NOBODY)
        os.seteuid(NOBODY)
        try:
            yield
        finally:
            os.seteuid(0)
            os.setegid(group)


def test_a_process_is_not_dumpable_and_still_finds_its_own_sockets():
    script = """if True:
        import ctypes, os
        from keymend.common.service.privacy import forbid_core_dumps
        libc = ctypes.CDLL(None)
        if os.geteuid() == 0:
            os.setuid(65534)
            libc.prctl(4, 1, 0, 0, 0)
        before = libc.prctl(3, 0, 0, 0, 0)
        forbid_core_dumps()
        print(before, libc.prctl(3, 0, 0, 0, 0), "1" in os.listdir("/proc/self/fd"))
    """
    assert subprocess.check_output([sys.executable, "-c", script], text=True).split() == ["1", "0", "True"]


def test_a_daemon_that_aborts_dumps_no_core(site):
    def allow_dumps():
        resource.setrlimit(resource.RLIMIT_CORE, (resource.getrlimit(resource.RLIMIT_CORE)[1],) * 2)

    command = [*KEYMEND, "bob", "--config", site / "keymend.toml"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, cwd=site, preexec_fn=allow_dumps) as daemon:
        assert any(b'"ready"' in line for line in daemon.stderr)
        daemon.send_signal(signal.SIGABRT)
        assert os.waitid(os.P_PID, daemon.pid, os.WEXITED | os.WNOWAIT).si_code == os.CLD_KILLED


async def test_the_cluster_forbids_dumps_too_and_its_cpu_time_can_be_read():
    async with ClusteredPair(1) as pair:
        await reconcile_at(pair, new_id(), *new_keys())
        assert len(pair.processes) == 4 and (await pair.clients[BOB].status()).dask_jobs
        for name, process in pair.processes.items():
            assert resource.prlimit(process.pid, resource.RLIMIT_CORE) == (0, 0)
            assert Path(f"/proc/{process.pid}/environ").stat().st_uid == 0 and pair.cpu_seconds(name) > 0


async def test_a_site_from_a_carried_disk_is_made_private_and_works():
    async with LocalPair() as pair:
        pair.processes[ALICE].terminate()
        assert await asyncio.to_thread(pair.processes[ALICE].wait, 20) == 0
        folder = pair.directory / ALICE
        for path in folder.rglob("*"):
            path.chmod(0o777)
        pair.start(ALICE)
        await pair.linked()
        assert (await reconcile_at(pair, new_id(), *new_keys()))[1].reconciled
        secrets = folder / "daemon.key", folder / "state", *folder.glob("state/*")
        assert len(secrets) > 3 and not any(path.stat().st_mode & 0o077 for path in secrets)
        assert "made_private" in pair.log(ALICE).read_text()


@pytest.mark.parametrize("name", ["daemon.key", "etsi/etsi.key", "cluster/cluster.key"])
def test_each_key_that_is_loaded_is_made_private(site, name):
    (site / name).chmod(0o644)
    assert start_and_stop(site, env=serving_all()).returncode == 0
    assert (site / name).stat().st_mode & 0o777 == 0o600


def test_a_read_only_mount_is_refused_until_the_remedy_is_run(site, tmp_path):
    (site / "daemon.key").chmod(0o644)
    environment = os.environ | {"KEYMEND_STATE_DIR": str(tmp_path / "state")}
    with read_only(site):
        refused = start_and_stop(site, env=environment)
    assert refused.returncode == 2 and "read-only" in refused.stderr and '"ready"' not in refused.stderr
    subprocess.run(re.search("`(.*)`", refused.stderr)[1], shell=True, check=True)
    with read_only(site):
        assert start_and_stop(site, env=environment).returncode == 0


def test_a_disk_that_ignores_modes_is_refused(site, monkeypatch):
    (site / "state/state.sqlite3").chmod(0o755)
    monkeypatch.setattr(os, "chmod", lambda *_, **__: None)
    with pytest.raises(SetupError, match=r"state\.sqlite3, on a disk that keeps no modes.*leave no copy"):
        privacy.make_private(privacy.state_paths(site / "state"))


def test_a_folder_that_all_share_is_left_as_it_is(tmp_path):
    tmp_path.chmod(0o1777)
    for name in "state.sqlite3", "other":
        (tmp_path / name).touch()
    assert privacy.state_paths(tmp_path) == [tmp_path / "state.sqlite3"]


@as_root
@pytest.mark.parametrize(
    ("owner", "mode", "starts"),
    [
        pytest.param(0, 0o440, True, id="systemd's ACL, or fsGroup"),
        pytest.param(NOBODY, 0o400, True, id="a Docker secret with uid and mode"),
        pytest.param(0, 0o444, False, id="a Docker secret by default"),
        pytest.param(0, 0o644, False, id="a Kubernetes secret by default"),
        pytest.param(1234, 0o640, False, id="another user's"),
    ],
)
def test_a_key_that_is_handed_over(tmp_path, owner, mode, starts):
    (key := tmp_path / "a key").touch()
    os.chown(key, owner, NOBODY)
    key.chmod(mode)
    if not starts:
        with as_nobody(tmp_path), pytest.raises(SetupError, match="only the owner") as refusal:
            privacy.make_private([Path(key.name)])
        subprocess.run(re.search("`(.*)`", str(refusal.value))[1], shell=True, check=True)
    with as_nobody(tmp_path):
        privacy.make_private([Path(key.name)])
        Path(key.name).read_bytes()
