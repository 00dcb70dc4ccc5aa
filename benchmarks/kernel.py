"""The decoder alone, on one core: every kernel this CPU has, beside PyPI's `ldpc` on the same matrix."""

import time

import click
import numpy as np
import scipy.sparse
from ldpc import BpDecoder

from keymend.cli.options import RATE
from keymend.cli.output import print_table
from keymend.common.bits import lanes_of
from keymend.common.entropy import binary_entropy
from keymend.common.ldpc.code import LANES, Code, shared_code
from keymend.common.ldpc.decoder import usable_kernels
from keymend.common.ldpc.ensembles import fit
from keymend.lab.channel import Channel
from keymend.lab.trials import Trial, run_trial


def pypi_trial(code: Code, qber: float, frames: int) -> Trial:
    rows, columns = code.ones()
    matrix = scipy.sparse.csr_matrix((np.ones(rows.size, np.uint8), (rows, columns)))
    decoder = BpDecoder(matrix, error_rate=qber, max_iter=100, bp_method="product_sum", schedule="parallel")
    pairs, failed, iterations, seconds = Channel(qber).pairs(LANES * code.columns, 1), 0, 0, 0.0
    for _ in range(frames):
        alice, bob = next(pairs)
        errors = (alice ^ bob).words()
        syndrome = lanes_of(code.syndrome(errors))
        started = time.perf_counter()
        found = decoder.decode(syndrome)
        seconds += time.perf_counter() - started
        failed += not np.array_equal(found, lanes_of(errors))
        iterations += decoder.iter
    efficiency = code.rows / code.columns / binary_entropy(qber)
    bits = frames * LANES * code.columns
    return Trial(
        frames,
        failed,
        efficiency,
        iterations / frames,
        bits / seconds / 1e6,
        iterations * rows.size / seconds,
    )


@click.command(help=__doc__)
@click.option("--qber", type=RATE, default="8%")
@click.option("--efficiency", default=1.129)
@click.option("--bits", default=1 << 17)
@click.option("--family", default="fast")
@click.option("--frames", default=1000, help="For a vector kernel; the slower decoders get fewer.")
def main(qber: float, efficiency: float, bits: int, family: str, frames: int) -> None:
    columns = bits // LANES
    code = shared_code(fit(family, columns, int(efficiency * binary_entropy(qber) * columns)))
    trials = {
        kernel: run_trial(code, qber, frames // 20 + 1 if kernel == "portable" else frames, kernel=kernel)
        for kernel in usable_kernels()
    }
    theirs = trials["PyPI ldpc"] = pypi_trial(code, qber, frames // 200 + 1)
    print_table(
        ["decoder", "f", "failed", "iterations", "G edge updates/s", "Mbit/s", "times PyPI ldpc"],
        (
            [
                name,
                trial.efficiency,
                f"{trial.failed} of {trial.frames}",
                trial.iterations,
                (trial.edge_updates_per_s or 0) / 1e9,
                trial.mbit_per_s,
                trial.mbit_per_s / theirs.mbit_per_s,
            ]
            for name, trial in trials.items()
        ),
    )


if __name__ == "__main__":
    main()
