"""The table of methods. Nothing else outside a method's own files knows its name."""

from __future__ import annotations

from dataclasses import dataclass
from pkgutil import resolve_name
from typing import Any


@dataclass(frozen=True)
class Description:
    # The same module and class under alice/methods and bob/methods. As text, since we import neither.
    location: str
    needs_estimate: bool = True  # a sample is worth its cost when nothing is known of the QBER
    has_kernel: bool = False  # the report names Bob's
    quick_step_bits: int = 0  # up to this many bits, a step takes less time than handing it to a thread
    plain_bits: int = 64  # up to this many bits it could disclose more than they hold, so they are told
    weighs_bits: bool = False  # Bob learns which of his bits are likelier to be wrong
    worth_a_cluster: bool = False  # a frame takes far longer to decode than to send to a worker
    low_rate: bool = False  # it takes samples and LLRs too, may disclose all, and has limits of its own


METHODS = {
    "ldpc": Description(
        "ldpc:Ldpc",
        needs_estimate=False,
        has_kernel=True,
        plain_bits=256,
        weighs_bits=True,
        worth_a_cluster=True,
    ),
    "ldpc-fast": Description(
        "ldpc:LdpcFast",
        needs_estimate=False,
        has_kernel=True,
        quick_step_bits=1 << 15,
        plain_bits=256,
        weighs_bits=True,
    ),
    "ldpc-classic": Description("ldpc:LdpcClassic", has_kernel=True, plain_bits=256, worth_a_cluster=True),
    "cascade": Description("cascade:Cascade", quick_step_bits=1 << 17),
    "cascade-optimised": Description("cascade:OptimisedCascade", quick_step_bits=1 << 17),
    "winnow": Description("winnow:Winnow"),
    "polar": Description(
        "polar:Polar",
        needs_estimate=False,
        has_kernel=True,
        quick_step_bits=1 << 17,
        plain_bits=128,
    ),
    "ldpc-soft": Description(
        "soft:LdpcSoft", has_kernel=True, plain_bits=512, worth_a_cluster=True, low_rate=True
    ),
}
DEFAULT_METHOD, SOFT_METHOD = "ldpc", "ldpc-soft"


def classes_in(package: str) -> dict[str, Any]:
    """One side's class for each method."""
    return {name: resolve_name(f"{package}.{method.location}") for name, method in METHODS.items()}
