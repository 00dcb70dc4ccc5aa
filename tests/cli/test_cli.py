"""The commands, run as a user runs them."""

import csv
import json
import os
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from keymend import sites
from keymend.common.ldpc.decoder import usable_kernels
from keymend.common.ldpc.ensembles import families
from keymend.lab.local_pair import free_ports
from tests.conversation import keys
from tests.processes.daemons import KEYMEND, keymend

pytestmark = pytest.mark.processes

ALICE_KEY, BOB_KEY = keys(20_003, 0.03)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    np.savetxt("a.txt", ALICE_KEY.unpack(), "%d")
    np.save("b.npy", BOB_KEY.unpack())
    return tmp_path


@pytest.fixture
def site_folders(folder):
    sites.create_sites(folder / "sites", sites.Ports(*free_ports(5)))
    return [folder / "sites" / role / "keymend.toml" for role in ("alice", "bob")]


def succeeds(*arguments, **options):
    run = keymend(*arguments, **options)
    assert run.returncode == 0, run.stderr
    return json.loads(run.stdout) if "--json" in arguments else run.stdout


def fails(code, cause, *arguments, **options):
    run = keymend(*arguments, **options)
    assert run.returncode == code and cause in run.stderr, run.stderr
    return run


def test_help_is_whole():
    for group in (), ("codes",), ("cluster",):
        assert "..." not in succeeds(*group, "--help").partition("Commands:")[2]
    assert all(family in succeeds("codes", "threshold", "--help") for family in families())
    assert "LDPC and polar" in succeeds("pair", "--help")


def test_demo(folder):
    (folder / "alice.py").write_text("raise SystemExit('a node's own module')")
    printed = succeeds("demo", "--rtt-ms", 1)
    assert "identical" in printed and "cascade" in printed
    assert "the same secret key of" in printed.splitlines()[-1]


def test_secret_keys_from_pair_and_bench(folder):
    report = succeeds("pair", "a.txt", "b.npy", "--out", "out", "--json", "--entropy-bits", 15_000)
    charged = report["leaked_bits"] + report["feedback_bits"] + report["ledger_bits"]
    assert report["secret_bits"] == 15_000 - charged - 56 - 65
    written = (folder / "out" / "alice.bin").read_bytes()
    assert written == (folder / "out" / "bob.bin").read_bytes() and len(written) == -(
        -report["secret_bits"] // 8
    )

    fails(
        1,
        "no_secret_key: 2000 bits of entropy - ",
        "pair",
        "a.txt",
        "b.npy",
        "--out",
        "no",
        "--entropy-bits",
        2000,
    )
    fails(2, "entropy_bits is from 0 to", "pair", "a.txt", "b.npy", "--out", "no", "--entropy-bits", 20_004)
    fails(2, "give --entropy-bits too", "pair", "a.txt", "b.npy", "--out", "no", "--leak-budget", 5000)
    assert not list(folder.glob("no/*"))

    terms = "--entropy-bits", 18_000, "--leak-budget", 8000, "--epsilon-pa", 2**-20
    totals = succeeds("bench", "--qber", "2%", "--block-bits", 20_000, "--blocks", 20, "--json", *terms)
    assert (totals["secret_bits"], totals["failed"]) == (20 * (10_000 - 38), 0)
    assert totals["secret_mbit_per_s"] == pytest.approx(totals["secret_bits"] / totals["seconds"] / 1e6)


def test_pair(folder):
    report = succeeds("pair", "a.txt", "b.npy", "--out", "out", "--json", "--rtt-ms", 5)
    assert (report["status"], report["key_bits"], report["kernel"]) == (
        "reconciled",
        20_003,
        usable_kernels()[0],
    )
    assert report["corrected_errors"] == (ALICE_KEY ^ BOB_KEY).count()
    assert (folder / "out/alice.bin").read_bytes() == (folder / "out/bob.bin").read_bytes() == ALICE_KEY.data
    fails(2, "is an input", "pair", "out/alice.bin", "out/bob.bin", "--out", "out")


def test_pair_from_one_table_on_standard_input_with_another_kernel(folder):
    rows = "x,y\n" + "".join(f"{b},{a}\n" for a, b in zip(ALICE_KEY.unpack(), BOB_KEY.unpack(), strict=True))
    environment = os.environ | {"KEYMEND_KERNEL": "portable", "KEYMEND_STATE_DIR": str(folder / "real")}
    arguments = "pair", "-", "--column", "y", "--column", "x", "--out", "out", "--out-format", "npy", "--json"
    assert succeeds(*arguments, input=rows, env=environment)["kernel"] == "portable"
    assert np.array_equal(np.load("out/bob.npy"), ALICE_KEY.unpack()) and not (folder / "real").exists()


