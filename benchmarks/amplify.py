"""The speed and peak memory of the hash, on one core, with an output half as long as the input."""

import ctypes
import secrets
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import ExitStack
from functools import partial
from statistics import median
from typing import Any

import numpy as np

from benchmarks.run import Run, Tables, table
from keymend.common import _native
from keymend.common.amplify.toeplitz import hash_bits
from keymend.common.bits import BitString

SIZES = {"2^22": 1 << 22, "10^7": 10**7, "10^8": 10**8}
# For a length on each line: the CPU seconds of a hash, and the peak MiB so far. Every release can run it.
_TIMER = """
import os, sys, time, keymend
for line in sys.stdin:
    bits, seed = (os.urandom(int(line) // 8) for _ in range(2))
    started = time.process_time()
    keymend.amplify(bits, seed, int(line) // 2, key_bits=int(line))
    peak = next(each.split()[1] for each in open("/proc/self/status") if each.startswith("VmHWM"))
    print(time.process_time() - started, int(peak) // 1024, flush=True)
"""

Timer = Callable[[], float]


def timed(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


def in_a_process(stack: ExitStack, python: str) -> Callable[[int], list[float]]:
    pipes: Any = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    server: Any = stack.enter_context(subprocess.Popen([python, "-P", "-c", _TIMER], text=True, **pipes))

    def ask(bits: int) -> list[float]:
        print(bits, file=server.stdin, flush=True)
        return [*map(float, server.stdout.readline().split())]

    return ask


def bitpolymul(library: str, bits: int) -> float:
    """The faster of its two multipliers, on the seed's length, which it needs padded to a power of two."""
    words = 1 << (bits // 64 - 1).bit_length()
    space = np.frombuffer(bytearray(secrets.token_bytes(32 * words + 32)), np.uint8)
    start = space.ctypes.data + -space.ctypes.data % 32
    product, first, second = (ctypes.c_void_p(start + 8 * words * at) for at in (2, 0, 1))
    multipliers = (ctypes.CDLL(library)[f"bitpolymul_2_{field}"] for field in (64, 128))
    return min(timed(partial(each, product, first, second, words)) for each in multipliers)


def lead(ours: Timer, other: Timer, turns: int) -> float:
    return median(other() / ours() for _ in range(turns))


def measure(run: Run) -> Tables:
    rows, against = [], []
    has_wide = _native.multiplier_bits(_native.kernels()[0], True) > 128
    with ExitStack() as stack:
        ask = in_a_process(stack, sys.executable)
        ask_release = in_a_process(stack, run.release) if run.release else None
        for name, bits in SIZES.items():
            key, seed = (BitString(secrets.token_bytes(bits // 8), bits) for _ in range(2))
            wide, narrow = (
                partial(timed, partial(hash_bits, key, seed.data, bits // 2, wide=each))
                for each in (True, False)
            )
            turns = max(5, min(21, 2 * 10**8 // bits))
            over_narrow = lead(wide, narrow, turns) if has_wide else None
            over_peer = (
                lead(wide, partial(bitpolymul, run.bitpolymul, bits), turns) if run.bitpolymul else None
            )
            rows.append([name, 1000 * median(wide() for _ in range(turns)), over_narrow, over_peer])
            if ask_release:
                against.append([name, median(ask_release(bits)[0] / ask(bits)[0] for _ in range(turns))])
        seconds, peak = ask(1 << 28)
    return {
        "hash": table(
            ["input bits", "CPU ms", "times the 128-bit multiplier's speed", "times bitpolymul2's"], rows
        ),
        "longest-hash": table(
            ["input bits", "CPU seconds", "peak MiB, from packed bytes"], [["2^28", seconds, int(peak)]]
        ),
        "hash-against-the-release": table(["input bits", "times as fast"], against),
    }
