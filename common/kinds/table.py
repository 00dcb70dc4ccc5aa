"""The table of the kinds of input. common/block/input.py says what a kind must provide."""

from keymend.common.block.input import Input
from keymend.common.errors import expect, only_one_node
from keymend.common.kinds.bits import SiftedBits
from keymend.common.kinds.detections import DetectionRecord
from keymend.common.kinds.llrs import Llrs
from keymend.common.kinds.quadratures import Quadratures
from keymend.v1 import node_pb2 as api
from keymend.v1 import peer_pb2 as wire

# Sifted bits come last, since they are what a message holds if it has the mark of no other kind.
KINDS: list[type[Input]] = [Quadratures, DetectionRecord, Llrs, SiftedBits]


def input_in(request: api.ReconcileRequest) -> Input:
    """Reads the input of a node's request, whatever its kind. It raises a ValueError for a bad one."""
    values = {described.name: value for described, value in request.ListFields()}
    kind, *others = [kind for kind in KINDS if kind.request_field in values] or [SiftedBits]
    if others:
        raise ValueError(f"give {others[-1].request_field} or {kind.request_field}, not both")
    return kind.read(values.get(kind.request_field, b""), values.get("key_bits"))


def check_same_kind(alices: Input, opening: wire.Open) -> None:
    """Fails the block at Alice unless the kind that Bob announces goes with hers."""
    bobs, *others = [kind for kind in KINDS if kind.is_announced(opening)]
    if type(alices) is not (bobs.partner or bobs):
        named = min(type(alices), bobs, key=KINDS.index)
        raise only_one_node(named is not bobs, f"gave {named.name}", named.instead)
    expect(len(others) <= 1, "an Open is for one kind of input")
