"""What the link's earlier blocks say about the next one's QBER.

A rate chosen too low costs a reveal; one chosen too high is key lost for good. So after a jump
upwards, and on a link that keeps jumping, the forecast admits that it does not know.
"""

from __future__ import annotations

import math
import threading
from collections import deque
from copy import deepcopy
from dataclasses import dataclass
from typing import Any

_GAINS = (1.0, 0.5, 0.25, 0.1)  # trackers from nimble to steady; the best of late is believed
_MEMORY = 32
_JUMP = 0.25  # in ln QBER, beyond counting noise
_TOO_JUMPY = 0.25
_TOO_VAGUE = 0.15
_ERROR_FREE = 0.001  # or nearly
_SHARE_MEMORY, _SHARE_JUMP = 4, 0.03


@dataclass(frozen=True)
class Forecast:
    """`qber` is None when all that is known is a range."""

    qber: float | None = None
    spread: float = 0.0  # standard deviation of ln QBER, before a block's own counting noise
    lowest: float = 0.005
    highest: float = 0.10
    on_trust: bool = False  # a hint that the link does not bear out
    entropy_share: float = 1.0  # below 1 where Bob knows which bits are likelier to be wrong

    @classmethod
    def from_count(cls, errors: int, bits: int) -> Forecast:
        return cls(min((errors + 0.5) / bits, 0.5), 1 / math.sqrt(errors + 1))


@dataclass
class _Tracker:
    gain: float
    level: float = 0.0  # ln QBER
    excess_variance: float = 0.0  # of its past errors, beyond each block's counting noise


class LinkHistory:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._trackers = [_Tracker(gain) for gain in _GAINS]
        self._recent: deque[float] = deque(maxlen=_MEMORY)
        self._blocks: deque[tuple[int, int]] = deque(maxlen=2 * _MEMORY)  # errors and bits
        self._noise = 0.0
        self._steady_blocks = 0
        self._jump_rate = 0.0
        self._level_before_rise = 0.0
        self._distrust = 0  # blocks for which a rise may yet prove a spike
        # By the width of Bob's labels: a mean, and its blocks.
        self._shares: dict[int, tuple[float, int]] = {}

    def __getstate__(self) -> dict[str, Any]:
        with self._lock:
            return deepcopy({name: value for name, value in vars(self).items() if name != "_lock"})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _lock=threading.Lock())

    def record(self, errors: int, bits: int) -> None:
        seen, noise = math.log((errors + 0.5) / bits), 1 / (errors + 1)
        with self._lock:
            level = self._best().level
            jumped = bool(self._recent) and abs(seen - level) > _JUMP + 3 * math.sqrt(noise + self._noise)
            self._jump_rate += (jumped - self._jump_rate) / 16
            if jumped and seen > level and not self._distrust:
                self._level_before_rise, self._distrust = level, _MEMORY
            elif self._distrust:
                self._distrust = self._distrust - 1 if seen > self._level_before_rise + _JUMP else 0
            if jumped or not self._recent:
                for tracker in self._trackers:
                    tracker.level = seen
            else:
                self._follow(seen, noise)
            self._recent.append(seen)
            self._blocks.append((errors, bits))
            self._noise = noise

    def notes(self) -> Any:
        with self._lock:
            return {
                "blocks": [*self._blocks],
                "shares": [(key, *share) for key, share in self._shares.items()],
            }

    def recall(self, notes: Any) -> None:
        for errors, bits in notes.get("blocks", []):
            self.record(errors, bits)
        self._shares = {class_bits: (mean, blocks) for class_bits, mean, blocks in notes.get("shares", [])}

    def record_share(self, class_bits: int, share: float) -> None:
        with self._lock:
            mean, blocks = self._shares.get(class_bits, (1.0, 0))
            blocks = 1 if abs(share - mean) > _SHARE_JUMP else min(blocks + 1, _SHARE_MEMORY)
            self._shares[class_bits] = mean + (share - mean) / blocks, blocks

    def entropy_share(self, class_bits: int) -> float:
        return self._shares.get(class_bits, (1.0, 0))[0]

    def forecast(self) -> Forecast:
        with self._lock:
            if not self._recent:
                return Forecast()
            best = self._best()
            spread = math.sqrt(max(best.excess_variance, self._noise * best.gain / (2 - best.gain)))
            unsure = self._distrust or self._jump_rate > _TOO_JUMPY or best.excess_variance > _TOO_VAGUE**2
            lowest, highest = (min(math.exp(level), 0.5) for level in (min(self._recent), max(self._recent)))
            return Forecast(None if unsure else min(math.exp(best.level), 0.5), spread, lowest, highest)

    def forecast_with(self, hint: float) -> Forecast:
        with self._lock:
            borne_out = bool(self._recent) and self._recent[-1] < math.log(hint + _ERROR_FREE) + 2 * _JUMP
        return Forecast(hint, lowest=min(max(hint, _ERROR_FREE), Forecast.lowest), on_trust=not borne_out)

    def _best(self) -> _Tracker:
        return min(self._trackers, key=lambda tracker: tracker.excess_variance)

    def _follow(self, seen: float, noise: float) -> None:
        self._steady_blocks += 1
        for tracker in self._trackers:
            miss = seen - tracker.level
            tracker.excess_variance += (miss**2 - noise - tracker.excess_variance) / min(
                self._steady_blocks, 24
            )
            tracker.level += max(tracker.gain, 1 / (self._steady_blocks + 1)) * miss
