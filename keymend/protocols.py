"""The QKD protocols for which `distil` works the entropy out from `Detections`. See docs/estimation.md."""

from keymend.common.amplify.protocols import BB84, Decoy

__all__ = ["BB84", "Decoy"]
