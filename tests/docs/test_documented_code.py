"""The code in the README and the docs, run as it stands."""

import json
import re
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import pytest

from keymend.v1 import peer_pb2
from tests.conftest import ROOT
from tests.deploy.containers import Containers, services_of
from tests.library.test_docstrings import NEED_DAEMONS, THINGS, run_example
from tests.processes.daemons import keymend

pytestmark = pytest.mark.processes


def code_blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


@contextmanager
def documented_sites(folder):
    assert keymend("init", "sites", cwd=folder).returncode == 0
    containers = Containers(folder, services_of("docker-compose.yml"))
    containers.localise_settings()
    with containers.up():
        yield containers


def test_each_of_the_readmes_snippets_runs_alone(tmp_path):
    printed = [
        subprocess.check_output(
            [sys.executable, "-W", "error", "-c", code], cwd=tmp_path, text=True, timeout=50
        )
        for code in code_blocks("README.md", "python")
    ]
    assert printed[0].startswith("reconciled True ")


def test_no_example_distils_seeded_bits():
    pages = ["README.md", *(ROOT / "docs").glob("*.md")]
    scripts = ["\n".join(code_blocks(page, "python")) for page in pages]
    scripts += [*map(Path.read_text, ROOT.glob("examples/*.*")), *code_blocks("docs/reference.md", "pycon")]
    distilling = [each for each in scripts if re.search(r"distil(_many)?\(|entropy_bits=[1-9]", each)]
    assert len(distilling) == 15
    assert all(
        "os.urandom" in each and not re.search(r"default_rng\([^)]|seed\(", each) for each in distilling
    )


def test_the_page_on_checks_loses_what_it_says():
    (code,) = code_blocks("docs/checks.md", "python")
    printed = subprocess.check_output([sys.executable, "-W", "error", "-c", code], text=True)
    secret_bits, lost_bits, *_ = printed.split()
    assert 128_000 < int(secret_bits) < 140_000 and 12_000 < int(lost_bits) < 19_000
    assert "detector for bit 1 in the key basis" in printed


def test_the_estimation_pages_code_runs():
    first, second = (
        subprocess.check_output([sys.executable, "-W", "error", "-c", code], text=True)
        for code in code_blocks("docs/estimation.md", "python")
    )
    assert 50_000 < int(first.split()[-1]) < 65_000 and second.startswith("Bound(entropy_bits=81")


def test_the_page_on_samples_gives_the_key_that_it_works_out():
    script = "\n".join(code_blocks("docs/samples.md", "python"))
    equal, bits, *_ = subprocess.check_output(
        [sys.executable, "-W", "error", "-c", script], text=True
    ).split()
    assert equal == "True" and 45_000 < int(bits) < 60_000


def test_the_protocol_page_says_of_every_field_whether_it_holds_key():
    page = (ROOT / "docs/protocol.md").read_text()
    section = page[page.index("These fields depend on") : page.index("`messages` counts envelopes")]
    wholly = {
        "Bits",
        "Envelope",
        *(f"{method}Ask" for method in ("Ldpc", "Cascade", "Winnow", "Polar", "Tree")),
    }
    for name, message in peer_pb2.DESCRIPTOR.message_types_by_name.items():
        for field in message.fields if name not in wholly and f"`{name}`" not in section else ():
            holder = field.message_type and field.message_type.name != "Bits"
            assert holder or f"`{name}.{field.name}`" in section, field.full_name


def test_the_library_pages_code_runs(tmp_path):
    script = "\n".join(code_blocks("docs/library.md", "python"))
    printed = subprocess.check_output([sys.executable, "-W", "error", "-c", script], cwd=tmp_path, text=True)
    assert "reconciled" in printed and "failed" not in printed and "64 of 64" in printed


def test_the_notebook_runs(tmp_path):
    cells = json.loads((ROOT / "examples" / "getting-started.ipynb").read_text())["cells"]
    code = ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]
    script = "\n".join(code).replace("plt.show()", "plt.savefig('drawn.png')")
    printed = subprocess.check_output([sys.executable, "-c", script], cwd=tmp_path, text=True, timeout=120)
    assert 80_000 < int(re.search(r"(\d+) secret bits; the same at both sites: True", printed)[1]) < 110_000
    cascade, classic, ldpc = map(float, re.findall(r"efficiency (.*)", printed))
    assert cascade > classic > ldpc > 1 and (tmp_path / "drawn.png").stat().st_size > 10_000


@pytest.mark.filterwarnings("ignore:the secret key is only as safe")
def test_the_clients_docstrings_run(tmp_path, monkeypatch):
    with documented_sites(tmp_path) as containers:
        monkeypatch.chdir(tmp_path)
        containers.healthy("bob", "linked +True")
        for name in NEED_DAEMONS:
            if ">>>" in THINGS[name].__doc__:
                run_example(name)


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
    assert 200_000 < int(re.search(r"(\d+) secret bits, and 512 kept", printed)[1]) < 300_000
    assert (tmp_path / "tutorial.png").stat().st_size > 10_000


def test_the_code_for_secret_keys_runs_and_replaces_its_pad(tmp_path):
    with documented_sites(tmp_path) as containers:
        example, hashing = (
            subprocess.check_output(
                [sys.executable, "-c", code], cwd=tmp_path, text=True, timeout=60
            ).splitlines()
            for code in code_blocks("docs/distil.md", "python")
        )
        containers.healthy("bob", rf"authentication_bits_left +{2**23}")
    assert example[0] == example[1] and 60_000 < int(example[0].split()[0]) < 66_000 and hashing == ["32"]


def test_the_nodes_code_runs(tmp_path):
    with documented_sites(tmp_path) as containers:
        blocks = code_blocks("docs/nodes.md", "python")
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
