"""`keymend.Decoder` on 64 frames a call, beside PyPI's `ldpc` on the same frames, each on one core."""

import time
from pathlib import Path

import click
import numpy as np
import scipy.sparse
from ldpc import BpDecoder

from keymend import Decoder
from keymend.cli.options import PATH, RATE, list_of
from keymend.cli.output import print_table
from keymend.matrices.reading import matrix_of

_FRAMES_A_CALL = 64
_ITERATIONS = 100  # theirs update all checks at once, which takes twice as many as our default


@click.command(help=__doc__)
@click.argument("path", type=PATH)
@click.option("--qbers", type=list_of(RATE), required=True)
@click.option("--calls", default=10)
@click.option("--seed", default=1)
def main(path: Path, qbers: list[float], calls: int, seed: int) -> None:
    matrix, random, rows = matrix_of(path), np.random.default_rng(seed), []
    ones = np.ones(matrix.rows.size, np.uint8)
    sparse = scipy.sparse.csr_matrix((ones, (matrix.rows, matrix.columns)), (matrix.checks, matrix.bits))
    ours = Decoder(matrix)
    for qber in qbers:
        theirs = BpDecoder(sparse, error_rate=qber, max_iter=_ITERATIONS, bp_method="product_sum")
        seconds, failed = np.zeros(2), np.zeros(2, int)
        for _ in range(calls):
            alices = random.integers(0, 2, (_FRAMES_A_CALL, matrix.bits), np.uint8)
            errors = (random.random(alices.shape) < qber).view(np.uint8)
            bobs, syndromes, differences = alices ^ errors, ours.syndrome(alices), ours.syndrome(errors)
            marks = [time.process_time()]
            decoded = ours.decode(bobs, syndromes, qber)
            marks.append(time.process_time())
            found = np.array([theirs.decode(difference) for difference in differences])
            seconds += np.diff([*marks, time.process_time()])
            failed += (decoded != alices).any(axis=1).sum(), (found != errors).any(axis=1).sum()
        speed = calls * alices.size / seconds / 1e6
        rows.append([qber, calls * _FRAMES_A_CALL, *failed, *speed, speed[0] / speed[1]])
    print_table(
        ["QBER", "frames", "ours failed", "theirs failed", "our Mbit/s", "their Mbit/s", "ratio"], rows
    )


if __name__ == "__main__":
    main()
