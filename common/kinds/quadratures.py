"""Quadratures: the continuous-variable kind of input, which users know as `Samples`.

Alice, the receiver, draws a random key bit for each of her quadratures, and sends a *mapping*: a message with
which Bob turns his own quadratures into LLRs for her bits. common/cv has the mathematics.
"""

import numpy as np

from keymend.common import _native
from keymend.common.bits import BitString, Shorts
from keymend.common.block.block import Block
from keymend.common.block.options import Options
from keymend.common.block.trace import Trace
from keymend.common.checks.defects import Cause, Defect, total_of
from keymend.common.checks.landmarks import folded
from keymend.common.cv.independence import dependence_in
from keymend.common.cv.mapping import (
    draw_mapping,
    heard,
    llr_scale,
    message_bytes,
    signs_heard,
    snr_of,
    standardised,
)
from keymend.common.cv.repetition import repetition_in
from keymend.common.errors import BlockError, Reason, expect
from keymend.common.kinds.numbers import Numbers
from keymend.common.ldpc.soft.capacity import STEPS_A_NAT, mapped_capacity, snr_with
from keymend.common.session.attempt import Attempt
from keymend.common.session.findings import read_defect, tell_defect
from keymend.common.session.forecast import record_snr, snr_for
from keymend.common.session.records import Commitment, Measured, Prepared, SoftInformation
from keymend.common.session.session import AliceTurn, BobTurn, Steps
from keymend.common.wire.allowance import SPARE_BYTES
from keymend.common.wire.fields import QUANTISED_BITS, quantise, read_quantised
from keymend.common.wire.transcript import Role
from keymend.v1 import peer_pb2 as wire

_LOOKED_AT = 4099  # The median of a quadrature is taken from so many of its values.


def sorted_selection(quadrature: np.ndarray) -> np.ndarray:
    """Sorts some evenly spaced values. They come from the same places in any block of this length."""
    return np.sort(quadrature[:: quadrature.size // _LOOKED_AT | 1])


class Quadratures(Numbers):
    """Holds one site's quadratures, with I and Q in turn."""

    request_field, name, unit = "samples", "samples", "real samples"
    advice = (
        "discard the block. For later ones, unless the SNR is far below the hint, check that the sites are "
        "not out of step, and that the phase is recovered: no quadrature swapped, inverted or conjugated"
    )
    quick_scan_bits, leaks_when_prepared, draws_key = 1 << 16, True, True
    stored_bits_a_bit = 9  # These are a byte of the mapping, and one of Alice's corrections.

    @staticmethod
    def signs_of(values: Shorts) -> BitString:
        """Says whether each value is over its quadrature's median, which no change of scale alters."""
        over = np.empty(values.size, bool)
        for first in range(min(values.size, 2)):
            some = sorted_selection(values[first::2])
            np.greater(values[first::2], some[some.size // 2], out=over[first::2])
        return BitString.pack(over)

    @classmethod
    def check_options(cls, options: Options) -> None:
        if options.qber_hint is not None:
            raise ValueError("samples have no QBER; give snr_hint in place of qber_hint")
        cls.check_soft_options(options)

    @property
    def preparing_bytes(self) -> tuple[int, int]:
        return 0, SPARE_BYTES + 2 * self.bits.size  # The mapping shares a message with the first syndromes.

    def trace(self, block: Block) -> Trace:
        """Marks whether each value is above the one before in its quadrature, which no cut changes."""
        return Trace(folded(BitString.pack(self.values[2:] > self.values[:-2])), for_checks=bool(block.terms))

    @classmethod
    def is_announced(cls, opening: wire.Open) -> bool:
        return opening.maps

    def announce(self, attempt: Attempt, message: wire.BobMessage) -> Steps:
        message.open.maps = True
        defect = Defect(Cause.SAMPLES_REPEAT, 1) if repetition_in(self.values) else None
        yield tell_defect(attempt.findings, defect, attempt.account, message)

    def prepare_at_alice(self, attempt: Attempt, turn: AliceTurn) -> Steps:
        """Tests Alice's quadratures, and sends the mapping. A retry sends the same one again."""
        found = dependence_in(self.values, standard := standardised(self.values))
        if found.fault:
            # Bob's verdict has been told, so her report must count it.
            yield attempt.findings.adding(Role.BOB, read_defect(turn.heard), attempt.account)
            unfit = "nothing was disclosed, for the mapping would leak the key: Alice's samples"
            vague = f"{unfit} are correlated, repeated, constant or in bursts; her report has the cause"
            problem, remedy = found.fault
            raise BlockError(Reason.MAPPING_FAILED, f"{unfit} {problem}", remedy, public=(vague, ""))
        defect = total_of([Defect(Cause.SAMPLES_CORRELATED, found.leaked_bits / self.bits.size)])
        try:
            prepared = self._mapped(attempt, standard)
        except BlockError as objection:
            prepared = Prepared(self.bits, objection=objection)
        turn.reply.mapping = prepared.recipe
        yield prepared._replace(defect=defect, closing_feedback_bits=QUANTISED_BITS)

    def _mapped(self, attempt: Attempt, standard: Shorts) -> Prepared:
        if commitment := attempt.context.entry.commitment:
            signs = signs_heard(commitment.recipe, standard, self.bits.size)
            key = signs.flipped(self.unseal(commitment.corrections))
        else:
            key, commitment = self._draw_key(attempt, standard)
        # A retry that repeats a code needs no capacity, and so no hint.
        soft = SoftInformation(0 if commitment.code else mapped_capacity(snr_for(attempt)))
        return Prepared(key, recipe=commitment.recipe, soft=soft, commitment=commitment)

    def _draw_key(self, attempt: Attempt, standard: Shorts) -> tuple[BitString, Commitment]:
        if attempt.account.was_told_before:
            before = "these samples were mapped before, under another id or over result_seconds ago"
            problem = f"{before}, and a second mapping would give both away"
            raise BlockError(Reason.ID_REUSED, problem, "discard the block")
        key, message = draw_mapping(standard, self.bits.size, random := attempt.context.random)
        # Alice's own quadratures bring the key back from the message, but for what Gaussianising changed.
        changed = key ^ signs_heard(message, standard, key.size)
        return key, Commitment(message, self.seal(_native.shrink_mask(changed.data), random))

    def prepare_at_bob(self, attempt: Attempt, turn: BobTurn) -> Steps:
        mapping, due = turn.heard.mapping, message_bytes(self.bits.size)
        expect(len(mapping) == due, f"expected {due} bytes of mapping, got {len(mapping)}")
        llrs = heard(mapping, standardised(self.values), self.bits.size)
        soft = SoftInformation(0, llrs, lambda whole, share: STEPS_A_NAT * llr_scale(snr_with(share * whole)))
        yield Prepared(
            BitString.pack(llrs < 0), recipe=mapping, soft=soft, closing_feedback_bits=QUANTISED_BITS
        )

    def conclude_at_alice(self, attempt: Attempt, done: wire.Done) -> Steps:
        record_snr(attempt, snr := read_quantised(done.quantised_snr))
        yield Measured(snr=snr)

    def conclude_at_bob(self, attempt: Attempt, errors: BitString, done: wire.Done) -> Steps:
        soft = attempt.prepared.soft
        assert soft and soft.llrs is not None
        done.quantised_snr = quantise(snr_of(soft.llrs, attempt.prepared.key ^ errors))
        yield Measured(snr=read_quantised(done.quantised_snr))

    def prepared_bits(self, recipe: bytes) -> BitString:
        return signs_heard(recipe, standardised(self.values), self.bits.size)
