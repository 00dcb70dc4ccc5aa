"""Reconciliation and privacy amplification for quantum key distribution. README.md lists the guides."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from keymend import bounds, protocols
    from keymend.amplification import amplify
    from keymend.client import AsyncClient, Client, KeymendError, Status
    from keymend.inputs.detections import Detections
    from keymend.inputs.symbols import Samples, Soft
    from keymend.library.both import distil, reconcile
    from keymend.library.side import History, Side
    from keymend.matrices.decoder import Decoder
    from keymend.results import Result, Secret

__all__ = [
    "AsyncClient", "Client", "Decoder", "Detections", "History", "KeymendError", "Result", "Samples",
    "Secret", "Side", "Soft", "Status", "amplify", "bounds", "distil", "protocols", "reconcile",
]  # fmt: skip

# This gives the module that defines each public name.
_HOMES = {
    "amplify": "amplification",
    "Decoder": "matrices.decoder",
    "Detections": "inputs.detections",
    **dict.fromkeys(("Samples", "Soft"), "inputs.symbols"),
    **dict.fromkeys(("AsyncClient", "Client", "KeymendError", "Status"), "client"),
    **dict.fromkeys(("History", "Side"), "library.side"),
    **dict.fromkeys(("distil", "reconcile"), "library.both"),
    **dict.fromkeys(("Result", "Secret"), "results"),
}


def __getattr__(name: str) -> Any:
    # The public names are imported on demand, so that the library loads without gRPC, and `keymend --help`
    # without numpy too.
    if name in ("bounds", "protocols"):
        return import_module(f"keymend.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module 'keymend' has no attribute {name!r}")
    return getattr(import_module(f"keymend.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
