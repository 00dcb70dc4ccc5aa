"""The table of error-correction methods. Nothing else outside a method's own files knows its name."""

from pkgutil import resolve_name
from typing import Any, NamedTuple


class MethodTraits(NamedTuple):
    """Holds what the rest of the code needs to know about a method."""

    location: str  # It names the same module and class under both alice/methods and bob/methods.
    needs_estimate: bool = True  # If nothing is known of the QBER, a public sample is worth its cost.
    has_kernel: bool = False  # Bob decodes with a vector kernel, which the report names.
    quick_step_bits: int = 0  # Up to this size, a step takes less time than handing it to a thread.
    plain_bits: int = 64  # Up to this size it could disclose more than a block holds, so Alice tells that.
    weighs_bits: bool = False  # Bob learns which of his bits are likelier to be wrong.
    worth_a_cluster: bool = False  # A frame takes far longer to decode than to send to a worker.
    low_rate: bool = False  # It decodes from LLRs, may disclose all, and has limits of its own.


_LDPC = MethodTraits("ldpc:Ldpc", needs_estimate=False, has_kernel=True, plain_bits=256, weighs_bits=True)
_POLAR = MethodTraits("polar:Polar", needs_estimate=False, has_kernel=True, plain_bits=128)
_SOFT = MethodTraits("soft:LdpcSoft", has_kernel=True, plain_bits=512, low_rate=True)

METHODS = {
    "ldpc": _LDPC._replace(worth_a_cluster=True),
    "ldpc-fast": _LDPC._replace(location="ldpc:LdpcFast", quick_step_bits=1 << 15),
    "ldpc-classic": MethodTraits("ldpc:LdpcClassic", has_kernel=True, plain_bits=256, worth_a_cluster=True),
    "cascade": MethodTraits("cascade:Cascade", quick_step_bits=1 << 17),
    "cascade-optimised": MethodTraits("cascade:OptimisedCascade", quick_step_bits=1 << 17),
    "winnow": MethodTraits("winnow:Winnow"),
    "polar": _POLAR._replace(quick_step_bits=1 << 17),
    "ldpc-soft": _SOFT._replace(worth_a_cluster=True),
}
DEFAULT_METHOD, SOFT_METHOD = "ldpc", "ldpc-soft"


def classes_in(package: str) -> dict[str, Any]:
    """Imports one site's class for each method. They are named by text, since `common` imports no site."""
    return {name: resolve_name(f"{package}.{method.location}") for name, method in METHODS.items()}
