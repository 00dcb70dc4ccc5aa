"""Bob with a real Dask scheduler and real workers."""

import asyncio
import json
import pickle
import re
import shutil
import socket
import ssl
import sys
from contextlib import asynccontextmanager
from itertools import count
from pathlib import Path

import psutil
import pytest
import pytest_asyncio
from distributed import Client
from distributed.security import Security

from benchmarks.doubles.applications import serving
from keymend.common.service.settings import split_address
from keymend.lab.clustered_pair import SCHEDULER, ClusteredPair
from keymend.sites import Ports, create_sites
from tests.conftest import ROOT
from tests.conversation import keys
from tests.processes.daemons import ALICE, BOB, keymend, kill, metrics, new_id, submit, submit_both, until
from tests.processes.inspection import inspected

pytestmark = [pytest.mark.processes, pytest.mark.asyncio(loop_scope="module")]

_seeds = count()


def fresh_keys():
    return keys(100_000, 0.03, next(_seeds), asymmetry=3)


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def pair(tmp_path_factory):
    cluster = serving(ClusteredPair(2, wegman_carter=True))  # so that Bob has every metric
    cluster.filed = tmp_path_factory.mktemp("jobs")
    cluster.worker_launcher = sys.executable, "-P", Path(__file__).with_name("held_worker.py"), cluster.filed
    async with cluster:
        yield cluster


async def status(pair):
    return await pair.clients[BOB].status()


async def reconciled(pair):
    """Returns how many runs the workers did, and how many Bob."""
    before = await status(pair)
    alices, bobs = await submit_both(pair, new_id(), both := fresh_keys())
    assert alices.key == bobs.key == both[0].data
    after = await status(pair)
    return after.dask_jobs - before.dask_jobs, after.dask_fallbacks - before.dask_fallbacks


@asynccontextmanager
async def mid_block(pair):
    """Gives the worker that has the block's job, and a task that ends as `reconciled` does."""
    earlier = {*pair.filed.glob("*.job")}
    (pair.filed / "hold").touch()
    block = asyncio.create_task(reconciled(pair))

    async def filed():
        return {*pair.filed.glob("*.job")} - earlier

    try:
        await until(filed)
        pid = int((await filed()).pop().name.partition("-")[0])
        yield next(name for name in pair.workers if pair.processes[name].pid == pid), block
    finally:
        (pair.filed / "hold").unlink()


async def bring_back(pair, *names):
    for name in names:
        pair.start_member(name)
    await pair.linked()
    jobs, fallbacks = await reconciled(pair)
    assert jobs > 0 == fallbacks and (await status(pair)).dask_problem is None


async def test_workers_decode_and_show_in_status_and_metrics(pair):
    jobs, fallbacks = await reconciled(pair)
    shown = json.loads(keymend("status", "--config", pair.config(BOB), "--json").stdout)
    assert (shown["dask_workers"], shown["dask_threads"], shown["dask_jobs"], fallbacks) == (2, 2, jobs, 0)
    assert (await pair.clients[ALICE].status()).dask_workers is None
    scraped = metrics(pair.ports.bob_metrics)
    assert scraped["keymend_dask_workers"] == 2 and scraped["keymend_dask_jobs_total"] == jobs > 0
    assert scraped["keymend_decoder_cpu_seconds_total"] == 0
    watched = {*re.findall(r"keymend_\w+", (ROOT / "deploy/prometheus/rules.yml").read_text())}
    assert watched <= {name.partition("{")[0] for name in scraped}


async def test_neither_the_key_nor_labels_that_spell_it_reach_a_worker(pair):
    """test_dispatch.py shows more: that the jobs do not depend on the key at all."""
    alices, bobs = fresh_keys()
    with_labels = submit(pair, BOB, block_id := new_id(), bobs, classes=bobs.unpack())
    assert (await submit(pair, ALICE, block_id, alices)).key == (await with_labels).key == alices.data
    assert "cluster_unused" in pair.log(BOB).read_text()
    await reconciled(pair)
    sent = [pickle.loads(path.read_bytes()) for path in pair.filed.glob("*.job")]
    for job in sent:
        brief = job.brief
        assert brief.planes is brief.rates is brief.erased is None
        assert {*brief.known.tolist()} == {0, 2**64 - 1}, "it marks only the frame's spare columns"
        assert all(syndrome.size < bobs.words().size / 2 for _, syndrome in job.runs)
    assert sent


