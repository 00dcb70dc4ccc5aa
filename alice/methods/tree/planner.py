"""Chooses what to tell next of a frame's tree. None of this is part of the protocol.

The leaves' rows must suit the QBER to about 1 %. While it is known less well, Alice opens only the tree's
*head*: its first leaves, whose needs hardly depend on the QBER, and from whose errors Bob estimates it. A
stall is mended by more rows for that leaf. If Bob's estimate shows that the plan was too low, or if he stalls
often, the later leaves get more rows too.
"""

import math
from dataclasses import dataclass

from keymend.common.errors import expect
from keymend.common.ldpc.code import LANES
from keymend.common.ldpc.rate import counting_noise
from keymend.common.ldpc.tree.design import Design, Prices, design_for
from keymend.common.ldpc.tree.evolution import Noise
from keymend.common.ldpc.tree.frame import UNITS, Kind, Leaf, Patch, TreeFrame
from keymend.common.session.estimate import LOWEST_QBER, QberEstimate

# An estimate is precise enough once its spread is within so many times the frame's counting noise. That takes
# a head whose parities cover at most so many errors each.
_PRECISE, _ERRORS_A_PARITY = 3, 0.87
# The next three are in standard deviations above the estimate. The head's length is for the low bound, since
# a head that is too long is told in vain. A head's rows aim high, since they cost little.
LOW_BOUND, _HEAD_AIM, _AIM = -1.6, 2, 0.5
_DOUBT_A_STALL = 0.7  # Each stall lets an estimate contradict the plan with so much less to spare.
_USUAL_STALLS = 4  # With more than these, the whole plan is raised, by more each time.
_MOST_STALLS = 9  # With more than these in all, the model is wrong, and the plan is raised fast.
# After each so many stalls, all leaves get fresh checks, in case one has passed wrongly.
_STALLS_TO_DOUBT = 12
_STEP = 1.5  # A stall adds at least so many times the leaf's scatter, for each time that it has stalled.
_LAST_TRY = 6  # A leaf that has stalled so often is told outright.
_MOST_RISE = 0.05  # The whole plan is raised by at most this much at a time, in ln QBER.
# It takes this many added rows to match one that a code was built with: the first figure, plus the second
# times the square of the share of the leaf that is told.
_ADDED_ROWS = 1.13, 0.25
_MOST_SPLIT = 0.8  # A code that is split to tell more than this share of its leaf hardly decodes.


@dataclass
class _Told:
    """Holds what a leaf has been given so far."""

    noise: Noise  # Its rows are for this noise.
    rows: float  # They are worth so many rows of a code.
    stalls: int = 0


