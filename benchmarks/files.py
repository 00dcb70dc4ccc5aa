"""Measures the CPU time in which `keymend pair` reads a CSV of both sites' detections.

Usage: python -m benchmarks.files [PYTHON], where PYTHON is that of an earlier release, to time in turns.
"""

import resource
import subprocess
import sys
from pathlib import Path
from statistics import median
from tempfile import TemporaryDirectory

import numpy as np

FEW, MANY, TURNS = 30_000, 3_000_000, 7
_FLAGS = "--basis-column alice_basis --basis-column bob_basis --method polar --qber-hint 2%"


def write_table(path: Path, rows: int) -> Path:
    random, last_pulse = np.random.default_rng(rows), 0
    with path.open("w") as file:
        file.write("pulse,alice_basis,alice_bit,bob_basis,bob_bit\n")
        for _ in range(rows // FEW):
            last_pulse = (pulses := last_pulse + np.cumsum(random.geometric(0.02, FEW)))[-1]
            bits, hers, his, coins = random.integers(0, 2, (4, FEW))
            seen = np.where(hers == his, bits ^ (random.random(FEW) < 0.02), coins)
            columns = pulses, np.take([*"ZX"], hers), bits, np.take([*"ZX"], his), seen
            file.writelines(map("{},{},{},{},{}\n".format, *(each.tolist() for each in columns)))
    return path


def cpu_seconds(python: str, path: Path) -> float:
    """Returns the CPU time of the command and its daemons."""
    command = [python, "-P", "-m", "keymend", "pair", str(path), *_FLAGS.split(), "--out", f"{path}.keys"]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    subprocess.run(command, check=True, capture_output=True)
    return sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def main(release: str | None = None) -> None:
    with TemporaryDirectory() as folder:
        paths = {rows: write_table(Path(folder, f"{rows}.csv"), rows) for rows in (FEW, MANY, 10 * MANY)}
        cases = [(sys.executable, rows) for rows in paths]
        cases += [(release, rows) for rows in (FEW, MANY) if release]
        turns = [{case: cpu_seconds(case[0], paths[case[1]]) for case in cases} for _ in range(TURNS)]

    def net(python: str, rows: int) -> float:
        """The shortest table shows what it costs to start the three processes."""
        return median(turn[python, rows] for turn in turns) - median(turn[python, FEW] for turn in turns)

    for python, rows in cases:
        print(f"{python}, {rows:,} rows:", *(f"{turn[python, rows]:.2f}" for turn in turns))
    print(f"{MANY:,} rows take {(ours := net(sys.executable, MANY)):.2f} CPU seconds.")
    print(f"Ten times as many take {net(sys.executable, 10 * MANY) / ours:.1f} times as long.")
    if release:
        print(f"That is {ours / net(release, MANY):.2f} of the release's time on {MANY:,} rows.")


if __name__ == "__main__":
    main(*sys.argv[1:])
