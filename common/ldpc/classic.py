"""The pool of codes of `ldpc-classic`, and how their rate is adapted to a QBER.

It follows section 3 of Elkouss, Martinez-Mateo and Martin, called "the paper" below. Of a frame's n bits, d
are not key. Of those, p are *punctured*: Alice fills them with private random values, each of which hides one
bit of the syndrome. The other s are *shortened*: both sides know their values. The rest of the frame is its
*payload* of key bits.

Each code serves one range of QBER, and a frame fails once no punctured bit is left to reveal.
"""

import math
from functools import lru_cache

from keymend.common.bits import Indices, ceil_div
from keymend.common.entropy import binary_entropy
from keymend.common.ldpc.code import LANES, CodeShape, shared_code
from keymend.common.ldpc.ensembles import FEWEST_ROWS, fit
from keymend.common.ldpc.layout import puncturing_order

FRAME_BITS = 200_000
PAYLOAD_BITS = 180_000  # The rest of a frame, a share of delta = 0.1, is punctured or shortened.
# The paper's rates are 0.7, 0.6 and 0.5. The high rates lie closer together, since their codes bear little
# puncturing.
RATES = (0.98, 0.96, 0.94, 0.92, 0.9, 0.87, 0.84, 0.8, 0.75, 0.7, 0.6, 0.5, 0.4, 0.0)
# Fewer columns of degree 2 make it rarer that Bob decodes to a wrong word, for which the paper's protocol has
# no cheap cure.
_DEGREE_TWO_KEPT = 0.92


def framing(key_bits: int) -> tuple[int, int]:
    """Returns the number of frames, and the number of columns in each.

    If the block is not a multiple of 180,000 bits, the frame length n is scaled down and delta is kept.
    """
    frames = ceil_div(key_bits, PAYLOAD_BITS)
    return frames, ceil_div(ceil_div(key_bits, frames) * FRAME_BITS, PAYLOAD_BITS * LANES)


def pool(columns: int) -> list[CodeShape]:
    """Returns the shape of a code for each of `RATES`, with the highest rate first."""
    rows = (min(max(round((1 - rate) * columns), FEWEST_ROWS), columns) for rate in RATES)
    return [fit("long", columns, count, _DEGREE_TWO_KEPT) for count in rows]


def working_efficiency(qber: float, payload_bits: int) -> float:
    """Returns the efficiency to aim for, which is the paper's f(epsilon').

    At this efficiency, about one frame in a few hundred needs a reveal.
    """
    errors = max(qber * payload_bits, 1)
    return 1.096 + 3.5 * max(1 / math.sqrt(errors) - 1 / math.sqrt(0.055 * PAYLOAD_BITS), 0)


def syndrome_target(qber: float, payload_bits: int) -> float:
    """Returns how many bits a frame should disclose.

    In the paper's terms this is (1 - R)(n - d), where R = 1 - f h and h is the binary entropy of the QBER.
    """
    return working_efficiency(qber, payload_bits) * binary_entropy(qber) * payload_bits


def punctured_bits(shape: CodeShape, payload_bits: int, target: float) -> int:
    """Returns how many bits to puncture so that a frame discloses `target` bits.

    In the paper's terms this is p = d - s, where s = ceil((R0 - R (1 - d / n)) n) and R0 is the code's own
    rate. The result is limited to the number of bits that the code can hide.
    """
    n = LANES * shape.columns
    d = n - payload_bits
    shortened = math.ceil(n - LANES * shape.rows - (payload_bits - target))
    return max(min(d - shortened, d, LANES * hiding_columns(shape).size), 0)


@lru_cache(maxsize=16)
def hiding_columns(shape: CodeShape) -> Indices:
    """Returns the columns of this code that may be punctured, best first."""
    return puncturing_order(shared_code(shape))
