"""What the link's earlier blocks, a hint or a sample say about the next block's QBER.

The forecast is a moving average of ln QBER, over whichever span has lately predicted best. A forecast
that is too low costs a reveal, and one too high is key lost for good. So after a jump upwards, and on a link
that keeps jumping, it admits that it does not know.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from keymend.common.protocol.attempt import Attempt, Memory

VAGUE = 0.15  # a spread beyond which a forecast is no use
_MEMORY = 32  # blocks
_JUMP = 0.25  # in ln QBER, beyond counting noise
_SURE = 3  # standard deviations of counting noise
_ERROR_FREE = 0.001  # or nearly
_SPANS = 1 << np.arange(_MEMORY.bit_length())[:, None]


@dataclass(frozen=True)
class Forecast:
    """`qber` is None when all that is known is a range."""

    qber: float | None = None
    spread: float = 0.0  # standard deviation of ln QBER, before a block's own counting noise
    lowest: float = 0.005
    highest: float = 0.10
    on_trust: bool = False  # a hint that the link does not bear out


def record(memory: Memory, errors: int, bits: int) -> None:
    memory["blocks"] = [*memory.get("blocks", ()), (errors, bits)][-_MEMORY:]


def forecast_for(attempt: Attempt) -> Forecast:
    """A sample overrules a hint that it contradicts, and either overrules the link's blocks."""
    hint, errors, size = attempt.options.qber_hint, attempt.sample_errors, attempt.account.sampled_bits
    if errors is not None and (hint is None or errors - _SURE * math.sqrt(errors) > hint * size):
        return Forecast(min((errors + 0.5) / size, 0.5), 1 / math.sqrt(errors + 1))
    blocks = attempt.memory.get("blocks")
    if hint is None:
        return from_blocks(tuple(map(tuple, blocks[-_MEMORY:]))) if blocks else Forecast()
    borne_out = blocks and (blocks[-1][0] + 0.5) / blocks[-1][1] < (hint + _ERROR_FREE) * math.exp(2 * _JUMP)
    return Forecast(hint, lowest=min(max(hint, _ERROR_FREE), Forecast.lowest), on_trust=not borne_out)


@lru_cache(maxsize=1)  # blocks in a stream start several at a time
def from_blocks(blocks: tuple[tuple[int, ...], ...]) -> Forecast:
    """Each is its errors and its bits."""
    errors, bits = np.array(blocks, float).T
    qbers, noise = np.minimum((errors + 0.5) / bits, 0.5), 1 / (errors + 1)
    levels = np.log(qbers)
    steps = levels[1:] - levels[:-1]
    jumps = np.flatnonzero(np.abs(steps) > _JUMP + _SURE * np.sqrt(noise[1:] + noise[:-1])).tolist()
    may_be_a_spike = any(levels[at + 1 :].min() > levels[at] + _JUMP for at in jumps)
    for at in jumps:
        levels[: at + 1] += steps[at]
    # For each span, and after each block, the average that would have been the forecast.
    totals, seen = np.concatenate(([0], levels.cumsum())), np.arange(1, levels.size + 1)
    spans = np.minimum(_SPANS, seen)
    averages = (totals[seen] - totals[seen - spans]) / spans
    excess = ((levels[1:] - averages[:, :-1]) ** 2 - noise[1:]).sum(axis=1) / max(steps.size, 1)
    best = excess.size - 1 - int(excess[::-1].argmin())
    spread = math.sqrt(max(excess[best], noise[-1] / spans[best, -1]))
    unsure = may_be_a_spike or 2 * len(jumps) > levels.size or excess[best] > VAGUE**2
    qber = None if unsure else min(math.exp(averages[best, -1]), 0.5)
    return Forecast(qber, spread, float(qbers.min()), float(qbers.max()))
