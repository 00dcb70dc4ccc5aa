"""Agree: Bob's Open and Alice's Accept settle the options, the terms, and what was disclosed before."""

from keymend.common.amplify.length import Terms
from keymend.common.block.block import Block, Options, lower_limit
from keymend.common.block.classes import MAX_CLASSES
from keymend.common.block.methods import SOFT_METHOD
from keymend.common.cv.numbers import QUANTISED_BITS
from keymend.common.errors import BlockError, Reason, expect, from_the_peer
from keymend.common.leakage.duplicates import duplicates_message, read_duplicates
from keymend.common.session.attempt import NAME_BYTES
from keymend.common.session.refill import FEWEST_PADS, reserve_reached
from keymend.common.session.session import AliceStage
from keymend.common.wire.allowance import room_for_bases
from keymend.common.wire.fields import (
    read_earlier,
    read_protocol,
    read_quantised,
    read_terms,
    read_text,
    terms_message,
)
from keymend.common.wire.transcript import PAD_BITS
from keymend.v1 import peer_pb2 as wire


class Agree(AliceStage):
    def step(self, message: wire.BobMessage, reply: wire.AliceMessage) -> bool:
        attempt, account, opening = self.attempt, self.attempt.account, message.open
        attempt.kernel = read_text(opening.kernel, 16)
        expect(opening.class_bits < MAX_CLASSES.bit_length(), f"there are at most {MAX_CLASSES} classes")
        attempt.class_bits = opening.class_bits
        _check_kinds(attempt.block, opening)
        _check_sizes(attempt.block, opening)
        attempt.options = _agreed_options(attempt.block, opening)
        attempt.take_terms(_agreed_terms(attempt.block, opening))
        _check_protocol(attempt.block, opening)
        self._hear_of_earlier_attempts(opening)
        if opening.HasField("quantised_capacity"):
            account.charge(feedback=QUANTISED_BITS)
            attempt.capacity = min(read_quantised(opening.quantised_capacity), 1)
        own_ledger_bits = account.ledger_bits
        account.ledger_bits += opening.ledger_bits
        attempt.must_refill = opening.must_refill
        expect(attempt.terms or not attempt.must_refill, "only a secret key can refill the pool")
        if attempt.must_refill and attempt.pool_level_bits < FEWEST_PADS * PAD_BITS:
            raise reserve_reached()
        if attempt.options.qber_hint is not None:
            account.limits.check_qber(attempt.options.qber_hint, "the hint is a QBER of")
        accept = wire.Accept(
            seed=attempt.seed,
            max_reveals=attempt.options.max_reveals,
            earlier_leaked_bits=account.earlier_leaked_bits,
            earlier_feedback_bits=account.earlier_feedback_bits,
            terms=terms_message(attempt.terms),
            pool_level_bits=attempt.pool_level_bits,
            ledger_bits=own_ledger_bits,
            terms_changed=attempt.block.terms_changed,
        )
        reply.accept.CopyFrom(accept)
        reply.duplicates.extend(duplicates_message(attempt.duplicates))
        return True

    def _hear_of_earlier_attempts(self, opening: wire.Open) -> None:
        """Either side may have spoken to someone else, so neither ledger is enough alone."""
        attempt, account = self.attempt, self.attempt.account
        expect(len(opening.attempt) == NAME_BYTES, f"an attempt is named by {NAME_BYTES} bytes")
        attempt.name, attempt.peers_earlier = opening.attempt, read_earlier(opening)
        earlier = attempt.agreed
        account.earlier_leaked_bits, account.earlier_feedback_bits = earlier.total_bits, earlier.feedback_bits
        attempt.recall(read_duplicates(opening.duplicates))
        attempt.terms_changed |= opening.terms_changed
        if opening.HasField("cap_bits"):
            account.cap = min(account.cap, opening.cap_bits)


def _check_kinds(block: Block, opening: wire.Open) -> None:
    if opening.maps != block.has_samples:
        one, other = ("Bob", "Alice") if opening.maps else ("Alice", "Bob")
        raise BlockError(Reason.OPTION_MISMATCH, f"{one}'s node gave samples, and {other}'s did not")
    if opening.HasField("quantised_capacity"):
        expect(not (opening.maps or opening.sifts) and opening.method == SOFT_METHOD, "LLRs are out of place")
        if block.options.sample_bits:
            raise BlockError(
                Reason.OPTION_MISMATCH, "Bob's node gave LLRs, so leave sample_bits out at Alice"
            )


def _check_sizes(block: Block, opening: wire.Open) -> None:
    ours, size = block.announcement, block.bits.size
    if opening.sifts != bool(ours):
        one, other = ("Alice", "Bob") if ours else ("Bob", "Alice")
        raise BlockError(Reason.OPTION_MISMATCH, f"{one}'s node gave detections, and {other}'s sifted bits")
    unit = "detections" if ours else "real samples" if block.has_samples else "bits"
    held = f"Alice holds {size} {unit}, Bob {opening.input_bits}"
    if not (ours and (ours.pulses or opening.pulse_bytes)):
        if opening.input_bits != size:
            advice = ", so they are out of step; give a row for every pulse, or pulse numbers" * bool(ours)
            raise BlockError(Reason.LENGTH_MISMATCH, held + advice)
    elif opening.pulse_bytes + opening.input_bits // 8 > room_for_bases(size):
        raise BlockError(Reason.LENGTH_MISMATCH, f"{held}, which is too many more; make shorter blocks")


def _check_protocol(block: Block, opening: wire.Open) -> None:
    with from_the_peer():
        theirs = read_protocol(opening)
    if theirs != block.protocol:
        raise BlockError(
            Reason.OPTION_MISMATCH, f"the protocol is {block.protocol} for Alice, {theirs} for Bob"
        )


def _agreed_options(block: Block, opening: wire.Open) -> Options:
    """Either node may give an option. Alice's hint wins, and the lower limit on reveals."""
    ours = block.options
    if opening.method != ours.method:
        raise BlockError(
            Reason.METHOD_MISMATCH, f"Alice runs {ours.method}, Bob {read_text(opening.method, 40)}"
        )
    theirs = Options.of(opening)
    with from_the_peer():
        theirs.check(opening.input_bits)
    samples = {ours.sample_bits, theirs.sample_bits} - {None}
    if len(samples) > 1:
        raise BlockError(
            Reason.OPTION_MISMATCH,
            f"sample_bits is {ours.sample_bits} for Alice, {theirs.sample_bits} for Bob",
        )
    return Options(
        ours.method,
        theirs.qber_hint if ours.qber_hint is None else ours.qber_hint,
        next(iter(samples), None),
        lower_limit(ours.max_reveals, theirs.max_reveals),
        ours.snr_hint or theirs.snr_hint,
    )


def _agreed_terms(block: Block, opening: wire.Open) -> Terms | None:
    ours, theirs = block.terms, read_terms(opening, opening.input_bits, opening.HasField("protocol"))
    if ours and theirs:
        if block.deliver != opening.delivers:
            one, other = ("Alice", "Bob") if block.deliver else ("Bob", "Alice")
            raise BlockError(Reason.OPTION_MISMATCH, f"{one}'s node asked to deliver, and {other}'s did not")
        return ours.joined(theirs)
    if ours or theirs:
        one, other = ("Alice", "Bob") if ours else ("Bob", "Alice")
        raise BlockError(Reason.OPTION_MISMATCH, f"{one}'s node called distil, and {other}'s reconcile")
    return None
