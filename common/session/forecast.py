"""Forecasts the next block's QBER or SNR, from the link's earlier blocks, a hint or a sample.

The forecast is a moving average of ln QBER, over whichever span of blocks has lately predicted best. A
forecast that is too low costs a *reveal*, a further round in which Alice discloses more. One that is too high
discloses more than was needed, and that key is lost for good. So after a jump upwards, and on a link that
keeps jumping, the forecast gives only a range.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from keymend.common.bits import Floats
from keymend.common.errors import BlockError, Reason
from keymend.common.session.attempt import Attempt, Memory

VAGUE = 0.15  # A forecast whose spread is greater than this is of no use.
_MEMORY = 32  # So many of the link's latest blocks are remembered.
_JUMP = 0.25  # A step in ln QBER is a jump if it exceeds the counting noise by this much.
_SURE = 3  # A difference of so many standard deviations of counting noise is not taken for chance.
_NEAR_HINT = 1.3  # A hint confirms a forecast that is within this factor of it.
# Only corrected blocks teach the forecast, so a wrong one could fail every block for good. After so many such
# failures in a row, the next block is therefore a *trial*: it is tried as on a cold link. A failure that has
# spent its block counts for several, since a trial then puts nothing at risk that was not being lost already.
_BARREN_BLOCKS, _SPENT_COUNTS_FOR = 7, 4
_ERROR_FREE = 0.001  # A QBER this low counts as free of errors, or nearly so.
# Parities that are made for a far lower QBER say nothing of a usual one. So a cold link's range stands in for
# any that is wider, or that reaches below this, as it does after a single block without errors.
_LEAST_BOUND = 1e-4
# A block's SNR is remembered only if its length times its SNR reaches this. The SNR is then measured to
# within about a fifth.
_LEAST_SIGNAL = 100
# The moving averages are over 1, 2, 4 and so on up to `_MEMORY` blocks.
_SPANS = 1 << np.arange(_MEMORY.bit_length())[:, None]


@dataclass(frozen=True)
class Forecast:
    """Holds the QBER that is expected of a block, and how sure that is.

    `qber` is None when all that is known is the range from `lowest` to `highest`.
    """

    qber: float | None = None
    spread: float = 0.0  # This is the standard deviation of ln QBER, without the block's own counting noise.
    lowest: float = 0.005
    highest: float = 0.10
    is_hint: bool = False
    on_trust: bool = False  # It is true if `qber` is a hint that the link's last block does not bear out.


def record_qber(memory: Memory, errors: int, bits: int) -> None:
    """Adds a block's counts of errors and of bits to the link's memory."""
    memory["blocks"] = [*memory.get("blocks", ()), (errors, bits)][-_MEMORY:]
    memory.pop("barren", None)


def is_trial_due(memory: Memory) -> bool:
    """Says whether a block that starts now is to be tried as on a cold link."""
    return memory.get("barren") == _BARREN_BLOCKS


def record_barren(memory: Memory, *, spent: bool, was_trial: bool) -> None:
    """Counts a failure that a wrong forecast could have caused. A block is `spent` if parities were told."""
    # Any unspent failure ends the trials too, since each trial may spend a block that could have been joined.
    if was_trial or (is_trial_due(memory) and not spent):
        memory["barren"] = 0
    else:
        memory["barren"] = min(memory.get("barren", 0) + (_SPENT_COUNTS_FOR if spent else 1), _BARREN_BLOCKS)


def forecast_for(attempt: Attempt) -> Forecast:
    """Returns the forecast of an attempt's QBER, from the best source that there is.

    A sample overrules a hint if it has clearly more errors than the hint allows. A sample or a hint overrules
    the link's earlier blocks.
    """
    hint, errors = attempt.agreement.options.qber_hint, attempt.sampled.errors
    size = attempt.account.sampled_bits
    if errors is not None and (hint is None or errors - _SURE * math.sqrt(errors) > hint * size):
        return Forecast(min((errors + 0.5) / size, 0.5), 1 / math.sqrt(errors + 1))
    if hint is None:
        return learnt_forecast(attempt.context.memory)
    blocks = _trusted_blocks(attempt.context.memory)
    borne_out = blocks and (blocks[-1][0] + 0.5) / blocks[-1][1] < (hint + _ERROR_FREE) * math.exp(2 * _JUMP)
    lowest = min(max(hint, _ERROR_FREE), Forecast.lowest)
    return Forecast(hint, lowest=lowest, is_hint=True, on_trust=not borne_out)


def measured_forecast(forecast: Forecast, memory: Memory) -> Forecast:
    """Returns a forecast that rests on counted errors alone, for a plan that no hint is precise enough for.

    A hint then only confirms the link's own forecast, or leaves a range.
    """
    if not forecast.is_hint or (hint := forecast.qber) is None:
        return forecast
    learnt = learnt_forecast(memory)
    if learnt.qber is not None and 1 / _NEAR_HINT < hint / learnt.qber < _NEAR_HINT:
        return learnt
    return Forecast(lowest=min(hint, learnt.qber or learnt.lowest))


def learnt_forecast(memory: Memory) -> Forecast:
    """Returns the forecast from the link's earlier blocks alone."""
    return from_blocks(blocks) if (blocks := _trusted_blocks(memory)) else Forecast()


