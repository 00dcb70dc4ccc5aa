"""The correcting stage: a method answers Bob's requests for parities until he is done."""

from collections.abc import Generator

from keymend.alice.methods import CLASSES, Method
from keymend.alice.methods.plain import Plain
from keymend.common.errors import BlockError, Reason
from keymend.common.session.attempt import Attempt
from keymend.common.session.records import Record
from keymend.common.session.session import SEND, AliceTurn


def correct(attempt: Attempt, turn: AliceTurn) -> Generator[Record | None, None, tuple[Method, bytes]]:
    """Runs Alice's side of the method. Returns the method, and the mask of any bits that it discards."""
    account, key = attempt.account, attempt.prepared.key
    tiny = key.size <= attempt.block.method.plain_bits
    method = active = (Plain if tiny else CLASSES[attempt.block.options.method])(attempt)
    while not turn.heard.HasField("done"):
        first = not turn.heard.HasField("ask")
        if first or turn.heard.ask.fresh_hash:
            # The key hash goes ahead of the parities, which spares Bob a round trip to ask for it.
            turn.reply.key_hash.CopyFrom(attempt.verifier.make_hash(key))
        before = account.attempt
        try:
            turn.reply.answer.CopyFrom(method.begin() if first else active.answer(turn.heard.ask))
        except BlockError as error:
            if error.reason is not Reason.LEAK_CAP or account.discarded_bits:
                raise
            # The method may be about to say more than the key holds. Telling the key itself then costs less.
            account.attempt, active = before, Plain(attempt)
            turn.reply.answer.CopyFrom(active.begin())
        if method.commitment is not attempt.prepared.commitment:
            yield attempt.prepared._replace(commitment=method.commitment)
        yield SEND
    return method, active.discards()
