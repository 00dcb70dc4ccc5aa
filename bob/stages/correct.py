"""The correcting stage: a method asks Alice for parities until Bob's corrected key has her key hash."""

from collections.abc import Generator
from typing import NamedTuple

from keymend.bob.methods import CLASSES, Method
from keymend.bob.methods.plain import Plain
from keymend.bob.workers import Workers
from keymend.common.bits import BitString
from keymend.common.errors import expect
from keymend.common.session.attempt import Attempt
from keymend.common.session.session import SEND, BobTurn
from keymend.v1 import peer_pb2 as wire


class Correction(NamedTuple):
    """Holds what the method has found, for the verifying stage."""

    method: Method
    errors: BitString
    key: BitString  # This is Bob's key with the errors flipped.
    discards: bytes


def correct(attempt: Attempt, turn: BobTurn, workers: Workers) -> Generator[None, None, Correction]:
    """Runs Bob's side of the method, and tests each pattern of errors that it finds by a fresh key hash."""
    key, has_alices_hash = attempt.prepared.key, None
    tiny = key.size <= attempt.block.method.plain_bits
    method = active = (Plain if tiny else CLASSES[attempt.block.options.method])(attempt, workers)
    while True:
        due = has_alices_hash is None
        expect(turn.heard.HasField("key_hash") == due, "a key hash comes exactly when one is due")
        has_alices_hash = has_alices_hash or attempt.verifier.take_hash(turn.heard.key_hash)
        if turn.heard.answer.HasField("plain"):  # The method would have said more than the key holds.
            active = Plain(attempt, workers)
        found = active.receive(turn.heard.answer)
        if isinstance(found, wire.Ask):
            turn.reply.ask.CopyFrom(found)
        elif has_alices_hash(corrected := key ^ found):
            return Correction(method, found, corrected, active.discards())
        else:
            turn.reply.ask.CopyFrom(active.try_again())
            turn.reply.ask.fresh_hash, has_alices_hash = True, None  # A key hash tests one pattern only.
        yield SEND
