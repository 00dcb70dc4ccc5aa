"""The agreeing stage: Bob's Open and Alice's Accept settle the options, the terms and the earlier leak."""

from dataclasses import replace

from keymend.common.block.options import lower_limit
from keymend.common.errors import BlockError, Reason, expect
from keymend.common.leakage.disclosed import MAX_EARLIER_BITS
from keymend.common.leakage.duplicates import duplicates_message
from keymend.common.session.attempt import Attempt
from keymend.common.session.session import SEND, BobTurn, Steps
from keymend.common.wire.fields import optional, protocol_message, read_terms, terms_message
from keymend.v1 import peer_pb2 as wire


def opening_for(attempt: Attempt) -> wire.Open:
    """Returns the fields of Bob's Open that do not depend on the kind of input."""
    block, account, earlier = attempt.block, attempt.account, attempt.account.earlier
    return wire.Open(
        block_id=block.id,
        input_bits=block.size,
        method=block.options.method,
        qber_hint=block.options.qber_hint,
        snr_hint=block.options.snr_hint,
        sample_bits=block.options.sample_bits,
        max_reveals=block.options.max_reveals,
        kernel=attempt.agreement.kernel,
        attempt=attempt.agreement.name,
        unconfirmed_attempt=attempt.context.entry.unconfirmed,
        earlier_sampled_bits=earlier.sampled_bits,
        earlier_feedback_bits=earlier.feedback_bits,
        earlier_told_bits=earlier.told_bits,
        cap_bits=account.cap,
        terms=terms_message(block.terms),
        class_bits=block.class_bits,
        duplicates=duplicates_message(account.duplicates),
        protocol=protocol_message(block.protocol),
        terms_changed=block.terms_changed,
        delivers=block.deliver,
        ledger_bits=account.ledger_bits,
        must_refill=attempt.agreement.must_refill,
    )


def agree(attempt: Attempt, turn: BobTurn, on_a_cluster: bool) -> Steps:
    """Sends Bob's Open, and checks that Alice's Accept keeps to his terms and to his ledger."""
    block, account = attempt.block, attempt.account
    turn.reply.open.CopyFrom(opening_for(attempt))
    if on_a_cluster and block.method.weighs_bits:  # Only those methods have a tree to keep Alice from.
        turn.reply.open.on_a_cluster = True
    yield from block.data.announce(attempt, turn.reply)
    yield SEND
    accept = turn.heard.accept
    ours, terms = block.terms, read_terms(accept, block.size, bool(block.protocol))
    problem = "Alice's terms for the secret key are not those agreed"
    expect(terms.satisfies(ours) if terms and ours else terms is ours, problem)
    max_reveals = lower_limit(optional(accept, "max_reveals"), block.options.max_reveals)
    yield attempt.agreement._replace(
        seed=accept.seed,
        options=block.options if max_reveals is None else replace(block.options, max_reveals=max_reveals),
        terms=terms,
        terms_changed=block.terms_changed or accept.terms_changed,
        pool_level_bits=accept.pool_level_bits,
    )
    account.budget = terms.leak_budget if terms else None
    leaked, feedback = accept.earlier_leaked_bits, accept.earlier_feedback_bits
    in_range = max(leaked, feedback) < MAX_EARLIER_BITS and feedback >= account.earlier_feedback_bits
    expect(in_range, "the earlier leak is out of range")
    shortfall = f"Alice counts {leaked} bits from earlier attempts, Bob {account.earlier_leaked_bits}"
    expect(leaked >= account.earlier_leaked_bits, shortfall)
    account.earlier_leaked_bits, account.earlier_feedback_bits = leaked, feedback
    account.ledger_bits += accept.ledger_bits


def inquire(attempt: Attempt, turn: BobTurn) -> Steps:
    """Asks Alice how an unconfirmed attempt ended. Such a session has no other stage."""
    turn.reply.open.CopyFrom(opening_for(attempt))
    yield SEND
    if turn.heard.accept.finished and attempt.context.entry.outcome is None:
        raise BlockError(Reason.ID_REUSED, "Alice reconciled this block, and Bob's result has expired")
    turn.reply.done.SetInParent()
