"""Runs Bob's side of the polar tree, by which `ldpc` and `ldpc-fast` correct long blocks.

He decodes each frame's leaves in order, for as long as they pass their checks. Then he tells Alice how far he
got, and what the leaves so far show of the noise. common/ldpc/tree explains the terms.
"""

import math
from functools import partial

import numpy as np

from keymend.bob.methods.base import Method
from keymend.bob.unevenness import Rates
from keymend.bob.workers import Workers
from keymend.common import _native
from keymend.common.bits import BitString, Indices, Words, count_ones
from keymend.common.errors import expect, from_the_peer
from keymend.common.ldpc.code import LANES
from keymend.common.ldpc.decoder import FEW_CHECKS, priors_for
from keymend.common.ldpc.rate_feedback import EVEN_SHARE_LEVEL, read_share_level, share_level_of
from keymend.common.ldpc.tree.evolution import Noise, evolve
from keymend.common.ldpc.tree.frame import (
    MAX_ANSWERS,
    NO_EDGES,
    UNITS,
    Kind,
    Leaf,
    TreeFrame,
    charge_for,
    read_patches,
    shuffle_for,
)
from keymend.common.session.attempt import Attempt
from keymend.common.session.estimate import QberEstimate
from keymend.common.wire.fields import read_qber, read_words
from keymend.v1 import peer_pb2 as wire

# A frame may take so many edge updates for each bit. An honest one takes 30, or some hundreds after a jump.
_UPDATES_A_BIT = 4000
_LEAST_RATIO = 0.02  # Neither value of a bit is taken to err less than this, as a share of the QBER.
_BALANCED = 0.02  # A key with at most this bias counts as having as many zeros as ones.

# These are a leaf's words and core, and the edges, row ends and syndrome of its errors, for the decoder.
_Rows = tuple[int, int, Indices, Indices, Words]


class _Frame(TreeFrame):
    """Adds what Alice has told of the leaves, and the errors that Bob has found in those that are decoded."""

    def __init__(self, words: Words, errors: Words, seed: int) -> None:
        super().__init__(words.copy(), seed)
        self.own_bits, self.errors = words, errors
        self.is_near = False  # The leaf at which he stalled has only a few bits wrong.
        self._differences: dict[int, Words] = {}  # These are between the two sites' running parities.
        self._rows: dict[int, _Rows] = {}
        self._checks: dict[int, int] = {}
        self._updates_left = _UPDATES_A_BIT * words.size

    @property
    def parities(self) -> Words:
        """Returns the errors of the longest decoded head, which are parities of the frame's errors."""
        return self.errors[: (1 << self.decoded.bit_length() >> 1) * self.unit_words]

    def take(self, reveal: wire.TreeReveal) -> None:
        """Takes in a reveal, or fails the block if it does not fit."""
        expect(reveal.afresh or not self.done, "a frame that has decoded can only start afresh")
        checked, told = 0 if reveal.afresh else self.opened, read_words(reveal.parities, "a reveal")
        for patch in read_patches(reveal.patches):
            with from_the_peer():
                ours = self.apply(patch)
            expect(ours.size <= told.size, "a reveal has too few parities")
            differences, told = ours ^ told[: ours.size], told[ours.size :]
            if patch.kind == Kind.CORE:
                self._rows[patch.unit] = self._told_whole(self.leaves[patch.unit], differences)
            else:
                self._add_rows(self.leaves[patch.unit], differences)
        if reveal.afresh:
            self.start_afresh()
        checks = self.checks(checked)
        expect(not told.size and len(reveal.checks) == 2 * len(checks), "a reveal does not fit its patches")
        expect(self.decoded < self.opened, "a reveal leaves nothing to decode")
        for (unit, check), theirs in zip(
            checks.items(), np.frombuffer(reveal.checks, np.uint16).tolist(), strict=True
        ):
            self._checks[unit] = check ^ theirs

    def decode(self, kernel: str, priors: bytes, roundings: bytes) -> None:
        """Decodes from the first leaf that has not passed, until one fails or none is left."""
        units = [unit for unit in self.leaves if unit >= self.decoded]
        leaves = [(*self._rows[unit], self._checks.get(unit, 0)) for unit in units]
        passed, unsatisfied, updates = _native.tree_decode(
            kernel,
            self.errors,
            self.own_bits,
            priors,
            roundings,
            self.decoded * self.unit_words,
            leaves,
            self.salt,
        )
        self.decoded = [*units, self.opened][passed]
        self.is_near = passed < len(units) and unsatisfied <= FEW_CHECKS
        self._updates_left -= updates
        expect(self._updates_left > 0, "the leaves take too long to decode")

    def _add_rows(self, leaf: Leaf, differences: Words) -> None:
        if differences.size < leaf.cuts.size:
            differences = np.append(self._differences[leaf.unit], differences)
        self._differences[leaf.unit] = differences
        self._rows[leaf.unit] = (
            leaf.words.size,
            leaf.core,
            leaf.edges,
            *_native.checks(leaf.cuts, differences),
        )

    def _told_whole(self, leaf: Leaf, errors: Words) -> _Rows:
        """Returns a leaf with no core, whose syndrome is all of its errors, given the errors of its core."""
        if outer := leaf.words.size - leaf.core:
            errors = np.append(errors, np.zeros(outer, np.uint64))
            running = _native.running_parities(errors, leaf.edges, leaf.cuts[:outer])
            errors[leaf.core :] = _native.checks(
                leaf.cuts[:outer], running ^ self._differences[leaf.unit][:outer]
            )[1]
        return leaf.words.size, 0, NO_EDGES, NO_EDGES, errors