class Planner:
    """Plans the reveals of one frame, from Bob's estimates and from where he stalls."""

    noise: Noise  # This is the best guess so far, by which Bob is to decode.

    def __init__(self, frame: TreeFrame, frames: int, prices: Prices, highest_qber: float) -> None:
        self.frame, self._frames, self._prices, self._highest_qber = frame, frames, prices, highest_qber
        self._told: dict[int, _Told] = {}
        self._stalls = self._shortfalls = 0
        self._is_near = False

    @property
    def is_in_doubt(self) -> bool:
        """Says whether Bob is to decode the frame again, under fresh checks."""
        stalled = self.frame.decoded < self.frame.opened
        return self.frame.done or (stalled and self._stalls % _STALLS_TO_DOUBT == 0)

    def hear(self, decoded: int, is_near: int) -> None:
        """Records how many units Bob has decoded, and whether the next leaf has only a few bits wrong."""
        frame, leaf = self.frame, self.frame.leaves.get(decoded)
        fits = not leaf.is_told if leaf else decoded == frame.opened
        expect(fits and decoded >= frame.decoded, "a frame's progress is out of range")
        frame.decoded, self._is_near = decoded, bool(is_near)
        self._stalls += bool(leaf)

    def next_patches(self, estimate: QberEstimate, share_level: int) -> list[Patch]:
        """Returns what to tell next, given Bob's estimates of the QBER and of the entropy share."""
        frame = self.frame
        if (stalled := frame.leaves.get(frame.decoded)) is None:
            return [] if frame.done else self._plan(estimate, share_level, {})
        told = self._told[stalled.unit]
        told.stalls += 1
        self._shortfalls += told.stalls == 1 and not self._is_near
        # The first leaf is nearly all told anyway, and without it Bob has no estimate.
        if told.stalls >= (_LAST_TRY if stalled.unit else 2):
            return [Patch(stalled.unit, stalled.units, Kind.CORE)]
        # Rows that cover the whole core give every wrong bit away, once there are only a few.
        dense = Patch(stalled.unit, stalled.units, Kind.RANDOM, 2, stalled.core)
        if self._is_near and stalled.shape and stalled.takes(dense):
            return [dense]
        scatter = self._design(told.noise).scatter_rows[_node_of(stalled)]
        least = {stalled.unit: told.rows + (1 + _STEP * scatter) * told.stalls}
        surely = estimate.at(min(LOW_BOUND + _DOUBT_A_STALL * (self._shortfalls + told.stalls - 3), 0))
        if stalled.unit and (surely > told.noise.qber or share_level > told.noise.quantised_entropy + 1):
            return self._plan(estimate, share_level, least)
        unusual = (self._shortfalls - _USUAL_STALLS) * (told.stalls == 1)
        if (unusual := max(unusual, 2 * (self._stalls - _MOST_STALLS))) > 0:
            rise = self._counting_noise(told.noise.qber) * 2 ** (unusual / 2)
            raised = self._noise(told.noise.qber * math.exp(min(rise, _MOST_RISE)), share_level)
            return self._top_up(raised, frame.opened, least)
        return self._top_up(told.noise, stalled.unit + 1, least)

    def _plan(self, estimate: QberEstimate, share_level: int, least: dict[int, float]) -> list[Patch]:
        """Returns the patches that suit an estimate: for the whole frame or, if it is vague, for a head."""
        frame, end = self.frame, UNITS
        if estimate.spread > _PRECISE * self._counting_noise(estimate.qber):
            units = UNITS * min(estimate.at(LOW_BOUND), self._highest_qber) / _ERRORS_A_PARITY
            end = min(1 << max(int(units), frame.decoded).bit_length(), UNITS)
        noise = self._noise(estimate.at(_AIM if end == UNITS else _HEAD_AIM), share_level, estimate.spread)
        self.noise = noise if end == UNITS else self._noise(estimate.qber, share_level, estimate.spread)
        design = self._design(noise)
        opening = design.leaves(frame.opened, end)
        self._told |= {patch.unit: _Told(noise, design.rows[_node_of(patch)]) for patch in opening}
        return self._top_up(noise, end, least) + opening

    def _top_up(self, noise: Noise, end: int, least: dict[int, float]) -> list[Patch]:
        """Returns patches that make the undecoded leaves before the unit `end` fit for this noise.

        `least` names any leaf that must have so many rows anyway.
        """
        design, patches = self._design(noise), []
        for leaf in self.frame.leaves.values():
            if self.frame.decoded <= leaf.unit < end and not leaf.is_told:
                told, rows = self._told[leaf.unit], max(design.rows[_node_of(leaf)], least.get(leaf.unit, 0))
                if rows >= told.rows + 1:
                    patches.append(_cheapest(design, leaf, rows, rows - told.rows))
                    told.rows = rows
                told.noise = noise
        return patches

    def _counting_noise(self, qber: float) -> float:
        return counting_noise(qber, LANES * self.frame.words.size)

    def _noise(self, qber: float, share_level: int, spread: float = 0) -> Noise:
        """Rounds the QBER to about its uncertainty, so that like blocks share a design and its codes."""
        qber = min(max(qber, LOWEST_QBER), 0.5)
        step = 2.0 ** round(math.log2(math.hypot(self._counting_noise(qber), spread)))
        return Noise(min(math.exp(round(math.log(qber) / step) * step), 0.5), share_level)

    def _design(self, noise: Noise) -> Design:
        return design_for(noise, self.frame.words.size, self._frames, self._prices)


def _node_of(leaf: Leaf | Patch) -> int:
    return (UNITS + leaf.unit) // leaf.units


def _cheapest(design: Design, leaf: Leaf, rows: float, missing: float) -> Patch:
    """Returns the patch that discloses least, of those that make a leaf as good as a code with these rows."""
    columns = leaf.words.size
    fresh = design.patch(_node_of(leaf), max(round(rows), 4) if rows < leaf.core else columns)
    added = round(missing * (_ADDED_ROWS[0] + _ADDED_ROWS[1] * (rows / columns) ** 2))
    patch, most = Patch(leaf.unit, leaf.units, Kind.SPLITS, added), _MOST_SPLIT * columns
    if leaf.core < columns:  # Outer rows are too short to be split, and more such rows help most.
        patch, most = patch._replace(kind=Kind.RANDOM, degree=2), columns
    return patch if added < min(rows, leaf.core) and rows <= most - 1 and leaf.takes(patch) else fresh
