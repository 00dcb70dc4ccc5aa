"""Rate control for `ldpc-soft`: how much to disclose at first, and how much more after a stall.

How many bits a frame can keep and still decode varies by chance. The relative standard deviation of that
number is the *scatter*, and all steps are measured in scatters. `last_chance` means that at most one more
reveal is allowed. docs/rate-control.md gives the reasons for the choices.
"""

import math

import numpy as np

from keymend.common.bits import ceil_div
from keymend.common.ldpc.code import LANES
from keymend.common.ldpc.sketch import MAX_SUMS
from keymend.common.ldpc.soft.code import FEWEST_KEPT, FEWEST_PRECODE_ROWS, SoftShape, fit
from keymend.common.ldpc.soft.decoder import SoftRun
from keymend.common.ldpc.soft.ensembles import ensemble_for

FEEDBACK_BITS = 16  # In each round, Bob answers for each frame with a byte for a size and one for a degree.
FIRST_SUMS = 8
# A capacity outside this range is taken to be at its nearer end.
LOWEST_CAPACITY, HIGHEST_CAPACITY = 1e-6, 0.9
_HIGHEST_RATE = 0.5
_FRAME_BITS, _CORE_WORDS = 1 << 22, 20_000  # Longer frames gain little, and fit in no CPU cache.
_AIM = 1.45  # Alice starts so many scatters below the efficiency that the ensemble was designed for.
# The rate is scaled by these shares at these values of log2(frame bits). A frame of 2^20 bits is tuned for
# speed, and one of 2^22 bits for the most key.
_LENGTHS, _SHARES = (20, 22), (0.994, 1.0056)
_DEAR_RATE = 0.15  # From this rate on, iterations cost too much to aim past the ensemble's design.
_SAFE_AIM, _SAFE_SHARE = 6, 0.97  # These are the aim and the share when at most one reveal can follow.
# Bob's first step is `_STEP` scatters, and each further stall multiplies it by `_GROWTH`.
_STEP, _GROWTH = 0.5, 1.5
# Each parity of a reveal should cover about this many bits that are in doubt.
_DOUBT_A_ROW = 0.9
_SURE = 3  # A difference of so many standard deviations is taken to be real.
_BIAS = 0.1  # This allows for the bias in the relative agreement of a decoder that has stalled.


def scatter(kept_bits: float) -> float:
    """Returns the relative standard deviation of the number of bits that a frame can keep."""
    return 1.7 / math.sqrt(kept_bits)


def most_frames(bits: int) -> int:
    """Returns an upper bound on the number of frames that `plan` chooses for a block of this length."""
    return ceil_div(bits, LANES * _CORE_WORDS)


def plan(
    bits: int, capacity: float, seed: int, *, last_chance: bool, room: int, most_core: int = _CORE_WORDS
) -> tuple[int, SoftShape] | None:
    """Returns the number of frames for a block, and the shape of their code.

    `room` is the most bits that Alice may disclose. The result is None if that is too few, or if the block is
    too short for a code. `most_core` limits the words in the core of each frame.
    """
    ensemble, words = ensemble_for(capacity), ceil_div(bits, LANES)
    rate = min(ensemble.efficiency * capacity, _HIGHEST_RATE)
    frames = max(bits // _FRAME_BITS, math.ceil(words * rate * ensemble.core / most_core))
    spread, columns = scatter(rate * bits / frames), ceil_div(words, frames)
    # The block waits for its worst frame, so more frames call for a more cautious aim.
    aim = (_SAFE_AIM if last_chance else _AIM) + math.sqrt(2 * math.log(frames))
    share = _SAFE_SHARE if last_chance else float(np.interp(math.log2(bits / frames), _LENGTHS, _SHARES))
    rate *= (share if rate < _DEAR_RATE else min(share, 1)) * (1 - aim * spread)
    # Both sides know the padding, so it adds to the words kept at no cost.
    padding = columns - bits / frames / LANES
    kept = max(round(rate * bits / frames / LANES + padding), columns - room // (frames * LANES))
    most = min(min(capacity, _HIGHEST_RATE) * columns + padding + 1, columns - FEWEST_PRECODE_ROWS)
    return (frames, fit(ensemble, columns, kept, seed)) if FEWEST_KEPT <= kept <= most else None


def reveal_degree(run: SoftRun) -> int:
    """Returns how many words of the core each row of the next reveal should cover.

    A parity helps most if it holds about one bit that is in doubt.
    """
    return min(max(round(_DOUBT_A_ROW / max(run.doubt, 1e-9)), 1), 255)


def reveal_share(kept: int, stalls: int, trust: float, *, last_chance: bool) -> float:
    """Returns how many rows to ask for after a stall, as a share of `kept`.

    `kept` counts the words that the reveals so far have left undisclosed. `trust` is the highest value that
    `trust_in` has given for this frame.
    """
    step = _STEP * scatter(LANES * kept) * _GROWTH ** (stalls - 1)
    if last_chance:
        step += _SAFE_AIM * scatter(LANES * kept) + 1 - _SAFE_SHARE
    return min(max(step, 1 - math.sqrt(trust)), 0.5)


def trust_in(run: SoftRun) -> float:
    """Returns a generous estimate of how well the checks predict the LLRs, relative to what is expected.

    A result below 1 means that the channel is much worse than was thought.
    """
    return max(run.agreement / max(run.expected, 1e-9) + _SURE / math.sqrt(run.expected + 1e-9) + _BIAS, 0)


def first_sums(run: SoftRun, *, last_chance: bool) -> int:
    """Returns how many power sums to ask for at first, when only a few bits are still wrong.

    Wrong bits come in chains with an unsatisfied check at each end, so more such checks call for more sums.
    """
    return MAX_SUMS if last_chance else FIRST_SUMS + run.unsatisfied_checks


def shows_relation(run: SoftRun) -> bool:
    """Says whether the checks agree with Bob's LLRs too well for the two sites' data to be unrelated."""
    return run.agreement > _SURE * math.sqrt(run.expected)


def should_show_relation(run: SoftRun, stalls: int) -> bool:
    """Says whether related data would have passed `shows_relation` by this point.

    That is not so at the first stalls. If the hint was far too high, only reveals bring the relation out.
    """
    return stalls > 2 and run.expected > 100
