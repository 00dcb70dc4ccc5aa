"""Reconciliation and privacy amplification for quantum key distribution. docs/nodes.md is the guide."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from keymend import bounds
    from keymend.amplification import amplify
    from keymend.client import AsyncClient, Client, KeymendError, Result, Secret, Status

__all__ = ["AsyncClient", "Client", "KeymendError", "Result", "Secret", "Status", "amplify", "bounds"]


def __getattr__(name: str) -> Any:
    # On demand, so that `keymend --help` does not wait for gRPC and numpy.
    if name not in __all__:
        raise AttributeError(f"module 'keymend' has no attribute {name!r}")
    if name == "bounds":
        return import_module("keymend.bounds")
    return getattr(import_module("keymend.amplification" if name == "amplify" else "keymend.client"), name)
