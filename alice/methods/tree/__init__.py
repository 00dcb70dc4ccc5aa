"""Alice's side of the polar tree, by which `ldpc` and `ldpc-fast` correct long blocks."""

from keymend.alice.methods.tree.method import Tree
from keymend.alice.methods.tree.policy import FAST_TREE, LEAN_TREE

__all__ = ["FAST_TREE", "LEAN_TREE", "Tree"]
