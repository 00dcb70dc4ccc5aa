"""Layered belief propagation (sum-product) on a syndrome: the numpy face of the kernels in common/native.

It finds the error pattern from the difference of the two sides' syndromes, as in Liveris, Xiong and
Georghiades (2002). LLRs have 8 bits, so it is weak on codes of very low rate. It may stall, stop in a
trapping set, or converge to a wrong word, which only the tag shows.
"""

from dataclasses import dataclass, field
from functools import cache

import numpy as np

from keymend.common import _native
from keymend.common.bits import Floats, Indices, Words

_FEW_CHECKS = 12
_STEPS_A_NAT, _HIGHEST_PRIOR = 8, 60  # as in common/native/ldpc
_CHANCES_WRONG = 1 / (1 + np.exp(np.arange(-128, 128) / _STEPS_A_NAT))

cpu_seconds = _native.decoder_cpu_seconds  # of all decoders in this process


@cache
def usable_kernels() -> list[str]:
    """Those this CPU can run, fastest first."""
    return _native.kernels()


def choose_kernel(name: str = "auto") -> str:
    usable = usable_kernels()
    if name != "auto" and name not in usable:
        raise ValueError(f"this CPU cannot run the {name} kernel; choose auto or one of: {', '.join(usable)}")
    return usable[0] if name == "auto" else name


@dataclass(frozen=True)
class Run:
    pattern: Words = field(repr=False)
    iterations: int
    unsatisfied_checks: int
    unsatisfied_on_input: int  # how far a stalled decoder is from the end; zero once it converged
    rate_logs: Floats | None = None  # Bob sets these if he has revised his groups' error rates.

    @property
    def converged(self) -> bool:
        return self.unsatisfied_checks == 0

    @property
    def in_trapping_set(self) -> bool:
        """Stalled with only a few bits wrong."""
        return 0 < self.unsatisfied_checks <= _FEW_CHECKS


class BitDecoder:
    """One frame's decoder. It keeps its state, so it can go on when its rows have been split."""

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

    def evidence(self, qbers: Floats) -> tuple[Floats, Floats]:
        """By how much the logarithm of each group's QBER seems off, and one over that figure's variance.

        It is a Newton step on the likelihood of what the checks say about each bit.
        """
        counts = self._native.count_llrs().reshape(qbers.size, -1)
        priors = np.clip(np.round(_STEPS_A_NAT * np.log(1 / qbers - 1)), 0, _HIGHEST_PRIOR)
        used = 1 / (1 + np.exp(priors / _STEPS_A_NAT))
        surprises = _CHANCES_WRONG - used[:, None]
        information = (counts * surprises**2).sum(axis=1)
        steps = (counts * surprises).sum(axis=1) / np.maximum(information, 1e-9)
        return np.log(np.maximum(1 + steps * (1 - used), 0.2) * used / qbers), information

    def run(self, row_ends: Indices, syndrome: Words, max_iterations: int = 400, patience: int = 20) -> Run:
        """Stops at the syndrome, after `max_iterations`, or after `patience` iterations without progress."""
        return Run(*self._native.run(row_ends, syndrome, max_iterations, patience))
