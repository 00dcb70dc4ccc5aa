"""Log-likelihood ratios (LLRs): what Bob knows of each of Alice's bits, from a mapping of the user's own."""

from keymend.common.bits import BitString, Shorts
from keymend.common.block.block import Block
from keymend.common.block.options import Options
from keymend.common.kinds.bits import SiftedBits
from keymend.common.kinds.numbers import Numbers
from keymend.common.ldpc.soft.capacity import llr_capacity
from keymend.common.leakage.disclosed import Disclosed
from keymend.common.session.attempt import Attempt
from keymend.common.session.records import Prepared, SoftInformation
from keymend.common.session.session import AliceTurn, BobTurn, Steps
from keymend.common.wire.fields import QUANTISED_BITS, quantise, read_quantised
from keymend.common.wire.transcript import Role
from keymend.v1 import peer_pb2 as wire


class Llrs(Numbers):
    """Holds Bob's LLRs, which users know as `Soft`. Alice gives sifted bits."""

    request_field, name, unit = "llrs", "LLRs", "LLRs"
    partner, quick_scan_bits = SiftedBits, 1 << 19

    @staticmethod
    def signs_of(values: Shorts) -> BitString:
        return BitString.pack(values < 0)

    @classmethod
    def check_options(cls, options: Options) -> None:
        super().check_options(options)
        cls.check_soft_options(options)

    def check_site(self, block: Block, role: Role) -> None:
        if role is Role.ALICE:
            raise ValueError("only Bob gives LLRs; Alice gives the bits that they are about")

    @classmethod
    def is_announced(cls, opening: wire.Open) -> bool:
        return opening.HasField("quantised_capacity")

    def announce(self, attempt: Attempt, message: wire.BobMessage) -> Steps:
        """Tells Alice how much the LLRs say, so that she can choose a rate. That may depend on the key."""
        level = message.open.quantised_capacity = quantise(llr_capacity(self.values))
        attempt.account.attempt += Disclosed(feedback_bits=QUANTISED_BITS)
        yield Prepared(self.bits, soft=SoftInformation(min(read_quantised(level), 1), self.values))

    def prepare_at_alice(self, attempt: Attempt, turn: AliceTurn) -> Steps:
        raise AssertionError("Alice has no LLRs")

    def prepare_at_bob(self, attempt: Attempt, turn: BobTurn) -> Steps:
        return ()  # `announce` has done all.
