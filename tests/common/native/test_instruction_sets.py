"""Builds each kernel into a program that checks it: sanitised, and emulated where this CPU lacks it."""

import platform
import random
import shutil
import struct
import subprocess
from functools import cache
from itertools import product
from pathlib import Path

import numpy as np
import pytest

from keymend.common import _native
from keymend.common.ldpc.decoder import usable_kernels
from tests.common.amplify.oracle import random_case
from tests.conftest import ROOT

pytestmark = pytest.mark.processes

NATIVE = ROOT / "common" / "native"
SHARED = [
    *("ldpc/decoder", "ldpc/construct", "ldpc/edge_growth", "protocol/interleaver"),
    *("polar/decoder", "polar/design", "polar/frozen", "amplify/toeplitz", "pages"),
    *("soft/decoder", "soft/beliefs", "tree/decoder", "tree/evolution"),
]
SANITISE = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all"]
FLAGS = {
    "portable": [],
    "avx2": ["-mavx2", "-mpclmul"],
    "avx512": ["-mavx512f", "-mavx512bw", "-mpclmul"],
    "neon": ["-march=armv8-a+crypto"],
}
WIDE = {256: [*FLAGS["avx2"], "-mvpclmulqdq"], 512: [*FLAGS["avx512"], "-mvpclmulqdq"]}
EMULATE_AVX512 = [*FLAGS["avx2"], "-DKEYMEND_EMULATE_AVX512", "-fwrapv"]  # SIMDe wraps signed bytes
HAS_SIMDE = Path("/usr/include/simde").is_dir()


def build(
    folder,
    compiler,
    kernels,
    flags,
    shared=SHARED,
    folders=("ldpc", "polar", "amplify", "soft", "tree"),
    unhashed=(),
):
    """Returns a function that links a check for one kernel. Those in `unhashed` are only compared with."""
    common = [
        compiler,
        "-std=c++17",
        "-O1",
        "-Wall",
        "-Wextra",
        "-Werror",
        "-Wno-psabi",
        f"-I{NATIVE}",
        *flags,
    ]
    jobs = [[*common, "-c", NATIVE / f"{name}.cpp", "-o", f"{name.replace('/', '-')}.o"] for name in shared]
    for (name, extra), folder_name in product(kernels.items(), folders):
        if folder_name == "amplify" and name in unhashed:
            continue
        names = [
            f'-DKEYMEND_VECTOR_HEADER="vector/{name}.hpp"',
            f'-DKEYMEND_KERNEL_NAME="{name}"',
            f"-DKEYMEND_KERNEL_SYMBOL=kernel_{name}",
        ]
        jobs.append(
            [
                *common,
                *extra,
                *names,
                "-c",
                NATIVE / folder_name / "kernel.cpp",
                "-o",
                f"{folder_name}-{name}.o",
            ]
        )
    assert not any(process.wait() for process in [subprocess.Popen(job, cwd=folder) for job in jobs])

    def link(name, program="kernel_check.cpp"):
        check = ROOT / "tests" / "common" / "native" / program
        subprocess.run(
            [*common, f"-DKERNEL=kernel_{name}", check, *folder.glob("*.o"), "-o", folder / name], check=True
        )
        return folder / name

    return link


def output(command, given=b""):
    run = subprocess.run(command, input=given, capture_output=True, env={"ASAN_OPTIONS": "detect_leaks=0"})
    assert run.returncode == 0, run.stdout[-999:] + run.stderr
    return run.stdout


def assert_hashes(link, kernel, *emulator):
    tasks, hashes = hashes_by_the_oracle()
    assert output([*emulator, link(kernel, "hash_check.cpp")], tasks) == hashes


def assert_passes(link, kernel, *emulator):
    assert_hashes(link, kernel, *emulator)
    assert output([*emulator, link(kernel)]).decode().strip() == f"{kernel}: ok"


@cache
def hashes_by_the_oracle():
    chance, tasks, hashes = random.Random(1), [], []
    sizes = [*range(1, 70), *(int(2 ** chance.uniform(6, 15)) for _ in range(40))]
    sizes += 1 << 17, (1 << 17) - 128, *(int(2 ** chance.uniform(16, 18.5)) for _ in range(6))
    for size, output_bits in [*((size, chance.randint(1, size)) for size in sizes), (10**6, 612_345)]:
        bits, seed, hashed = random_case(size, output_bits)
        tasks += struct.pack("<QQ", size, output_bits), *map(np.packbits, (bits, seed))
        hashes.append(np.packbits(hashed))
    return b"".join(tasks), b"".join(hashes)


