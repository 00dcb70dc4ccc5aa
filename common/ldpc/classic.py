"""The paper's pool of codes and its rate modulation (Elkouss, Martinez-Mateo and Martin, section 3).

It serves one range of QBER for each code, and a frame fails once no punctured bit is left to reveal.
"""

import math
from functools import lru_cache

from keymend.common.bits import Indices, ceil_div
from keymend.common.entropy import binary_entropy
from keymend.common.ldpc.code import LANES, CodeShape, shared_code
from keymend.common.ldpc.ensembles import FEWEST_ROWS, fit
from keymend.common.ldpc.layout import puncturing_order

FRAME_BITS = 200_000
PAYLOAD_BITS = 180_000  # delta = 0.1 of a frame is punctured or shortened
# The paper's are 0.7, 0.6 and 0.5. High rates lie closer, since they bear little puncturing.
RATES = (0.98, 0.96, 0.94, 0.92, 0.9, 0.87, 0.84, 0.8, 0.75, 0.7, 0.6, 0.5, 0.4, 0.0)
_DEGREE_TWO_KEPT = 0.92  # the paper's protocol has no cheap cure for a wrong word


def framing(key_bits: int) -> tuple[int, int]:
    """Frames and columns. A block that is no multiple of 180,000 bits scales n down, keeping delta."""
    frames = ceil_div(key_bits, PAYLOAD_BITS)
    return frames, ceil_div(ceil_div(key_bits, frames) * FRAME_BITS, PAYLOAD_BITS * LANES)


def pool(columns: int) -> list[CodeShape]:
    """Highest rate first."""
    rows = (min(max(round((1 - rate) * columns), FEWEST_ROWS), columns) for rate in RATES)
    return [fit("long", columns, count, _DEGREE_TWO_KEPT) for count in rows]


def working_efficiency(qber: float, payload_bits: int) -> float:
    """The paper's f(epsilon'): about one frame in a few hundred needs a reveal."""
    errors = max(qber * payload_bits, 1)
    return 1.096 + 3.5 * max(1 / math.sqrt(errors) - 1 / math.sqrt(0.055 * PAYLOAD_BITS), 0)


def syndrome_target(qber: float, payload_bits: int) -> float:
    """(1 - R)(n - d), where R = 1 - f h."""
    return working_efficiency(qber, payload_bits) * binary_entropy(qber) * payload_bits


def punctured_bits(shape: CodeShape, payload_bits: int, target: float) -> int:
    """p = d - s, where s = ceil((R0 - R (1 - d / n)) n), within what the code can hide."""
    n = LANES * shape.columns
    d = n - payload_bits
    shortened = math.ceil(n - LANES * shape.rows - (payload_bits - target))
    return max(min(d - shortened, d, LANES * hiding_columns(shape).size), 0)


@lru_cache(maxsize=16)
def hiding_columns(shape: CodeShape) -> Indices:
    return puncturing_order(shared_code(shape))
