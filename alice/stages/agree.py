"""The agreeing stage: Bob's Open and Alice's Accept settle the options, the terms and the earlier leak."""

from keymend.common.amplify.length import Terms
from keymend.common.block.block import Block
from keymend.common.block.classes import MAX_CLASSES
from keymend.common.block.options import Options, lower_limit
from keymend.common.errors import BlockError, Reason, TooDifferent, expect, from_the_peer, only_one_node
from keymend.common.kinds.table import check_same_kind
from keymend.common.leakage.account import Account
from keymend.common.leakage.disclosed import read_earlier
from keymend.common.leakage.duplicates import duplicates_message, read_duplicates
from keymend.common.session.attempt import NAME_BYTES, Attempt
from keymend.common.session.refill import FEWEST_PADS, reserve_reached
from keymend.common.session.session import AliceTurn, Steps
from keymend.common.wire.fields import read_protocol, read_terms, read_text, terms_message
from keymend.common.wire.transcript import PAD_BITS
from keymend.v1 import peer_pb2 as wire


def agree(attempt: Attempt, turn: AliceTurn) -> Steps:
    """Checks Bob's Open against Alice's own block, and answers with her Accept."""
    block, account, opening = attempt.block, attempt.account, turn.heard.open
    # Even the report of a mismatch names Bob's kernel.
    yield attempt.agreement._replace(kernel=read_text(opening.kernel, 16))
    expect(opening.class_bits < MAX_CLASSES.bit_length(), f"there are at most {MAX_CLASSES} classes")
    check_same_kind(block.data, opening)
    block.data.check_partner(block, opening)
    options, terms = _agreed_options(block, opening), _agreed_terms(block, opening)
    yield attempt.agreement._replace(
        name=opening.attempt,
        options=options,
        terms=terms,
        terms_changed=block.terms_changed or opening.terms_changed,
        must_refill=opening.must_refill,
        on_a_cluster=opening.on_a_cluster,
    )
    account.budget = terms.leak_budget if terms else None
    _check_protocol(block, opening)
    _hear_of_earlier_attempts(account, opening)
    expect(terms or not opening.must_refill, "only a secret key can refill the pool")
    if opening.must_refill and attempt.context.pool_level_bits < FEWEST_PADS * PAD_BITS:
        raise reserve_reached()
    _check_hint(options.qber_hint, account)
    accept = wire.Accept(
        seed=attempt.agreement.seed,
        max_reveals=options.max_reveals,
        earlier_leaked_bits=account.earlier_leaked_bits,
        earlier_feedback_bits=account.earlier_feedback_bits,
        terms=terms_message(terms),
        pool_level_bits=attempt.context.pool_level_bits,
        ledger_bits=attempt.context.ledger_bits,
        terms_changed=block.terms_changed,
    )
    turn.reply.accept.CopyFrom(accept)
    turn.reply.duplicates.extend(duplicates_message(account.duplicates))


def _hear_of_earlier_attempts(account: Account, opening: wire.Open) -> None:
    """Joins Bob's ledger to Alice's. Neither is enough alone, as either may have spoken to an impostor."""
    expect(len(opening.attempt) == NAME_BYTES, f"an attempt is named by {NAME_BYTES} bytes")
    account.peers_earlier = read_earlier(opening)
    earlier = account.of_both_sites
    account.earlier_leaked_bits, account.earlier_feedback_bits = earlier.total_bits, earlier.feedback_bits
    account.recall(read_duplicates(opening.duplicates))
    account.ledger_bits += opening.ledger_bits
    if opening.HasField("cap_bits"):
        account.cap = min(account.cap, opening.cap_bits)


def _check_hint(hint: float | None, account: Account) -> None:
    """Refuses a hint that is over the limit. That says nothing of the keys, so Bob may hear all of it."""
    try:
        account.limits.check_qber(hint or 0, "qber_hint is")
    except TooDifferent as error:
        remedy = "submit the block again with a lower hint, or none"
        raise BlockError(error.reason, error.problem, remedy) from None


def _check_protocol(block: Block, opening: wire.Open) -> None:
    with from_the_peer():
        theirs = read_protocol(opening)
    if theirs != block.protocol:
        raise _mismatch(f"the protocol is {block.protocol} for Alice, {theirs} for Bob")


def _agreed_options(block: Block, opening: wire.Open) -> Options:
    """Joins the two nodes' options. Alice's hint wins, and so does the lower limit on reveals."""
    ours, theirs = block.options, Options.of(opening)
    if theirs.method != ours.method:
        problem = f"Alice runs {ours.method}, Bob {read_text(theirs.method, 40)}"
        raise BlockError(Reason.METHOD_MISMATCH, problem)
    with from_the_peer():
        theirs.check(opening.input_bits)
    if len({ours.sample_bits, theirs.sample_bits} - {None}) > 1:
        raise _mismatch(f"sample_bits is {ours.sample_bits} for Alice, {theirs.sample_bits} for Bob")
    return Options(
        ours.method,
        theirs.qber_hint if ours.qber_hint is None else ours.qber_hint,
        ours.snr_hint or theirs.snr_hint,
        lower_limit(ours.sample_bits, theirs.sample_bits),
        lower_limit(ours.max_reveals, theirs.max_reveals),
    )


def _agreed_terms(block: Block, opening: wire.Open) -> Terms | None:
    """Joins the two nodes' terms for a secret key. Both must want one, for the same place, or neither."""
    ours, theirs = block.terms, read_terms(opening, opening.input_bits, opening.HasField("protocol"))
    if bool(ours) != bool(theirs):
        raise only_one_node(bool(ours), "called distil", "reconcile")
    if ours and block.deliver != opening.delivers:
        raise only_one_node(block.deliver, "asked to deliver", "did not")
    return ours and theirs and ours.joined(theirs)


def _mismatch(problem: str) -> BlockError:
    return BlockError(Reason.OPTION_MISMATCH, problem)
