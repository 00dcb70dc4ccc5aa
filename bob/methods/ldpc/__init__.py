"""Bob's side of the LDPC methods."""

from keymend.bob.methods.ldpc.classic import LdpcClassic
from keymend.bob.methods.ldpc.fitted import Ldpc, LdpcFast

__all__ = ["Ldpc", "LdpcClassic", "LdpcFast"]
