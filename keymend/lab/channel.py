"""Simulates a quantum channel, by making pairs of inputs from a seed.

A pair is either two sifted keys that differ by bit flips, or two sets of quadratures that differ by noise.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy.typing import NDArray

from keymend.common.bits import Bits, BitString, ceil_div
from keymend.common.block.input import Input
from keymend.common.kinds.bits import SiftedBits
from keymend.common.kinds.quadratures import Quadratures
from keymend.inputs.symbols import Samples

_WANDER_STEP = 0.05  # This is the standard deviation of the change in ln QBER from one block to the next.
_JUMP_CHANCE = 0.01
_LONGEST_JUMP = 5  # This is counted in blocks.
_BURST_QBER = 0.5
_PIECE_BITS = 1 << 22


@dataclass(frozen=True)
class Channel:
    """Makes pairs of sifted keys. By default, every bit is flipped independently with the chance `qber`."""

    kind: ClassVar[type[Input]] = SiftedBits

    qber: float
    # If this is set, the QBER takes a random walk between `qber` and this value.
    wander_to: float | None = None
    jump_to: float | None = None  # If this is set, the QBER sometimes jumps to it for a few blocks.
    burst_bits: int = 0  # If this is set, half of the errors come in bursts of so many bits.
    asymmetry: float = 1  # Errors are so many times as likely where Bob has a 0 as where he has a 1.
    # These are the QBERs of classes of bits, which have equal shares of the block. They are scaled so that
    # their mean is the block's QBER.
    class_qbers: tuple[float, ...] = ()

    def qbers(self, random: np.random.Generator) -> Iterator[float]:
        """Yields the QBER of each block in turn, without end."""
        far = self.qber if self.wander_to is None else self.wander_to
        span = abs(math.log(max(far, 1e-4) / max(self.qber, 1e-4)))
        walk, jump_left = span / 2, 0
        while True:
            walk += random.normal(0, _WANDER_STEP)
            # The walk is reflected at both ends of its range.
            share = abs((walk / span + 1) % 2 - 1) if span else 0.0
            if self.jump_to is not None and not jump_left and random.random() < _JUMP_CHANCE:
                jump_left = int(random.integers(1, _LONGEST_JUMP + 1))
            if self.jump_to is not None and jump_left:
                jump_left -= 1
                yield self.jump_to
            else:
                yield max(self.qber, 1e-4) ** (1 - share) * max(far, 1e-4) ** share if span else self.qber

    def pairs(self, bits: int, seed: int) -> Iterator[tuple[BitString, BitString]]:
        """Yields Alice's key and Bob's for each block, without end."""
        return ((alice, bob) for alice, bob, _ in self.labelled_pairs(bits, seed))

    def labelled_pairs(self, bits: int, seed: int) -> Iterator[tuple[BitString, BitString, Bits | None]]:
        """Yields Alice's key, Bob's key and the class of each bit, which is None if there are no classes."""
        random = np.random.default_rng(seed)
        for qber in self.qbers(random):
            drawn = BitString.leading(random.bytes(ceil_div(bits, 8)), bits)
            labels = random.integers(0, len(self.class_qbers), bits, np.uint8) if self.class_qbers else None
            parts = []
            for start in range(0, bits, _PIECE_BITS):
                size, scale = min(_PIECE_BITS, bits - start), np.ones((), np.float32)
                if labels is not None:
                    ratios = np.array(self.class_qbers, np.float32) / (np.mean(self.class_qbers) or 1)
                    scale = ratios.astype(np.float32)[labels[start : start + size]]
                if self.asymmetry != 1:
                    by_value = np.array([self.asymmetry, 1], np.float32) * 2 / (self.asymmetry + 1)
                    scale = scale * by_value[np.unpackbits(drawn.octets()[start // 8 :], count=size)]
                chances = self._chances(size, qber, random) * scale
                parts.append(np.packbits(random.random(size, np.float32) < chances))
            other = drawn ^ BitString(b"".join(part.tobytes() for part in parts), bits)
            yield (drawn, other, labels) if self.asymmetry == 1 else (other, drawn, labels)

    def _chances(self, bits: int, qber: float, random: np.random.Generator) -> NDArray[np.float32]:
        """Returns the chance of an error at each bit, or a single chance if there are no bursts."""
        if not self.burst_bits:
            return np.full((), qber, np.float32)
        chances = np.full(bits, qber / 2, np.float32)
        for start in random.integers(
            0, bits, random.poisson(bits * qber / 2 / _BURST_QBER / self.burst_bits)
        ):
            chances[start : start + self.burst_bits] = _BURST_QBER
        return chances


@dataclass(frozen=True)
class GaussianChannel:
    """Makes pairs of quadratures that differ by Gaussian noise. `snr` is a plain ratio, not in decibels."""

    kind: ClassVar[type[Input]] = Quadratures

    snr: float

    def arrays(self, symbols: int, seed: int) -> Iterator[tuple[NDArray[np.float32], NDArray[np.float32]]]:
        """Yields what the receiver measured and what was sent, for each block, without end."""
        random = np.random.default_rng(seed)
        while True:
            sent = random.standard_normal(symbols, np.float32)
            yield math.sqrt(self.snr) * sent + random.standard_normal(symbols, np.float32), sent

    def labelled_pairs(self, symbols: int, seed: int) -> Iterator[tuple[Samples, Samples, None]]:
        """Yields Alice's quadratures, Bob's, and None for the labels. Alice is the receiver."""
        return ((Samples(measured), Samples(sent), None) for measured, sent in self.arrays(symbols, seed))
