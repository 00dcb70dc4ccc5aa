"""How much ldpc-soft discloses at first, and how much more after a stall. docs/rate-control.md has the why.

What a frame can carry varies by chance, so all steps are in units of that scatter.
"""

import math

import numpy as np

from keymend.common.bits import ceil_div
from keymend.common.ldpc.code import LANES
from keymend.common.ldpc.sketch import MAX_SUMS
from keymend.common.ldpc.soft.code import FEWEST_KEPT, FEWEST_PRECODE_ROWS, SoftShape, fit
from keymend.common.ldpc.soft.decoder import SoftRun
from keymend.common.ldpc.soft.ensembles import ensemble_for

FEEDBACK_BITS = 16  # a frame, each round: a size and a degree
FIRST_SUMS = 8
LOWEST_CAPACITY, HIGHEST_CAPACITY = 1e-6, 0.9  # a channel past either is taken for that one
_HIGHEST_RATE = 0.5
_FRAME_BITS, _CORE_WORDS = 1 << 22, 20_000  # longer frames gain little, and fit no cache
_AIM = 1.45  # scatters below the design's efficiency
_LENGTHS, _SHARES = (20, 22), (0.994, 1.0056)  # 2^20 bits are decoded for speed, and 2^22 for key
_DEAR_RATE = 0.15  # from here on iterations cost too much to aim past the design
_SAFE_AIM, _SAFE_SHARE = 6, 0.97  # where hardly a reveal can follow
_STEP, _GROWTH = 0.5, 1.5
_DOUBT_A_ROW = 0.9
_SURE = 3  # standard deviations
_BIAS = 0.1  # of the agreement, in a decoder that has stalled


def scatter(kept_bits: float) -> float:
    """The relative standard deviation of what a frame can carry."""
    return 1.7 / math.sqrt(kept_bits)


def most_frames(bits: int) -> int:
    return ceil_div(bits, LANES * _CORE_WORDS)


def plan(
    bits: int, capacity: float, seed: int, *, last_chance: bool, room: int
) -> tuple[int, SoftShape] | None:
    """The frames and their code. None if the block is too short for one, or `room` too small."""
    ensemble, words = ensemble_for(capacity), ceil_div(bits, LANES)
    rate = min(ensemble.efficiency * capacity, _HIGHEST_RATE)
    frames = max(bits // _FRAME_BITS, math.ceil(words * rate * ensemble.core / _CORE_WORDS))
    spread, columns = scatter(rate * bits / frames), ceil_div(words, frames)
    # The block waits for its worst frame.
    aim = (_SAFE_AIM if last_chance else _AIM) + math.sqrt(2 * math.log(frames))
    share = _SAFE_SHARE if last_chance else float(np.interp(math.log2(bits / frames), _LENGTHS, _SHARES))
    rate *= (share if rate < _DEAR_RATE else min(share, 1)) * (1 - aim * spread)
    # Padding is known, so it is kept for nothing.
    padding = columns - bits / frames / LANES
    kept = max(round(rate * bits / frames / LANES + padding), columns - room // (frames * LANES))
    most = min(min(capacity, _HIGHEST_RATE) * columns + padding + 1, columns - FEWEST_PRECODE_ROWS)
    return (frames, fit(ensemble, columns, kept, seed)) if FEWEST_KEPT <= kept <= most else None


def reveal_degree(run: SoftRun) -> int:
    """A parity helps most if it holds about one bit that is in doubt."""
    return min(max(round(_DOUBT_A_ROW / max(run.doubt, 1e-9)), 1), 255)


def reveal_share(kept: int, stalls: int, trust: float, *, last_chance: bool) -> float:
    """Of `kept`, the words that the reveals so far have left. `trust` is the frame's best so far."""
    step = _STEP * scatter(LANES * kept) * _GROWTH ** (stalls - 1)
    if last_chance:
        step += _SAFE_AIM * scatter(LANES * kept) + 1 - _SAFE_SHARE
    return min(max(step, 1 - math.sqrt(trust)), 0.5)


def trust_in(run: SoftRun) -> float:
    """At best, how well the checks foretell the LLRs. Below 1, the channel is much worse than was thought."""
    return max(run.agreement / max(run.expected, 1e-9) + _SURE / math.sqrt(run.expected + 1e-9) + _BIAS, 0)


def first_sums(run: SoftRun, *, last_chance: bool) -> int:
    """Wrong bits come in chains, with an unsatisfied check at each end."""
    return MAX_SUMS if last_chance else FIRST_SUMS + run.unsatisfied_checks


def shows_relation(run: SoftRun) -> bool:
    return run.agreement > _SURE * math.sqrt(run.expected)


def should_show_relation(run: SoftRun, stalls: int) -> bool:
    """Not at once: with a hint that is far too high, only reveals bring it out."""
    return stalls > 2 and run.expected > 100
