"""Decodes simulated frames with one code and without daemons, in order to judge codes and kernels."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from keymend.common.entropy import efficiency
from keymend.common.ldpc.code import LANES, Code
from keymend.common.ldpc.decoder import BitDecoder
from keymend.lab.channel import Channel
from keymend.matrices.decoder import Decoder as MatrixDecoder
from keymend.matrices.matrix import Matrix


@dataclass(frozen=True)
class Trial:
    """Holds what was measured over the frames of one trial."""

    frames: int
    failed: int
    efficiency: float | None
    # This is the mean for a frame. It is None where frames are decoded together, and so share their
    # iterations.
    iterations: float | None
    mbit_per_s: float
    edge_updates_per_s: float | None


def run_trial(
    code: Code,
    qber: float,
    frames: int,
    seed: int = 1,
    kernel: str = "auto",
    on_progress: Callable[[float], None] = lambda _: None,
) -> Trial:
    """Decodes simulated frames with one of keymend's codes, on one core.

    Each frame gets one run of the decoder, with no further parities. The time includes setting up the
    decoder, and the frames that fail.
    """
    bits = LANES * code.columns
    failed, iterations, seconds = 0, 0, 0.0
    for done, (alice, bob) in enumerate(islice(Channel(qber).pairs(bits, seed), frames), 1):
        errors = (alice ^ bob).words()
        syndrome = code.syndrome(errors)
        started = time.perf_counter()
        result = BitDecoder(code.edges, code.columns, qber, kernel=kernel).run(code.row_ends, syndrome)
        seconds += time.perf_counter() - started
        failed += not np.array_equal(result.pattern, errors)
        iterations += result.iterations
        on_progress(done / frames)
    leak = efficiency(LANES * code.rows, bits, qber)
    return Trial(
        frames,
        failed,
        leak,
        iterations / frames,
        frames * bits / seconds / 1e6,
        iterations * LANES * code.edges.size / seconds,
    )


def run_matrix_trial(
    matrix: Matrix,
    qber: float,
    frames: int,
    seed: int = 1,
    on_progress: Callable[[float], None] = lambda _: None,
) -> Trial:
    """Decodes simulated frames with a user's parity-check matrix, 64 frames at a time."""
    decoder, pairs = MatrixDecoder(matrix), Channel(qber).pairs(matrix.bits, seed)
    failed, seconds = 0, 0.0
    for first in range(0, frames, LANES):
        batch = [[key.unpack() for key in pair] for pair in islice(pairs, min(LANES, frames - first))]
        alices, bobs = np.array(batch).swapaxes(0, 1)
        syndromes = decoder.syndrome(alices)
        started = time.perf_counter()
        decoded = decoder.decode(bobs, syndromes, qber)
        seconds += time.perf_counter() - started
        failed += int((decoded != alices).any(axis=1).sum())
        on_progress((first + len(batch)) / frames)
    leak = efficiency(matrix.checks, matrix.bits, qber)
    return Trial(frames, failed, leak, None, frames * matrix.bits / seconds / 1e6, None)
