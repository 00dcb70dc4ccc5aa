"""The Compose files on a real engine: `pytest -n0 tests/deploy/test_docker.py --docker-host URL`.

It replaces that engine's image keymend:local, and needs the ports 7440 to 7444, 7451 and 7452 of this host.
"""

import json
import os
import re
import secrets
import subprocess
import sys
import time
from contextlib import contextmanager
from ipaddress import ip_network

import pytest

from tests.conftest import ROOT
from tests.deploy.test_compose import (
    POINTED,
    ROLES,
    assert_curl_gets_one_key_at_both_sites,
    assert_same_five_blocks,
)
from tests.processes.daemons import keymend

pytestmark = pytest.mark.processes


@pytest.fixture(scope="module")
def docker(request):
    if not (host := request.config.getoption("--docker-host")):
        pytest.skip("needs --docker-host")
    # No context, and no Compose settings of the caller's, may point it anywhere else.
    foreign = re.compile("DOCKER_(HOST|CONTEXT)|COMPOSE_|BUILDX_|KEYMEND_")
    own = {name: value for name, value in os.environ.items() if not foreign.match(name)} | {
        "DOCKER_HOST": host
    }

    def run(*arguments, **variables):
        done = subprocess.run(
            ["docker", *map(str, arguments)],
            cwd=ROOT,
            env=own | variables,
            capture_output=True,
            text=True,
            timeout=1800,
        )
        assert done.returncode == 0, done.stdout[-2000:] + done.stderr[-4000:]
        return done.stdout

    return run


@contextmanager
def project(docker, *options, **variables):
    """Under a name of its own, so that it removes no one else's containers or volumes."""
    name = f"keymend-test-{secrets.token_hex(4)}"

    def compose(*arguments):
        return docker("compose", "-p", name, *options, *arguments, **variables)

    try:
        yield compose
    finally:
        compose("down", "--volumes")


def until_status(compose, service, holds):
    command = "exec", "-T", service, "keymend", "status", "--config", "/site/keymend.toml", "--json"
    assert any(holds(json.loads(compose(*command))) or time.sleep(1) for _ in range(60))


def nodes_on_this_host(folders, run):
    command = sys.executable, ROOT / "examples/node.py"
    return [
        subprocess.Popen([*command, folder / "keymend.toml", run], stdout=subprocess.PIPE, text=True)
        for folder in folders
    ]


def test_the_example_nodes_give_applications_equal_keys(docker, tmp_path):
    with project(docker, "--profile", "nodes") as compose:
        compose("up", "--build", "--detach")
        nodes = [compose("ps", "--all", "--quiet", f"{role}-node").strip() for role in ROLES]
        assert docker("wait", *nodes).split() == ["0", "0"]
        alices, bobs = (docker("logs", node) for node in nodes)
        assert alices == bobs and len(re.findall(r"100000 bits, \d+ leaked, \d+ delivered", bobs)) == 5
        for role in ROLES:
            compose("cp", f"{role}:/site/app", tmp_path / f"{role}-app")
        assert_curl_gets_one_key_at_both_sites(tmp_path)
        containers = compose("ps", "--all", "--quiet").split()
        images = docker("inspect", "--format", "{{.Image}}", *containers).split()
        assert (len(images), len({*images})) == (5, 1)

        for role in ROLES:
            compose("cp", f"{role}:/site/node", tmp_path / role)
        compose("stop")
        compose("up", "--detach", "--wait", *ROLES)
        assert_same_five_blocks(nodes_on_this_host([tmp_path / role for role in ROLES], "outside"))
        until_status(compose, "bob", lambda status: status["wegman_carter"] and not status["restore_problem"])


def test_workers_decode_for_bob(docker):
    with project(docker, "--profile", "dask", **POINTED) as compose:
        compose("up", "--detach", "--wait", "alice", "bob", "scheduler", "worker")
        until_status(compose, "bob", lambda status: status["dask_workers"] == 2)
        compose("up", "--detach", "alice-node", "bob-node")
        until_status(compose, "bob", lambda status: status["reconciled_blocks"] == 5 <= status["dask_jobs"])
        compose("rm", "--stop", "--force", "alice-node", "bob-node")


def test_each_site_from_its_own_file(docker, tmp_path):
    # Bob's container dials the port that Alice's publishes on the host.
    host = docker("network", "inspect", "bridge", "--format", "{{(index .IPAM.Config 0).Subnet}}").strip()
    assert keymend("init", tmp_path, "--alice-host", ip_network(host)[1]).returncode == 0
    owner = f"{os.getuid()}:{os.getgid()}"
    alice, bob = (
        project(docker, "-f", f"deploy/compose/{role}.yml", SITE=str(tmp_path / role), OWNER=owner)
        for role in ROLES
    )
    with alice as at_alice, bob as at_bob:
        at_alice("up", "--detach")
        at_bob("up", "--detach", "--wait")
        assert_same_five_blocks(nodes_on_this_host([tmp_path / role / "node" for role in ROLES], "apart"))
