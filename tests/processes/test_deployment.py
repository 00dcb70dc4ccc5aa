"""The compose file's own commands and settings, and the README's code, run as local processes."""

import os
import re
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import pytest
import yaml

from keymend.lab.local_pair import free_ports
from tests.conftest import ROOT
from tests.processes.daemons import KEYMEND, keymend

SERVICES = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


def mounts(service):
    return [volume.split(":")[:2] for volume in SERVICES[service]["volumes"]]


class Containers:
    """A volume is the folder where `init` mounts it, and every host is loopback, on free ports."""

    def __init__(self, root):
        self.root = root
        self.volumes = {name: root / place.lstrip("/") for name, place in mounts("init")}
        self.ports = dict(zip(map(str, range(7440, 7445)), map(str, free_ports(5)), strict=True))

    def local(self, text):
        return re.sub(
            r"(alice|bob|0\.0\.0\.0|127\.0\.0\.1):(744\d)", lambda m: f"127.0.0.1:{self.ports[m[2]]}", text
        )

    def start(self, service, command=None):
        places = {"/opt/keymend": ROOT, "/sites": self.root / "sites"}
        for name, place in mounts(service):
            # A volume inside another must lie there for `init` too.
            outer = next((known for known in places if place.startswith(known + "/")), None)
            assert outer is None or places[outer] / Path(place).relative_to(outer) == self.volumes[name]
            places[place] = self.volumes[name]
        program, *arguments = command or SERVICES[service]["command"]
        for place, folder in places.items():
            arguments = [re.sub(f"^{place}(?=/|$)", str(folder), argument) for argument in arguments]
        environment = {
            name: self.local(value) for name, value in SERVICES[service].get("environment", {}).items()
        }
        launcher = {"keymend": KEYMEND, "python": [sys.executable]}[program]
        return subprocess.Popen(
            [*launcher, *arguments], env=os.environ | environment, stdout=subprocess.PIPE, text=True
        )

    def healthy(self, service):
        check = self.start(service, SERVICES[service]["healthcheck"]["test"][1:])
        return check.communicate()[0] if check.wait() == 0 else time.sleep(0.2)

    @contextmanager
    def daemons(self):
        started = [self.start(role) for role in ("alice", "bob")]
        try:
            for role in "alice", "bob":
                status = next(filter(None, (self.healthy(role) for _ in range(50))))
                assert re.search(r"wegman_carter +True", status)
            yield
        finally:
            for daemon in started:
                daemon.terminate()
                daemon.communicate()


def test_each_container_sees_only_its_own_secrets():
    for service in SERVICES.keys() - {"init"}:
        assert all(name.startswith(service) for name, _ in mounts(service))
    assert re.search(r"^USER [1-9]", (ROOT / "Dockerfile").read_text(), re.MULTILINE)


def test_compose_up_with_the_example_nodes(tmp_path):
    containers = Containers(tmp_path)
    for volume in containers.volumes.values():
        volume.mkdir(parents=True, exist_ok=True)
    assert "Wrote" in containers.start("init").communicate()[0]
    assert "already" in containers.start("init").communicate()[0]
    for config in tmp_path.rglob("keymend.toml"):
        config.write_text(containers.local(config.read_text()))
    with containers.daemons():
        nodes = [containers.start(f"{role}-node") for role in ("alice", "bob")]
        printed = [node.communicate(timeout=60)[0] for node in nodes]
        assert printed[0] == printed[1] and printed[0].count("100000 bits") == 5


def code_blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def library_call():
    return code_blocks("README.md", "python")[0]


@contextmanager
def documented_sites(folder):
    assert keymend("init", "sites", cwd=folder).returncode == 0
    containers = Containers(folder)
    for config in folder.rglob("keymend.toml"):
        config.write_text(containers.local(config.read_text()))
    with containers.daemons():
        yield containers


def test_the_library_pages_code_runs(tmp_path):
    script = "\n".join([*code_blocks("docs/library.md", "python"), "bob_bits = alice_bits", library_call()])
    printed = subprocess.check_output([sys.executable, "-W", "error", "-c", script], cwd=tmp_path, text=True)
    assert "reconciled" in printed and "failed" not in printed and "64 of 64" in printed


def test_the_example_over_an_asyncio_stream():
    printed = subprocess.check_output(
        [sys.executable, ROOT / "examples" / "stream.py"], text=True, timeout=60
    )
    alices, bobs = (
        [line[6:] for line in printed.splitlines() if line.startswith(role)] for role in ("alice", "bob")
    )
    assert alices == bobs and len(bobs) == 3 and all("reconciled" in line for line in bobs)


def test_the_tutorial_runs(tmp_path):
    with documented_sites(tmp_path):
        script = "\n".join(code_blocks("docs/tutorial.md", "python"))
        printed = subprocess.check_output(
            [sys.executable, "-c", script], cwd=tmp_path, text=True, timeout=120
        )
    assert "Meet me in the optics lab." in printed and "no_secret_key: " in printed
    assert 230_000 < int(re.search(r"(\d+) secret bits, and 512 kept", printed)[1]) < 255_000
    assert (tmp_path / "tutorial.png").stat().st_size > 10_000


@pytest.mark.parametrize("page", ["README.md", "docs/nodes.md", "docs/distil.md"])
def test_the_documented_code_runs(tmp_path, page):
    with documented_sites(tmp_path) as containers:
        blocks = [code for code in code_blocks(page, "python") if code != library_call()]
        assert blocks
        for code in blocks:
            code = containers.local(code)
            scripts = (
                code,
                code.replace("alice", "bob").replace(containers.ports["7441"], containers.ports["7442"]),
            )
            nodes = [
                subprocess.Popen([sys.executable, "-c", s], cwd=tmp_path, stdout=subprocess.PIPE, text=True)
                for s in scripts
            ]
            printed = [node.communicate(timeout=60)[0] for node in nodes]
            assert printed[0] == printed[1] != "" and [node.returncode for node in nodes] == [0, 0]
