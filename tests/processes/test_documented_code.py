"""The code in the README and the docs, run as it stands."""

import re
import subprocess
import sys
from contextlib import contextmanager

import pytest

from tests.conftest import ROOT
from tests.processes.containers import Containers, services_of
from tests.processes.daemons import keymend


def code_blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def library_call():
    return code_blocks("README.md", "python")[0]


@contextmanager
def documented_sites(folder):
    assert keymend("init", "sites", cwd=folder).returncode == 0
    containers = Containers(folder, services_of("docker-compose.yml"))
    containers.localise_settings()
    with containers.up():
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
