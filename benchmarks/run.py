"""What the sections of one run share: its inputs, its tables, and a description of the machine."""

from __future__ import annotations

import json
import os
import platform
import sqlite3
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any, TypedDict

import psutil

from keymend.common import _native
from keymend.common.cores import usable_cores
from keymend.lab.local_pair import LocalPair

LIBRARIES = "keymend", "numpy", "grpcio", "protobuf", "cryptography", "distributed"
PEERS = "ldpc", "information-reconciliation"
# The formats of cells. A plain number gets three digits, and a missing one says that its peer is not there.
PLAIN, EFFICIENCY, WITH_ROUND_TRIPS, RANGE = "", "{:.3f}", "{:.3f} ({:.1f})", "{:.2f} ({:.2f} to {:.2f})"


class Table(TypedDict):
    columns: dict[str, str]  # each heading, and the format of its cells
    rows: list[list[Any]]


Tables = dict[str, Table]


@dataclass(frozen=True)
class Run:
    folder: Path  # for plots
    release: str | None = None
    bitpolymul: str | None = None
    real_key: tuple[Path, Path] | None = None


def table(columns: dict[str, str] | list[str], rows: list[list[Any]]) -> Table:
    return {"columns": columns if isinstance(columns, dict) else dict.fromkeys(columns, PLAIN), "rows": rows}


def percent(share: float) -> str:
    return f"{100 * share:g} %"


def bench(options: str, python: str = sys.executable, kernel: str = "auto") -> Any:
    """`keymend bench`, which fails if any block does."""
    command = [python, "-P", "-m", "keymend", "bench", "--json", *options.split()]
    done = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | {"KEYMEND_KERNEL": kernel}
    )
    if done.returncode:
        raise RuntimeError(f"bench {options}: {done.stderr}")
    return json.loads(done.stdout)


def peak_mib(pair: LocalPair, name: str) -> int:
    with Path(f"/proc/{pair.processes[name].pid}/status").open() as status:
        return next(int(line.split()[1]) // 1024 for line in status if line.startswith("VmHWM"))


def machine() -> dict[str, Any]:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    cpu = {name.strip(): value.strip() for name, _, value in (line.partition(":") for line in lines)}
    versions = {"Python": platform.python_version(), "SQLite": sqlite3.sqlite_version}
    for name in *LIBRARIES, *PEERS:
        with suppress(PackageNotFoundError):
            versions[name] = version(name)
    kernel = _native.kernels()[0]
    return {
        "cpu": cpu.get("model name", platform.machine()),
        "family": cpu.get("cpu family"),
        "model": cpu.get("model"),
        "virtual": "hypervisor" in cpu.get("flags", ""),
        "cores": usable_cores(),
        "memory_gib": round(psutil.virtual_memory().total / 2**30),
        "kernel": kernel,
        "multiplier_bits": _native.multiplier_bits(kernel, True),
        "versions": versions,
    }