@pytest.mark.parametrize(
    ("spoil", "cause"),
    [
        (lambda bits: 1 - bits, "inverted"),
        (lambda bits: np.roll(bits, 1), "Bob's is shifted"),
        (lambda bits: bits[:-3], "lengths"),
        (lambda bits: bits ^ (np.arange(bits.size) % 7 == 0), "--qber-limit"),
    ],
)
def test_pair_names_the_true_rate_the_cause_and_a_flag_that_works(folder, spoil, cause):
    np.save("b.npy", spoil(BOB_KEY.unpack()))
    (folder / "out").mkdir()
    (folder / "out/bob.txt").write_text("0110")
    arguments = "pair", "a.txt", "b.npy", "--out", "out", "--json"
    run = fails(1, cause, *arguments)
    assert json.loads(run.stdout)["status"] == "failed" and len([*folder.glob("out/*")]) == 1
    assert "earlier run, and not this one's result: out/bob.txt" in run.stderr
    assert "Read 20003 bits from a.txt, as text" in run.stderr and "from b.npy, as npy" in run.stderr
    report = succeeds(*arguments, *run.stderr.rpartition("give ")[2].split())
    assert f"{report['qber']:.1%}" in run.stderr


def test_pair_warns_when_nothing_secret_is_left(folder):
    run = keymend("pair", "a.txt", "b.npy", "--out", "out", "--bits", 40)
    assert run.returncode == 0 and "nothing secret is left" in run.stderr


def test_the_hardware_pair(folder, outside_data):
    alice, bob = (outside_data / "hardware-pair" / f"{name}_key.bin" for name in ("Alice", "Bob"))
    assert succeeds("pair", alice, bob, "--out", "out", "--json")["corrected_errors"] == 3813
    assert (folder / "out/bob.bin").read_bytes() == alice.read_bytes()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("bench --qber 3", "write 3%"),
        ("bench --qber nan", "not a rate"),
        ("bench --qber 2% --rtt-ms -1", "milliseconds"),
        ("bench --qber 2% --block-bits 100 --sample-bits 90", "half the block"),
        ("pair a.txt b.npy --out out --qber-hint 300%", "not a rate"),
        ("pair a.txt missing --out out", "missing: No such file"),
        ("pair a.txt --out out", "a file for each side"),
        ("pair a.txt b.npy --out a.txt", "--out"),
        ("pair a.txt b.npy --out out --leak-cap 0", "above 0"),
        ("pair a.txt . --out out", "two files or two folders"),
        ("codes build", "--rate, or --matrix"),
        ("codes export --matrix a.txt --out h", "a.txt: line 1"),
        ("codes build --matrix a.txt --bits 2048", "leave it out with --matrix"),
        ("status --config missing.toml", "keymend init"),
        ("init sites --alice-host host:1", "without a port"),
        ("init sites --bob-host alice.keymend", "cannot be a site's host"),
        ("init a.txt/sites", "Not a directory"),
        ("compare --methods turbo", "turbo"),
        ("codes threshold --rate 0.52 --family published", "0.5, 0.55"),
        ("codes build --rate 0.5 --family a.txt", "neither a family"),
        ("codes design", "--qber"),
    ],
)
def test_bad_usage_exits_2(folder, arguments, cause):
    fails(2, cause, *arguments.split())


def test_bench_totals():
    link = "--wander-to", "4%", "--jump-to", "8%", "--burst-bits", 100
    totals = succeeds(
        "bench", "--qber", "1%", *link, "--blocks", 30, "--block-bits", 30_000, "--wegman-carter", "--json"
    )
    assert (totals["blocks"], totals["failed"], totals["mismatched"]) == (30, 0, 0)
    assert 1 < totals["efficiency"] == totals["net_efficiency"] < 1.4
    assert totals["messages"] == 2 * totals["round_trips"] and totals["mbit_per_s"] > 0
    assert succeeds("bench", "--qber", 0, "--blocks", 2, "--block-bits", 1, "--json")["efficiency"] is None


def test_bench_with_higher_limits():
    arguments = "bench", "--qber", "17%", "--blocks", 2, "--block-bits", 8000, "--json"
    assert succeeds(*arguments, "--qber-limit", "20%", "--leak-cap", 1)["failed"] == 0


def test_bench_counts_a_failed_block_as_wholly_leaked():
    arguments = "--qber", "5%", "--qber-hint", "1%", "--max-reveals", 0, "--blocks", 3, "--json"
    totals = json.loads(fails(1, "3 of 3 blocks failed", "bench", *arguments).stdout)
    assert totals["efficiency"] == pytest.approx(1 / 0.2864, rel=0.02)


