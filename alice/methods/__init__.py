"""Alice's side of each method that common/protocol/methods.py lists."""

from keymend.alice.methods.base import Method
from keymend.common.protocol.methods import classes_in

__all__ = ["CLASSES", "Method"]

CLASSES: dict[str, type[Method]] = classes_in(__name__)
