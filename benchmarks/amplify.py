"""The speed and peak memory of `keymend.amplify`, on one core, with an output half as long as the input."""

import ctypes
import secrets
import statistics
import subprocess
import sys
import time
from collections.abc import Callable
from functools import partial

import click
import numpy as np

from keymend import amplify
from keymend.cli.output import print_table

_PEAK = """
import os, resource, numpy, keymend
bits, seed = os.urandom(1 << 25), os.urandom(1 << 25)
if {arrays}:
    bits, seed = (numpy.unpackbits(numpy.frombuffer(each, "u1")) for each in (bits, seed))
    seed = seed[:-1]
keymend.amplify(bits, seed, {output_bits})
print(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)
"""


def products(library: str, bits: int) -> list[Callable[[], object]]:
    """Both of its multipliers, on the seed's length, which it needs padded to a power of two."""
    words = 1 << (bits // 64 - 1).bit_length()
    space = np.frombuffer(bytearray(secrets.token_bytes(32 * words + 32)), np.uint8)
    start = space.ctypes.data + -space.ctypes.data % 32
    product, first, second = (ctypes.c_void_p(start + 8 * words * at) for at in (2, 0, 1))
    loaded = ctypes.CDLL(library)

    def multiply(name: str, _keep_alive: object) -> None:
        loaded[name](product, first, second, words)

    return [partial(multiply, f"bitpolymul_2_{field}", space) for field in (64, 128)]


def seconds(work: Callable[[], object]) -> float:
    started = time.process_time()
    work()
    return time.process_time() - started


@click.command(help=__doc__)
@click.option("--bitpolymul", metavar="FILE", help="bitpolymul2 as a shared library, to time in turns.")
def main(bitpolymul: str | None) -> None:
    for arrays, output_bits in (False, 1 << 27), (False, (1 << 28) - 1), (True, 1 << 27):
        script = _PEAK.format(arrays=arrays, output_bits=output_bits)
        peak = int(subprocess.check_output([sys.executable, "-P", "-c", script]))
        print(f"2^28 bits to {output_bits}, {'arrays' if arrays else 'packed'}: {peak} MiB in all")
    rows = []
    for bits in 10**6, 10**7, 10**8, 1 << 28:
        ours = partial(amplify, secrets.token_bytes(bits // 8), secrets.token_bytes(bits // 8), bits // 2)
        works: list[Callable[[], object]] = [ours, *(products(bitpolymul, bits) if bitpolymul else [])]
        turns = [[seconds(work) for work in works] for _ in range(5)]
        own, *others = (1000 * statistics.median(each) for each in zip(*turns, strict=True))
        rows.append([bits, own, *([min(others), min(others) / own] if others else [])])
    print_table(["input bits", "CPU ms", "bitpolymul2's faster", "ratio"][: len(rows[0])], rows)


if __name__ == "__main__":
    main()