def _trusted_blocks(memory: Memory) -> tuple[tuple[int, ...], ...]:
    """Returns the counts of the link's earlier blocks, or none if a trial is due."""
    return () if is_trial_due(memory) else tuple(map(tuple, memory.get("blocks", ())[-_MEMORY:]))


@lru_cache(maxsize=1)  # The blocks of a stream start several at a time, from the same history.
def from_blocks(blocks: tuple[tuple[int, ...], ...]) -> Forecast:
    """Returns the forecast from earlier blocks, oldest first, each given as its counts of errors and bits."""
    errors, bits = np.array(blocks, float).T
    qbers = np.minimum((errors + 0.5) / bits, 0.5)
    level, spread, unsure = _follow(np.log(qbers), 1 / (errors + 1))
    qber = None if unsure else min(math.exp(level), 0.5)
    lowest, highest = float(qbers.min()), float(qbers.max())
    if lowest < max(_LEAST_BOUND, highest * Forecast.lowest / Forecast.highest):
        return Forecast(qber, spread)
    return Forecast(qber, spread, lowest, highest)


def record_snr(attempt: Attempt, snr: float) -> None:
    """Adds a block's SNR, and any hint that it had, to the link's memory, unless the SNR is too uncertain."""
    memory, size = attempt.context.memory, attempt.prepared.key.size
    if snr * size >= _LEAST_SIGNAL:
        memory["snrs"] = [*memory.get("snrs", ()), (snr, size)][-_MEMORY:]
        memory["snr_hint"] = attempt.agreement.options.snr_hint or memory.get("snr_hint")


def snr_for(attempt: Attempt) -> float:
    """Returns the SNR to expect of an attempt, or fails the block if there is nothing to go by.

    A hint is used while it is new. Once a block has been recorded under that hint, the link's own blocks are
    the better guide.
    """
    hint, memory = attempt.agreement.options.snr_hint, attempt.context.memory
    if (blocks := memory.get("snrs")) and hint in (None, memory.get("snr_hint")):
        snrs, sizes = np.array(blocks, float).T
        return math.exp(-_follow(-np.log(snrs), 4 * (1 + snrs) / (snrs * sizes))[0])
    if hint is None:
        remedy = "submit the block again with snr_hint, the SNR that you expect"
        raise BlockError(Reason.OPTION_MISMATCH, "the link's SNR is not known yet", remedy)
    return hint


def _follow(levels: Floats, noise: Floats) -> tuple[float, float, bool]:
    """Returns the next level of a series, its spread, and whether that forecast is too unsure to use.

    `levels` holds the logarithm of how noisy each block was, as ln QBER or -ln SNR, oldest first. `noise`
    holds the variance with which each level was measured. The levels before a jump are shifted, in place, to
    line up with those after it.
    """
    steps = levels[1:] - levels[:-1]
    jumps = np.flatnonzero(np.abs(steps) > _JUMP + _SURE * np.sqrt(noise[1:] + noise[:-1])).tolist()
    may_be_a_spike = any(levels[at + 1 :].min() > levels[at] + _JUMP for at in jumps)
    for at in jumps:
        levels[: at + 1] += steps[at]
    # For each span, and after each block, this finds the average that would have been the forecast.
    totals, seen = np.concatenate(([0], levels.cumsum())), np.arange(1, levels.size + 1)
    spans = np.minimum(_SPANS, seen)
    averages = (totals[seen] - totals[seen - spans]) / spans
    excess = ((levels[1:] - averages[:, :-1]) ** 2 - noise[1:]).sum(axis=1) / max(steps.size, 1)
    best = excess.size - 1 - int(excess[::-1].argmin())
    spread = math.sqrt(max(excess[best], noise[-1] / spans[best, -1]))
    unsure = may_be_a_spike or 2 * len(jumps) > levels.size or excess[best] > VAGUE**2
    return averages[best, -1], spread, unsure
