"""Agree: Bob's Open and Alice's Accept settle the options, the terms, and what was disclosed before.

For a block in doubt, her Accept only says how the last attempt ended, and no further stage runs.
"""

import secrets
from dataclasses import replace

from keymend.common.block.block import lower_limit
from keymend.common.cv.numbers import QUANTISED_BITS, Llrs, dequantise, quantise
from keymend.common.errors import BlockError, Reason, expect
from keymend.common.ldpc.soft.capacity import llr_capacity
from keymend.common.leakage.account import Disclosed
from keymend.common.leakage.duplicates import duplicates_message
from keymend.common.session.attempt import NAME_BYTES, Attempt
from keymend.common.session.entry import Entry
from keymend.common.session.session import BobStage
from keymend.common.wire.fields import (
    MAX_EARLIER_BITS,
    optional,
    protocol_message,
    read_terms,
    terms_message,
)
from keymend.v1 import peer_pb2 as wire


class Agree(BobStage):
    def __init__(self, attempt: Attempt, entry: Entry) -> None:
        super().__init__(attempt)
        self._entry = entry
        # Bob's own choice: were it Alice's, a forger could pass off a later attempt as the one she closed.
        attempt.name = secrets.token_bytes(NAME_BYTES)

    def opening(self) -> wire.BobMessage:
        attempt, unconfirmed = self.attempt, self._entry.unconfirmed
        block, earlier = attempt.block, attempt.earlier
        opening = wire.Open(
            block_id=block.id,
            input_bits=attempt.key.size,
            **vars(attempt.options),
            kernel=attempt.kernel,
            attempt=attempt.name,
            unconfirmed_attempt=unconfirmed,
            earlier_sampled_bits=earlier.sampled_bits,
            earlier_feedback_bits=earlier.feedback_bits,
            earlier_told_bits=earlier.told_bits,
            cap_bits=attempt.account.cap,
            terms=terms_message(attempt.terms),
            class_bits=attempt.class_bits,
            duplicates=duplicates_message(attempt.duplicates),
            sifts=block.announcement is not None,
            protocol=protocol_message(block.protocol),
            pulse_bytes=len(block.announcement.pulses) if block.announcement else 0,
            terms_changed=block.terms_changed,
            maps=block.has_samples,
            delivers=block.deliver,
            ledger_bits=attempt.account.ledger_bits,
            must_refill=attempt.must_refill,
        )
        if isinstance(block.bits, Llrs) and not unconfirmed:
            attempt.account.attempt += Disclosed(feedback_bits=QUANTISED_BITS)  # it may depend on the key
            opening.quantised_capacity = quantise(llr_capacity(block.bits.values))
            attempt.capacity = min(dequantise(opening.quantised_capacity), 1)
        return wire.BobMessage(open=opening)

    def step(self, message: wire.AliceMessage, reply: wire.BobMessage) -> bool:
        attempt, accept = self.attempt, message.accept
        expect(message.HasField("accept"), "expected an Accept")
        if accept.finished and self._entry.outcome is None:
            raise BlockError(Reason.ID_REUSED, "Alice reconciled this block, and Bob's result has expired")
        if accept.finished or accept.unfinished:
            reply.done.SetInParent()
            return False
        self._accept_terms(accept)
        self._hear_of_earlier_attempts(accept)
        max_reveals = lower_limit(optional(accept, "max_reveals"), attempt.options.max_reveals)
        attempt.options = replace(attempt.options, max_reveals=max_reveals)
        attempt.seed, attempt.pool_level_bits = accept.seed, accept.pool_level_bits
        attempt.account.ledger_bits += accept.ledger_bits
        return True

    def _accept_terms(self, accept: wire.Accept) -> None:
        attempt = self.attempt
        ours, agreed = attempt.terms, read_terms(accept, attempt.key.size, bool(attempt.block.protocol))
        expect(
            agreed.satisfies(ours) if agreed and ours else agreed is ours,
            "Alice's terms for the secret key are not those agreed",
        )
        attempt.take_terms(agreed)
        attempt.terms_changed |= accept.terms_changed

    def _hear_of_earlier_attempts(self, accept: wire.Accept) -> None:
        account, earlier = self.attempt.account, accept.earlier_leaked_bits
        expect(
            max(accept.earlier_leaked_bits, accept.earlier_feedback_bits) < MAX_EARLIER_BITS
            and accept.earlier_feedback_bits >= account.earlier_feedback_bits,
            "the earlier leak is out of range",
        )
        shortfall = f"Alice counts {earlier} bits from earlier attempts, Bob {account.earlier_leaked_bits}"
        expect(earlier >= account.earlier_leaked_bits, shortfall)
        account.earlier_leaked_bits, account.earlier_feedback_bits = earlier, accept.earlier_feedback_bits
