"""The compose files' own commands and settings, and the guide's commands for them, as local processes."""

import json
import re
import shutil
import subprocess
import sys
import tomllib
from base64 import b64decode

import pytest

from tests.conftest import ROOT
from tests.deploy.containers import Containers, services_of
from tests.processes.daemons import keymend

pytestmark = pytest.mark.processes

GUIDE = (ROOT / "docs/deployment.md").read_text()
DELIVERY = (ROOT / "docs/delivery.md").read_text()
SERVICES = services_of("docker-compose.yml")
ROLES = "alice", "bob"
POINTED = dict([re.search(r"(KEYMEND_\w+)=(\S+) docker compose --profile dask up", GUIDE).groups()])


def in_profile(services, profile):
    return [name for name, service in services.items() if profile in service.get("profiles", [])]


def node_outside(containers, role, folder):
    """It has only its folder, as `init` wrote it, and the ports that are published."""
    config = folder / "keymend.toml"
    address = tomllib.loads(config.read_text())["node_address"]
    config.write_text(config.read_text().replace(address, containers.published(role, address)))
    command = sys.executable, ROOT / "examples/node.py", config, "outside"
    return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)


def assert_same_five_blocks(nodes):
    printed = [node.communicate(timeout=60)[0] for node in nodes]
    assert printed[0] == printed[1] and printed[0].count("100000 bits") == 5


def assert_curl_gets_one_key_at_both_sites(folder, local=str):
    """By the guide's commands, in a folder that has both applications' own."""
    (script,) = (each for each in re.findall(r"(?s)```sh\n(.*?)```", DELIVERY) if "curl" in each)
    command = "env", "no_proxy=*", "bash", "-ec", local(script)
    run = subprocess.run(command, cwd=folder, stdout=subprocess.PIPE, text=True, timeout=60, check=True)
    masters, slaves = map(json.loads, run.stdout.splitlines())
    assert masters == slaves and len(b64decode(slaves["keys"][0]["key"])) == 32


def test_each_container_sees_only_its_own_secrets():
    for name in SERVICES.keys() - {"init"}:
        own = "bob-cluster:" if name in in_profile(SERVICES, "dask") else name
        assert all(volume.startswith(own) for volume in SERVICES[name]["volumes"])
    dockerfile = (ROOT / "Dockerfile").read_text()
    assert re.search(r"^USER [1-9]", dockerfile, re.MULTILINE)
    places = {volume.split(":")[1] for service in SERVICES.values() for volume in service["volumes"]}
    assert places <= {*dockerfile.split()}, "a volume would belong to root"


def test_one_image_is_built_and_none_is_pulled():
    for file in "docker-compose.yml", "deploy/compose/alice.yml", "deploy/compose/bob.yml":
        services = services_of(file).values()
        assert sum("build" in each for each in services) == 1
        assert {(each["image"], each["pull_policy"]) for each in services} == {("keymend:local", "never")}


def test_only_alices_peer_port_is_published_beyond_loopback():
    for file in "docker-compose.yml", "deploy/compose/alice.yml", "deploy/compose/bob.yml":
        ports = [port for service in services_of(file).values() for port in service.get("ports", [])]
        assert [port for port in ports if not port.startswith("127.0.0.1:")] == ["7440:7440"] * (
            "alice" in file
        )


def test_both_sites_with_workers_and_nodes_inside_and_outside(tmp_path):
    containers = Containers(tmp_path / "docker", SERVICES, **POINTED)
    for volume in containers.volumes.values():
        volume.mkdir(parents=True, exist_ok=True)
    assert "Wrote" in containers.start("init").communicate()[0]
    assert "already" in containers.start("init").communicate()[0]
    folders = {}
    for service, source, target in re.findall(r"docker compose cp (\w+):(\S+) (\S+)", GUIDE):
        (volume,) = (name for name, place in containers.mounts(service) if place == source)
        folders[service] = shutil.copytree(containers.volumes[volume], tmp_path / target)
    containers.localise_settings()
    with containers.up(*in_profile(SERVICES, "dask")):
        containers.healthy("bob", r"dask_workers +1")
        assert_same_five_blocks([containers.start(name) for name in in_profile(SERVICES, "nodes")])
        for service, source, target in re.findall(r"docker compose cp (\w+):/site/(\S+) (\S+)", DELIVERY):
            shutil.copytree(containers.volumes[f"{service}-site"] / source, tmp_path / target)
        assert containers.published("alice", "127.0.0.1:7451") and containers.published(
            "bob", "127.0.0.1:7452"
        )
        if shutil.which("curl"):  # .ci/run installs it
            assert_curl_gets_one_key_at_both_sites(tmp_path, containers.local)
        assert_same_five_blocks([node_outside(containers, role, folders[role]) for role in ROLES])
        containers.healthy("alice", r"wegman_carter +True")
        containers.healthy("bob", r"dask_jobs +[1-9]\d")


def test_each_site_from_its_own_file(tmp_path):
    hosts, services = tmp_path / "hosts", {}
    assert keymend("init", hosts, "--alice-host", "alice.example.org").returncode == 0
    for role, file in re.findall(r"SITE=\$PWD/(\w+) .* docker compose -f (\S+) up", GUIDE):
        services |= services_of(file, SITE=hosts / role)
        shutil.copytree(hosts / role / "node", tmp_path / role)
    containers = Containers(hosts, services, **POINTED)
    containers.localise_settings()
    with containers.up(*in_profile(services, "dask")):
        assert_same_five_blocks([node_outside(containers, role, tmp_path / role) for role in ROLES])
        containers.healthy("bob", r"dask_workers +1")
