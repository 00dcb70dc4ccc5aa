"""How error rates differ among Bob's bits. A *group* is the bits of one class at which he has one value.

Rates are kept as logarithms of their ratio to the mean, so they hold while the QBER drifts.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from keymend.common.bits import BitString, Floats, count_ones
from keymend.common.entropy import binary_entropy
from keymend.common.protocol.classes import EVEN_GRADE, Classes, members

_GRADES_A_NAT, _EVEN = 32, 160  # a byte spans ratios from 1/150 to 20
_DRIFT = 0.03  # of a logarithm from block to block, where the counts show no more
_NOISE_DEVIATIONS = 2
_NEGLIGIBLE = 0.08  # in a logarithm; it costs less than 0.001 of efficiency


@dataclass(frozen=True)
class Rates:
    """Of one block's groups. Group 2 c + v is class c, where Bob has v."""

    sizes: Floats
    logs: Floats

    @property
    def uneven(self) -> bool:
        return bool(np.ptp(self.logs[self.sizes > 0]) > 2 * _NEGLIGIBLE)

    def qbers(self, mean: float) -> Floats:
        ratios = np.exp(self.logs)
        return np.asarray(np.clip(mean * ratios * self.sizes.sum() / (ratios @ self.sizes), 1e-9, 0.5))

    def entropy_share(self, mean: float) -> float:
        """Of what the same errors would cost if every bit were alike."""
        if not self.uneven:
            return 1.0
        qbers, weights = self.qbers(mean), self.sizes / self.sizes.sum()
        return float(weights @ [*map(binary_entropy, qbers)]) / binary_entropy(float(qbers @ weights))

    def revised(self, misses: Floats, information: Floats) -> Rates:
        """After evidence that each logarithm is off by so much, with a variance of 1 / information.

        What all share is the mean's. The rest is believed as far as it exceeds chance (empirical Bayes).
        """
        total, freedom = float(information.sum()), np.count_nonzero(information) - 1
        if freedom < 1:
            return self
        misses = misses - misses @ information / total
        excess = float(misses**2 @ information) - freedom - _NOISE_DEVIATIONS * math.sqrt(2 * freedom)
        variance = _DRIFT**2 + max(excess, 0) / max(total - float(information @ information) / total, 1e-9)
        return replace(self, logs=self.logs + misses * variance * information / (1 + variance * information))

    def taught_by(self, planes: tuple[BitString, ...], errors: BitString) -> Rates:
        wrong = errors.words()
        masks = members([plane.words() for plane in planes], errors.size)
        found = np.array([count_ones(mask & wrong) for mask in masks])
        if not found.any():
            return self
        expected = self.sizes * self.qbers(found.sum() / errors.size)
        return self.revised(np.log((found + 0.5) / (expected + 0.5)), (found + expected) / 2)


@dataclass(frozen=True)
class Groups:
    planes: tuple[BitString, ...]  # plane k has bit k of each bit's group
    rates: Rates
    by_value: bool  # if not, every bit counts as a zero, and nothing here tells of the key


class Unevenness:
    """What the link's blocks have taught: a byte for each group, for each width of labels."""

    def __init__(self) -> None:
        self._grades: dict[int, bytes] = {}

    def notes(self) -> Any:
        return {"grades": [grades.hex() for grades in [*self._grades.values()]]}

    def recall(self, notes: Any) -> None:
        self._grades = {len(grades) // 2: bytes.fromhex(grades) for grades in notes.get("grades", [])}

    def groups_of(self, key: BitString, classes: Classes | None, by_value: bool = True) -> Groups:
        values = key if by_value else BitString(bytes(len(key.data)), key.size)
        planes = values, *(classes.planes if classes else ())
        sizes = np.array([*map(count_ones, members([plane.words() for plane in planes], key.size))], float)
        return Groups(planes, Rates(sizes, self._logs(sizes.size)), by_value)

    def learn(self, groups: Groups, errors: BitString) -> int:
        """Returns the grade of the block's entropy share, for Alice."""
        # Other blocks may have ended since this one began.
        sizes = groups.rates.sizes
        taught = Rates(sizes, self._logs(sizes.size)).taught_by(groups.planes, errors)
        logs = taught.logs - math.log(np.exp(taught.logs) @ taught.sizes / errors.size)
        if not groups.by_value:
            logs[1::2] = logs[::2]
        grades = np.clip(np.round(_GRADES_A_NAT * logs) + _EVEN, 0, 255)
        self._grades[grades.size] = grades.astype(np.uint8).tobytes()
        return max(round(EVEN_GRADE * taught.entropy_share((errors.count() + 0.5) / (errors.size + 1))), 1)

    def _logs(self, groups: int) -> Floats:
        grades = np.frombuffer(self._grades.get(groups, bytes([_EVEN]) * groups), np.uint8)
        return np.asarray((grades.astype(float) - _EVEN) / _GRADES_A_NAT)