@pytest.fixture(scope="module")
def x86(tmp_path_factory):
    if platform.machine() != "x86_64" or not shutil.which("g++"):
        pytest.skip("needs g++ on x86-64")
    kernels = {name: FLAGS[name] for name in ("portable", "avx2", "avx512")}
    runnable = set(usable_kernels())
    if "avx512" not in runnable and "avx2" in runnable and HAS_SIMDE:
        kernels["avx512"] = EMULATE_AVX512
        runnable.add("avx512")
    return build(tmp_path_factory.mktemp("x86"), "g++", kernels, SANITISE), runnable


@pytest.mark.parametrize("kernel", ["portable", "avx2", "avx512"])
def test_x86_kernels_under_the_sanitisers(x86, kernel):
    link, runnable = x86
    if kernel not in runnable:
        pytest.skip(f"this CPU lacks {kernel}; libsimde-dev can stand in for avx512")
    assert_passes(link, kernel)


@pytest.mark.parametrize("bits", WIDE)
def test_the_wide_multipliers_give_the_same_hash_emulated_where_this_cpu_lacks_them(tmp_path, bits):
    narrow = "avx2" if bits == 256 else "avx512"
    real = narrow in usable_kernels() and _native.multiplier_bits(narrow, True) == bits
    if not (shutil.which("g++") and "avx2" in usable_kernels() and (real or HAS_SIMDE)):
        pytest.skip("needs g++, AVX2, and VPCLMULQDQ or libsimde-dev")
    name, flags = f"{narrow}_wide", [*FLAGS["avx2"], f"-DKEYMEND_EMULATE_MULTIPLIER={bits}"]
    kernels = {name: WIDE[bits] if real else flags}
    assert_hashes(build(tmp_path, "g++", kernels, SANITISE, ["amplify/toeplitz", "pages"], ["amplify"]), name)


@pytest.mark.parametrize("level", ["-O1", "-O3"])
def test_the_real_avx512_layer_compiles_cleanly_whatever_this_machine_has(tmp_path, level):
    if platform.machine() != "x86_64" or not shutil.which("g++"):
        pytest.skip("needs g++ on x86-64")
    build(tmp_path, "g++", {"avx512": FLAGS["avx512"]}, [level], shared=[])
    assert len(list(tmp_path.glob("*-avx512.o"))) == 5


def test_the_emulated_avx512_layer_compiles_where_the_real_one_runs(tmp_path):
    if "avx512" not in usable_kernels() or not HAS_SIMDE or not shutil.which("g++"):
        pytest.skip("needs g++, libsimde-dev and AVX-512; without that, the emulated layer itself is run")
    build(tmp_path, "g++", {"avx512": EMULATE_AVX512}, SANITISE, shared=[])
    assert len(list(tmp_path.glob("*-avx512.o"))) == 5


def test_neon_under_emulation(tmp_path):
    compiler, emulator = shutil.which("aarch64-linux-gnu-g++"), shutil.which("qemu-aarch64")
    if not (compiler and emulator):
        pytest.skip("needs g++-aarch64-linux-gnu and qemu-user")
    link = build(tmp_path, compiler, {"portable": [], "neon": FLAGS["neon"]}, SANITISE, unhashed=["portable"])
    assert_passes(link, "neon", emulator, "-L", "/usr/aarch64-linux-gnu")


def test_no_header_of_linux_is_asked_of_a_mac():
    if not shutil.which("g++"):
        pytest.skip("needs g++")
    mac = "-undef", "-nostdinc", "-D__APPLE__", "-D__aarch64__", '-DKEYMEND_VECTOR_HEADER="vector/neon.hpp"'
    listed = subprocess.check_output(
        ["g++", "-M", "-MG", *mac, f"-I{NATIVE}", *NATIVE.rglob("*.cpp")], text=True
    )
    system = {name for name in listed.split() if name.endswith(".h") and "nanobind" not in name}
    assert system <= {"sys/mman.h", "arm_neon.h"}