class Tree(Method):
    """Decodes a block's frames side by side. `rates` are those that the link remembers for the two values."""

    def __init__(self, attempt: Attempt, workers: Workers, rates: Rates) -> None:
        super().__init__(attempt, workers)
        self._remembered = self._rates = rates
        self._bias = abs(rates.mean_of((0, 1)) - 0.5)  # The share of ones is so far from a half.
        self._shuffle = shuffle_for(self.key.size, self.seed)
        self._errors, self._answers = np.zeros(self._shuffle.shape, np.uint64), 0
        frames = zip(self._shuffle.spread(self.key), self._errors, strict=True)
        self._frames = [_Frame(words, errors, self.seed) for words, errors in frames]

    def receive(self, answer: wire.Answer) -> wire.Ask | BitString:
        told, due = answer.tree, [frame for frame in self._frames if not frame.done] or self._frames
        expect(len(told.reveals) == len(due), "expected a reveal for each frame that has not decoded")
        expect(self._answers < MAX_ANSWERS, f"a tree has at most {MAX_ANSWERS} answers")
        self._answers += 1
        charge_for(told, len(self._frames), self.account)
        noise = Noise(read_qber(told.qber), read_share_level(told.quantised_entropy))
        priors, roundings = self._priors(noise), evolve(noise).roundings
        for frame, reveal in zip(due, told.reveals, strict=True):
            frame.take(reveal)
        self.workers.run_each(
            partial(_Frame.decode, kernel=self.workers.kernel, priors=priors, roundings=roundings), due
        )
        if all(frame.done for frame in self._frames):
            return self._shuffle.gather(self._errors.copy())
        return self.try_again()

    def try_again(self) -> wire.Ask:
        """Returns Bob's report. If every frame has decoded, it tells Alice that a check passed wrongly."""
        self.attempt.count_reveal()
        # Frames that have decoded are left out. Such a frame may be wrong, and is then no evidence at all.
        frames = [frame for frame in self._frames if 0 < frame.decoded < UNITS]
        estimate = QberEstimate.measure(
            [(each.parities, each.words.size) for each in frames], self.account.limits
        )
        self._rates = self._revised_rates(frames, estimate.qber)
        # Alice's model fits a biased key less well, so Bob then claims only a part of what he could save.
        saving = (1 - self._rates.entropy_share(estimate.qber)) * (1 - self._bias)
        ask = wire.TreeAsk(quantised_entropy=share_level_of(1 - saving))
        ask.quantised_qber, ask.quantised_spread = estimate.quantised()
        ask.progress = np.array(
            [2 * each.decoded + each.is_near for each in self._frames], np.uint16
        ).tobytes()
        return wire.Ask(tree=ask)

    def _priors(self, noise: Noise) -> bytes:
        """Returns the LLRs of Bob's zeros and of his ones, before any parity is heard."""
        # Alice's model has as many zeros as ones. On a biased key it is right only about the entropy.
        if noise.quantised_entropy < EVEN_SHARE_LEVEL and self._bias > _BALANCED:
            return priors_for(np.array(self._rates.qbers(noise.qber))).astype(np.int8).tobytes()
        return evolve(noise).priors[:: -1 if self._rates.logs[0] > self._rates.logs[1] else 1]

    def _revised_rates(self, frames: list[_Frame], qber: float) -> Rates:
        """Returns the error rates of Bob's zeros and ones, as revised by the frames' known parities.

        Count a zero as 1 and a one as -1. A parity of d errors and the value of one of its own d bits
        then have the covariance 4 p (1 - p) (1 - 2 QBER)^(d - 1) times the difference of the two values'
        QBERs, where p is the share of ones.
        """
        signal = weight = 0.0
        for frame in frames:
            bits, parities = frame.own_bits, frame.parities
            gain = (1 - 2 * qber) ** (bits.size // parities.size - 1)
            joint = _mean_sign(bits.reshape(-1, parities.size) ^ parities)
            signal += LANES * bits.size * gain * (joint - _mean_sign(bits) * _mean_sign(parities))
            weight += LANES * bits.size * gain**2
        ones = self._remembered.mean_of((0, 1))
        balance = 4 * ones * (1 - ones)
        if (information := 2 * qber**2 * weight * balance) < 1:
            return self._remembered
        difference = signal / weight / balance / qber
        ratios = 1 - ones * difference, 1 + (1 - ones) * difference
        misses = [
            math.log(max(it, _LEAST_RATIO)) - log
            for it, log in zip(ratios, self._remembered.logs, strict=True)
        ]
        return self._remembered.revised(misses, [information] * 2)


def _mean_sign(words: Words) -> float:
    return 1 - 2 * count_ones(words) / (LANES * words.size)
