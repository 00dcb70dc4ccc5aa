"""What the link's earlier blocks, a hint or a sample say about the next block's QBER or SNR.

The forecast is a moving average of ln QBER, over whichever span has lately predicted best. A forecast
that is too low costs a reveal, and one too high is key lost for good. So after a jump upwards, and on a link
that keeps jumping, it admits that it does not know.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from keymend.common.bits import Floats
from keymend.common.errors import BlockError, Reason
from keymend.common.session.attempt import Attempt, Memory

VAGUE = 0.15  # a spread beyond which a forecast is no use
_MEMORY = 32  # blocks
_JUMP = 0.25  # in ln QBER, beyond counting noise
_SURE = 3  # standard deviations of counting noise
_ERROR_FREE = 0.001  # or nearly
_LEAST_SIGNAL = 100  # symbols times their SNR, which then shows to a fifth
_SPANS = 1 << np.arange(_MEMORY.bit_length())[:, None]


@dataclass(frozen=True)
class Forecast:
    """`qber` is None when all that is known is a range."""

    qber: float | None = None
    spread: float = 0.0  # standard deviation of ln QBER, before a block's own counting noise
    lowest: float = 0.005
    highest: float = 0.10
    on_trust: bool = False  # a hint that the link does not bear out


def record_qber(memory: Memory, errors: int, bits: int) -> None:
    memory["blocks"] = [*memory.get("blocks", ()), (errors, bits)][-_MEMORY:]


def forecast_for(attempt: Attempt) -> Forecast:
    """A sample overrules a hint that it contradicts, and either overrules the link's blocks."""
    hint, errors = attempt.agreement.options.qber_hint, attempt.sampled.errors
    size = attempt.account.sampled_bits
    if errors is not None and (hint is None or errors - _SURE * math.sqrt(errors) > hint * size):
        return Forecast(min((errors + 0.5) / size, 0.5), 1 / math.sqrt(errors + 1))
    blocks = attempt.context.memory.get("blocks")
    if hint is None:
        return from_blocks(tuple(map(tuple, blocks[-_MEMORY:]))) if blocks else Forecast()
    borne_out = blocks and (blocks[-1][0] + 0.5) / blocks[-1][1] < (hint + _ERROR_FREE) * math.exp(2 * _JUMP)
    return Forecast(hint, lowest=min(max(hint, _ERROR_FREE), Forecast.lowest), on_trust=not borne_out)


@lru_cache(maxsize=1)  # blocks in a stream start several at a time
def from_blocks(blocks: tuple[tuple[int, ...], ...]) -> Forecast:
    """Each is its errors and its bits."""
    errors, bits = np.array(blocks, float).T
    qbers = np.minimum((errors + 0.5) / bits, 0.5)
    level, spread, unsure = _follow(np.log(qbers), 1 / (errors + 1))
    qber = None if unsure else min(math.exp(level), 0.5)
    return Forecast(qber, spread, float(qbers.min()), float(qbers.max()))


def record_snr(attempt: Attempt, snr: float) -> None:
    memory, size = attempt.context.memory, attempt.prepared.key.size
    if snr * size >= _LEAST_SIGNAL:
        memory["snrs"] = [*memory.get("snrs", ()), (snr, size)][-_MEMORY:]
        memory["snr_hint"] = attempt.agreement.options.snr_hint or memory.get("snr_hint")


def snr_for(attempt: Attempt) -> float:
    """A hint counts while it is new. After that, the link's blocks know better."""
    hint, memory = attempt.agreement.options.snr_hint, attempt.context.memory
    if (blocks := memory.get("snrs")) and hint in (None, memory.get("snr_hint")):
        snrs, sizes = np.array(blocks, float).T
        return math.exp(-_follow(-np.log(snrs), 4 * (1 + snrs) / (snrs * sizes))[0])
    if hint is None:
        remedy = "submit the block again with snr_hint, the SNR that you expect"
        raise BlockError(Reason.OPTION_MISMATCH, "the link's SNR is not known yet", remedy)
    return hint


def _follow(levels: Floats, noise: Floats) -> tuple[float, float, bool]:
    """From the logarithms of a link's noise, and their variances: the next, its spread, and if it is moot."""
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
    return averages[best, -1], spread, unsure
