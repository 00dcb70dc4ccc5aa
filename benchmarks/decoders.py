"""The decoders alone, on one core, beside PyPI's `ldpc` on the same matrices if that is installed."""

import time
from importlib.util import find_spec
from itertools import islice
from typing import Any

import numpy as np
import scipy.sparse

from benchmarks.run import Run, Tables, table
from keymend import Decoder, reconcile
from keymend.common.bits import lanes_of
from keymend.common.entropy import binary_entropy
from keymend.common.ldpc.code import LANES, shared_code
from keymend.common.ldpc.decoder import cpu_seconds, usable_kernels
from keymend.common.ldpc.ensembles import fit
from keymend.lab.channel import Channel
from keymend.lab.trials import run_trial

QBER, EFFICIENCY, FRAME_BITS = 0.08, 1.13, 1 << 17
_ITERATIONS = 100  # theirs update all checks at once, which takes twice as many as our default

Row = list[Any]


def theirs(matrix: Any, qber: float, errors: list[Any]) -> tuple[int, float] | None:
    """The frames that it lost, and its Mbit/s."""
    if not find_spec("ldpc"):
        return None
    from ldpc import BpDecoder

    decoder = BpDecoder(matrix, error_rate=qber, max_iter=_ITERATIONS, bp_method="product_sum")
    syndromes, started = [matrix @ each % 2 for each in errors], time.process_time()
    lost = sum(not np.array_equal(*pair) for pair in zip(map(decoder.decode, syndromes), errors, strict=True))
    return lost, len(errors) * matrix.shape[1] / (time.process_time() - started) / 1e6


def beside(name: str, lost: str, speed: float, peer: tuple[int, float] | None, frames: int) -> Row:
    return [name, lost, speed, peer and f"{peer[0]} of {frames}", peer and speed / peer[1]]


def sparse(rows: Any, columns: Any) -> Any:
    return scipy.sparse.csr_matrix((np.ones(rows.size, np.uint8), (rows, columns)))


def of_the_daemons() -> list[Row]:
    columns = FRAME_BITS // LANES
    code = shared_code(fit("fast", columns, int(EFFICIENCY * binary_entropy(QBER) * columns)))
    errors = [lanes_of((one ^ other).words()) for one, other in islice(Channel(QBER).pairs(FRAME_BITS, 1), 3)]
    peer = theirs(sparse(*code.ones()), QBER, errors)
    trials = {
        name: run_trial(code, QBER, 30 if name == "portable" else 500, kernel=name)
        for name in usable_kernels()
    }
    return [
        beside(
            f"the daemons' code, `{name}`",
            f"{each.failed} of {each.frames}",
            each.mbit_per_s,
            peer,
            len(errors),
        )
        for name, each in trials.items()
    ]


def of_a_users_matrix(qber: float, bits: int = 8000, frames: int = 320) -> Row:
    """Each bit is in three checks, and each check has six bits, as in Gallager's construction."""
    random, checks = np.random.default_rng(1), bits // 6
    rows = np.concatenate([third * checks + random.permutation(bits) % checks for third in range(3)])
    matrix = sparse(rows, np.tile(np.arange(bits), 3))
    decoder, errors = Decoder(matrix), (random.random((frames, bits)) < qber).view(np.uint8)
    syndromes, started = decoder.syndrome(errors), time.process_time()
    lost = (decoder.decode(np.zeros_like(errors), syndromes, qber) != errors).any(axis=1).sum()
    speed, name = errors.size / (time.process_time() - started) / 1e6, f"`Decoder`, at {100 * qber:g} %"
    return beside(name, f"{lost} of {frames}", speed, theirs(matrix, qber, [*errors]), frames)


def in_a_session(method: str, qber: float) -> float:
    """Mbit/s of the decoder's CPU time, with its set-up, stalls and searches."""
    blocks, started = 10, cpu_seconds()
    for alices, bobs in islice(Channel(qber).pairs(1 << 22, 1), blocks):
        assert reconcile(alices.data, bobs.data, method=method, qber_hint=qber)[1].key == alices.data
    return (blocks << 22) / (cpu_seconds() - started) / 1e6


def measure(_: Run) -> Tables:
    rows = [*of_the_daemons(), of_a_users_matrix(0.05), of_a_users_matrix(0.078)]
    sessions = [
        [f"`{name}`", *(in_a_session(name, qber) for qber in (0.02, 0.08))]
        for name in ("polar", "ldpc-fast", "ldpc")
    ]
    return {
        "decoders": table(["", "frames lost", "Mbit/s", "`ldpc` lost", "times as fast as `ldpc`"], rows),
        "polar-decoder": table(["Mbit/s, at a QBER of", "2 %", "8 %"], sessions),
    }