async def test_a_worker_killed_in_mid_block(pair):
    async with mid_block(pair) as (worker, block):
        kill(pair, worker)
    jobs, fallbacks = await block
    assert jobs > 0 == fallbacks

    (last,) = {*pair.workers} - {worker}
    async with mid_block(pair) as (_, block):
        kill(pair, last)
        jobs, fallbacks = await block
    assert fallbacks > 0 == jobs and "no workers" in (await status(pair)).dask_problem
    await bring_back(pair, worker, last)


async def test_the_scheduler_killed_in_mid_block(pair):
    async with mid_block(pair) as (_, block):
        kill(pair, SCHEDULER)
        jobs, fallbacks = await block
    assert fallbacks > 0 == jobs

    # The job may fail a moment before Bob's census finds that the scheduler is gone.
    async def missed():
        return pair.scheduler_address in ((await status(pair)).dask_problem or "")

    await until(missed)
    shown = keymend("status", "--config", pair.config(BOB))
    assert shown.returncode == 0 and pair.scheduler_address in shown.stdout
    assert (await reconciled(pair))[1] > 0
    await bring_back(pair, SCHEDULER)
    assert all(json.loads(line)["event"] for line in pair.log(BOB).read_text().splitlines())


def listening(pair, name):
    sockets = inspected(pair.processes[name]).net_connections()
    return [each.laddr for each in sockets if each.status == psutil.CONN_LISTEN]


def answers(address, context):
    """Dask speaks first, to whoever it lets in."""
    try:
        with socket.create_connection(address, 10) as plain, context.wrap_socket(plain) as secured:
            return bool(secured.recv(1))
    except (ssl.SSLError, ConnectionError):
        return False


async def test_only_the_clusters_certificate_opens_its_ports(pair, tmp_path):
    create_sites(tmp_path, Ports(*range(1, 6)))
    own = pair.directory / "bob/cluster"
    holders = {
        own / "cluster": True,
        tmp_path / "bob/cluster/cluster": False,
        pair.directory / "alice/daemon": False,
        pair.directory / "bob/daemon": False,
        pair.directory / "bob/node/node": False,
        None: False,
    }
    for name in SCHEDULER, *pair.workers:
        (address,) = listening(pair, name)
        assert address.ip == "127.0.0.1"
        for holder, admitted in holders.items():
            context = ssl.create_default_context(cafile=own / "ca.pem")
            context.check_hostname = False
            if holder:
                context.load_cert_chain(f"{holder}.pem", f"{holder}.key")
            assert answers(address, context) == admitted, (name, holder)

    stranger = Security(
        tls_ca_file=str(own / "ca.pem"),
        tls_client_cert=str(pair.directory / "alice/daemon.pem"),
        tls_client_key=str(pair.directory / "alice/daemon.key"),
    )
    for scheme, security in ("tls", stranger), ("tcp", None):
        with pytest.raises(OSError):
            await Client(
                f"{scheme}://{pair.scheduler_address}", security=security, asynchronous=True, timeout=1
            )


async def test_a_cluster_that_does_not_answer_is_passed_by_and_holds_up_no_exit(pair):
    kill(pair, BOB)
    pair.settings[BOB]["dask_seconds"] = 0.5
    pair.start(BOB)
    await pair.linked()
    async with mid_block(pair) as (_, block):
        assert (await block)[1] > 0 and "dask_seconds" in (await status(pair)).dask_problem

    kill(pair, BOB)
    pair.settings[BOB] |= {"dask_seconds": 300, "drain_seconds": 0.1}
    pair.start(BOB)
    await pair.linked()
    async with mid_block(pair) as (_, block):
        pair.processes[BOB].terminate()
        assert await asyncio.to_thread(pair.processes[BOB].wait, 30) == 0
        await asyncio.gather(block, return_exceptions=True)


async def test_bad_set_ups_are_named(pair, tmp_path):
    site = shutil.copytree(pair.directory / "bob", tmp_path / "bob", ignore=shutil.ignore_patterns("state"))
    credentials = "--credentials", site / "cluster"
    for arguments, cause in (
        (("scheduler", *credentials, "--listen", pair.scheduler_address), "free the port"),
        (
            ("scheduler", *credentials, "--listen", f"0.0.0.0:{split_address(pair.scheduler_address)[1]}"),
            "every",
        ),
        (("worker", *credentials, "--scheduler", f"tcp://{pair.scheduler_address}"), "always uses TLS"),
        (("worker", "--credentials", site), "bob/cluster"),
    ):
        run = keymend("cluster", *arguments)
        assert run.returncode == 2 and cause in run.stderr
