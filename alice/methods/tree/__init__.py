"""Alice's side of the polar tree, by which `ldpc` and `ldpc-fast` correct long blocks."""

from keymend.alice.methods.tree.method import Tree

__all__ = ["Tree"]
