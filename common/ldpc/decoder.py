"""The numpy interface to the 8-bit LDPC decoder, whose kernels are in common/native.

The decoder uses layered *belief propagation* (sum-product). It holds a log-likelihood ratio (LLR) for each
bit, and each check in turn updates the LLRs of its bits. It finds the error pattern from the difference of
the two sides' syndromes, as in Liveris, Xiong and Georghiades (2002).

LLRs have 8 bits, so it is weak on codes of very low rate. It may stall, or stop in a *trapping set*, where
only a few bits are wrong but it gets no further. It may also converge to a *wrong word*, which satisfies
every check and is still not Alice's frame. Only the key hash shows that.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache

import numpy as np

from keymend.common import _native
from keymend.common.bits import Floats, Indices, Words

# A stalled decoder with at most this many unsatisfied checks counts as being in a trapping set.
FEW_CHECKS = 12
_STEPS_A_NAT, _HIGHEST_PRIOR = 8, 60  # These must match common/native/ldpc.
# For each 8-bit LLR, this is the chance that its bit is wrong.
_CHANCES_WRONG = 1 / (1 + np.exp(np.arange(-128, 128) / _STEPS_A_NAT))

cpu_seconds = _native.decoder_cpu_seconds  # This returns the CPU time of all decoders in this process.


@cache
def usable_kernels() -> list[str]:
    """Returns the names of the kernels that this CPU can run, fastest first."""
    return _native.kernels()


def choose_kernel(name: str = "auto") -> str:
    """Returns the named kernel, or the fastest for "auto". Raises ValueError if this CPU cannot run it."""
    usable = usable_kernels()
    if name != "auto" and name not in usable:
        raise ValueError(f"this CPU cannot run the {name} kernel; choose auto or one of: {', '.join(usable)}")
    return usable[0] if name == "auto" else name


def priors_for(qbers: Floats) -> Floats:
    """Returns the LLR, in the decoder's steps, at which a bit with each of these QBERs starts."""
    return np.asarray(np.clip(np.round(_STEPS_A_NAT * np.log(1 / qbers - 1)), 0, _HIGHEST_PRIOR))


@dataclass(frozen=True)
class Run:
    """Holds the result of one run of the decoder."""

    # This has a one for each bit that the decoder takes to be wrong.
    pattern: Words = field(repr=False)
    iterations: int
    unsatisfied_checks: int
    # This counts the checks that the messages they received left unsatisfied, as a mean over the last
    # iterations. It shows how far a stalled decoder is from the end, and is zero once the decoder has
    # converged.
    unsatisfied_on_input: int
    rate_logs: Sequence[float] | None = None  # Bob sets these if he has revised his groups' error rates.

    @property
    def converged(self) -> bool:
        return self.unsatisfied_checks == 0

    @property
    def in_trapping_set(self) -> bool:
        """Says whether the decoder has stalled with only a few bits wrong."""
        return 0 < self.unsatisfied_checks <= FEW_CHECKS


class BitDecoder:
    """Decodes one frame. It keeps its state, so it can go on when a reveal has split its rows.

    `known` marks the bits that cannot be wrong, such as shortened ones. `erased` marks those of which Bob
    knows nothing, such as punctured ones.
    """

    def __init__(
        self,
        edges: Indices,
        columns: int,
        qber: float,
        *,
        known: Words | None = None,
        erased: Words | None = None,
        kernel: str = "auto",
    ) -> None:
        self._native = _native.Decoder(choose_kernel(kernel), edges, columns, qber, known, erased)

    def weigh(self, planes: Words, qbers: Floats) -> None:
        """Gives each group of bits its own QBER. Row k of `planes` holds bit k of each bit's group."""
        self._native.weigh(planes.ravel(), qbers)

    def evidence(self, qbers: Floats) -> tuple[list[float], list[float]]:
        """Returns by how much the logarithm of each group's QBER seems off, and the weight of that figure.

        The weight is one over the figure's variance. The figure is one Newton step on the likelihood of what
        the checks say about each bit.
        """
        counts = self._native.count_llrs().reshape(qbers.size, -1)
        used = 1 / (1 + np.exp(priors_for(qbers) / _STEPS_A_NAT))
        surprises = _CHANCES_WRONG - used[:, None]
        information = (counts * surprises**2).sum(axis=1)
        steps = (counts * surprises).sum(axis=1) / np.maximum(information, 1e-9)
        return np.log(np.maximum(1 + steps * (1 - used), 0.2) * used / qbers).tolist(), information.tolist()

    def run(self, row_ends: Indices, syndrome: Words, max_iterations: int = 400, patience: int = 20) -> Run:
        """Decodes until the error pattern has this syndrome, or until the decoder gives up.

        It gives up after `max_iterations`, or after `patience` iterations without progress.
        """
        return Run(*self._native.run(row_ends, syndrome, max_iterations, patience))