def test_compare(folder):
    printed = succeeds(
        "compare",
        "--methods",
        "ldpc,cascade",
        "--qbers",
        "2%,8%",
        "--rtts-ms",
        "2",
        "--block-bits",
        16384,
        "--blocks",
        2,
        "--in-flight",
        2,
    )
    with (folder / "comparison/comparison.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert len(rows) == 8 and {row["mismatched"] for row in rows} == {"0"} and "round trips" in printed
    # Cascade's feedback doubles its cost: at 8 % it leaves nothing, and at 2 % about 1 - 3.3 h(Q).
    left = {(row["method"], row["qber"]): float(row["secret_fraction"]) for row in rows[:4]}
    assert left["cascade", "0.08"] < 0 < left["ldpc", "0.08"]
    assert left["cascade", "0.02"] == pytest.approx(0.53, abs=0.03) and "secret fraction" in printed
    assert [path.read_bytes()[:4] for path in folder.glob("comparison/*.png")] == [b"\x89PNG"] * 5


def test_init_keeps_each_sites_secrets_apart_and_overwrites_nothing(folder):
    succeeds("init", "sites", "--base-port", 9000, "--alice-host", "alice.example")
    files = {path: path.read_bytes() for path in folder.glob("sites/**/*") if path.is_file()}
    secrets = [path for path, content in files.items() if b"PRIVATE KEY" in content]
    assert len({files[path] for path in secrets}) == len(secrets) == 9
    authorities = "bob", "bob/cluster", "bob/app", "alice/app"
    assert len({files[folder / "sites" / each / "ca.pem"] for each in authorities}) == 4
    assert all(path.stat().st_mode & 0o077 == 0 for path in [*secrets, *folder.glob("sites/*/state/*")])
    assert b'"alice.example:9000"' in files[folder / "sites/bob/keymend.toml"]
    assert b'node_listen = "127.0.0.1:9001"' in files[folder / "sites/alice/keymend.toml"]
    fails(2, "exists already", "init", "sites")
    succeeds("init", "sites", "--if-missing")
    assert all(path.read_bytes() == content for path, content in files.items())
    succeeds("init", "sites", "--renew")
    assert all(
        (path.read_bytes() != content) == (path.suffix in (".pem", ".key")) for path, content in files.items()
    )


def test_two_sites_with_bob_started_first(folder, site_folders):
    def start(role, config):
        return subprocess.Popen([*KEYMEND, role, "--config", config], stderr=subprocess.DEVNULL)

    def wait_for(config, printed):
        assert any(
            printed in keymend("status", "--config", config, "--json").stdout or time.sleep(0.1)
            for _ in range(50)
        )

    alice, bob = site_folders
    fails(3, "is the daemon running", "reconcile", "b.npy", "--config", bob, "--block-id", "1", "--out", "o")
    daemons = [start("bob", bob)]
    try:
        wait_for(bob, '"peer_version": null, "linked": false')
        fails(3, "cannot reach Alice", "status", "--config", bob)
        daemons.append(start("alice", alice))
        wait_for(bob, '"peer_version": "0.2.0", "linked": true')
        assert keymend("--version").stdout == "keymend, version 0.2.0\n"
        fails(2, "free the port or change node_listen", "alice", "--config", alice)
        elsewhere = os.environ | {"KEYMEND_NODE_LISTEN": f"127.0.0.1:{free_ports(1)[0]}"}
        fails(2, "stop the other daemon", "alice", "--config", alice, env=elsewhere)
        with ThreadPoolExecutor() as pool:
            calls = [
                pool.submit(
                    succeeds, "reconcile", key, "--config", config, "--block-id", "1", "--out", out, "--json"
                )
                for key, config, out in (("a.txt", alice, "a.bin"), ("b.npy", bob, "b.txt"))
            ]
        assert calls[0].result()["leaked_bits"] == calls[1].result()["leaked_bits"]
        assert (folder / "a.bin").read_bytes() == ALICE_KEY.data
        assert (folder / "b.txt").read_text().split() == ["".join(map(str, ALICE_KEY.unpack()))]
        fails(2, "other bits", "reconcile", "a.txt", "--config", bob, "--block-id", "1", "--out", "o")
    finally:
        for daemon in daemons:
            daemon.terminate()
        assert [daemon.wait(20) for daemon in daemons] == [0] * len(daemons)


@pytest.mark.parametrize("setting", ["peer_listen", "metrics_listen"])
def test_a_port_in_use_stops_start_up(site_folders, setting):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        variable = {f"KEYMEND_{setting.upper()}": f"127.0.0.1:{taken.getsockname()[1]}"}
        fails(
            2,
            f"in use; free the port or change {setting}",
            "alice",
            "--config",
            site_folders[0],
            env=os.environ | variable,
        )


def test_bad_credentials_stop_start_up(folder, site_folders, monkeypatch):
    alice, bob = site_folders
    fails(2, "is for bob", "alice", "--config", bob)
    for variables, cause in (
        ({"PRIVATE_KEY": "node/node.key"}, "is not the key of"),
        (
            {"PRIVATE_KEY": "../bob/daemon.key", "CERTIFICATE": "../bob/daemon.pem"},
            "is not for alice.keymend",
        ),
        ({"CA": "keymend.toml"}, "PEM"),
        ({"CERTIFICATE": "lost.pem"}, "cannot read"),
    ):
        fails(
            2,
            cause,
            "alice",
            "--config",
            alice,
            env=os.environ | {f"KEYMEND_{k}": v for k, v in variables.items()},
        )
    monkeypatch.setattr(sites, "CERTIFICATE_DAYS", -2)
    sites.renew_credentials(folder / "sites")
    assert "--renew" in fails(2, "expired on", "alice", "--config", alice).stderr
