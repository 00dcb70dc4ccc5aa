"""Sifted bits: the kind of input that needs no preparing."""

from typing import Self

from keymend.common.bits import BitString
from keymend.common.block.block import Block
from keymend.common.block.input import Input
from keymend.common.block.methods import SOFT_METHOD
from keymend.common.block.options import check_size
from keymend.common.checks.landmarks import anchor_count
from keymend.common.errors import BlockError, Reason, expect
from keymend.common.session.attempt import Attempt
from keymend.common.session.findings import tell_defect
from keymend.common.session.guards import defect_in
from keymend.common.session.records import Prepared, SoftInformation
from keymend.common.session.session import AliceTurn, BobTurn, Steps
from keymend.common.wire.fields import QUANTISED_BITS, read_quantised
from keymend.common.wire.transcript import Role
from keymend.v1 import peer_pb2 as wire


def packed_bits(data: bytes, size: int | None) -> BitString:
    """Reads the bits of a request. Without a size, every bit of the bytes counts."""
    bits = BitString(data, 8 * len(data) if size is None else size)
    check_size(bits.size)
    return bits


class SiftedBits(Input):
    """Holds bits that the node has sifted itself."""

    request_field, name, unit = "key", "sifted bits", "bits"
    guards_itself = key_is_in_bits = True

    @classmethod
    def read(cls, value: bytes, size: int | None = None) -> Self:
        return cls(packed_bits(value, size))

    def request_parts(self) -> list[bytes]:
        return [self.bits.data]

    def layout(self, block: Block) -> bytes:
        return b""

    def stored_marks(self, block: Block, role: Role) -> int:
        return 1 + anchor_count(self.bits.size)

    @classmethod
    def is_announced(cls, opening: wire.Open) -> bool:
        return True

    def announce(self, attempt: Attempt, message: wire.BobMessage) -> Steps:
        if attempt.block.is_checked:
            yield tell_defect(attempt.findings, defect_in(attempt.block.trace.rows), attempt.account, message)

    def check_partner(self, block: Block, opening: wire.Open) -> None:
        """Also allows for a Bob who has LLRs for these bits."""
        if opening.HasField("quantised_capacity"):
            expect(opening.method == SOFT_METHOD, "LLRs are out of place")
            if block.options.sample_bits:
                problem = "Bob's node gave LLRs, so leave sample_bits out at Alice"
                raise BlockError(Reason.OPTION_MISMATCH, problem)
        super().check_partner(block, opening)

    def prepare_at_alice(self, attempt: Attempt, turn: AliceTurn) -> Steps:
        opening, block, soft = turn.heard.open, attempt.block, None
        if opening.HasField("quantised_capacity"):
            attempt.account.charge(feedback=QUANTISED_BITS)
            soft = SoftInformation(min(read_quantised(opening.quantised_capacity), 1))
        defect = defect_in(block.trace.rows) if block.is_checked else None
        yield Prepared(self.bits, class_bits=opening.class_bits, soft=soft, defect=defect)

    def prepare_at_bob(self, attempt: Attempt, turn: BobTurn) -> Steps:
        return ()  # An attempt starts with the submitted bits and their classes as its `Prepared`.
