"""The guide in docs/deployment.md, word for word, on six machines; then a partition under load."""

import json
import re
import time
from contextlib import ExitStack, closing

import pytest

from tests.conftest import ROOT
from tests.deploy.namespaces import LongLine, Machine, obstacle, wire_site

pytestmark = pytest.mark.processes

NAMES = "alice", "alice-node", "bob", "bob-node", "worker-1", "worker-2"
BLOCKS = 40


def steps():
    guide = (ROOT / "docs/deployment.md").read_text().partition("## Two sites")[2].partition("\n## ")[0]
    for script in re.findall(r"```sh\n(.*?)```", guide, re.DOTALL):
        yield re.match(r"# on (.*)", script)[1].split(" and "), script


@pytest.fixture
def network(tmp_path):
    if reason := obstacle():
        pytest.skip(reason)
    (tmp_path / "media/disk").mkdir(parents=True)
    (tmp_path / "hosts").write_text("127.0.0.1 localhost\n192.0.2.1 alice.example.org\n")
    binds = {"/media": tmp_path / "media", "/etc/hosts": tmp_path / "hosts"}
    with ExitStack() as stack:
        machines = {name: stack.enter_context(closing(Machine(tmp_path / name, binds))) for name in NAMES}
        alice, alices_node, bob, *bobs_others = machines.values()
        wire_site(alice, "192.168.1", [alices_node])
        wire_site(bob, "192.168.2", bobs_others)
        for name in "alice-node", "bob-node":
            (machines[name].home / "examples").symlink_to(ROOT / "examples")
        line = LongLine({alice: "192.0.2.1", bob: "192.0.2.2"}, delay_seconds=0.05, loss=0.01)
        yield machines, stack.enter_context(closing(line))


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def last_link_event(machine):
    return re.findall(r'"(link_up|link_down)"', (machine.home / f"{machine.home.name}.log").read_text())[-1]


def test_the_guide_and_a_partition_that_heals(network):
    machines, line = network
    for names, script in steps():
        running = {machines[name]: machines[name].start(script) for name in names}
        printed = [machine.finish(process) for machine, process in running.items()]
    assert printed[0] == printed[1] and printed[0].count("100000 bits") == 5

    def status(role):
        return json.loads(machines[role].run(f"keymend status --config {role}/keymend.toml --json"))

    wait_for(lambda: status("bob")["dask_workers"] == 2)
    nodes = machines["alice-node"], machines["bob-node"]
    script = f"python -P {ROOT}/tests/processes/steady_node.py node/keymend.toml {BLOCKS}"
    running = {node: node.start(script) for node in nodes}
    wait_for(lambda: nodes[1].output.count("\n") >= 5)
    line.cut = True
    wait_for(lambda: {last_link_event(machines[role]) for role in ("alice", "bob")} == {"link_down"})
    line.cut = False

    alices, bobs = (
        sorted(map(json.loads, node.finish(process).splitlines())) for node, process in running.items()
    )
    assert [ending[:2] for ending in alices] == [ending[:2] for ending in bobs]
    assert len({key for _, key, _ in bobs} - {None}) == BLOCKS
    assert any("peer_unreachable" in errors for *_, errors in bobs) and 0 < line.lost < line.carried
    bobs_status = status("bob")
    assert bobs_status["wegman_carter"] and bobs_status["dask_jobs"] >= BLOCKS
