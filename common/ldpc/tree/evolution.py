"""Works out how much Bob knows of the bits at each node of the tree, by *density evolution*.

That follows the chance of each log-likelihood ratio (LLR) through the polar steps. Nodes are numbered from 1
at the root, and the children of node i are 2 i and 2 i + 1.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from keymend.common import _native
from keymend.common.bits import Floats
from keymend.common.entropy import binary_entropy
from keymend.common.ldpc.rate_feedback import EVEN_SHARE_LEVEL

LLRS = np.arange(-128, 128)  # These are in eighths of a nat, and are positive where Bob is right.
SURPRISE = np.log2(1 + np.exp(-LLRS / 8))  # It takes so many bits to correct a bit with each LLR.
_USUAL_VARIANCE = 2.55  # This is in units of H (1 - H), for an entropy H.
_SKEWS = np.linspace(0, 0.99, 100)


class Noise(NamedTuple):
    """Describes a frame's errors. Those of one value of Bob's bit may be likelier than those of the other."""

    qber: float
    quantised_entropy: int = EVEN_SHARE_LEVEL  # This is the entropy share, as in rate_feedback.py.

    @property
    def qbers(self) -> tuple[float, float]:
        """Returns the QBERs of the quieter value and of the noisier one, which have that entropy share."""
        if self.quantised_entropy == EVEN_SHARE_LEVEL:
            return self.qber, self.qber
        entropy = 2 * binary_entropy(self.qber) * self.quantised_entropy / EVEN_SHARE_LEVEL
        pairs = [(self.qber * (1 - skew), min(self.qber * (1 + skew), 0.5)) for skew in _SKEWS.tolist()]
        return min(pairs, key=lambda pair: abs(sum(map(binary_entropy, pair)) - entropy))


class Knowledge(NamedTuple):
    """Holds, for each of some nodes, figures for one of its bits."""

    entropy: Floats  # This is the mean surprise.
    variance: Floats  # This is the variance of the surprise.
    wrong: Floats  # This is the chance that Bob's best guess is wrong.

    @property
    def tilt(self) -> Floats:
        """Returns how unusual the LLRs are for their entropy, from about -1 to 1.

        It is low where Bob either knows a bit or does not, and high where he is equally sure of all bits.
        """
        return (self.variance / (self.entropy * (1 - self.entropy)) - _USUAL_VARIANCE).clip(-1.5, 1.5)

    @classmethod
    def of(cls, densities: Floats) -> "Knowledge":
        """Returns the figures, given the chance of each of the `LLRS` in a row for each node."""
        entropy, square, wrong = np.einsum(
            "nl,fl->fn", densities, [SURPRISE, SURPRISE**2, (1 - np.sign(LLRS)) / 2]
        )
        return cls(np.clip(entropy, 1e-12, 1 - 1e-12), np.maximum(square - entropy**2, 1e-12), wrong)


class Evolution(NamedTuple):
    """Holds what Bob's decoder needs to know of a frame's noise, and what Alice's plan does."""

    priors: bytes  # These are the LLRs of the quieter value and of the noisier one.
    roundings: bytes
    nodes: Knowledge


@lru_cache(maxsize=256)
def evolve(noise: Noise) -> Evolution:
    priors, roundings, densities = _native.tree_evolve(*noise.qbers)
    return Evolution(priors, roundings, Knowledge.of(densities.reshape(-1, LLRS.size).astype(float)))
