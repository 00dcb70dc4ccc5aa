"""Every legal step of a session, and the state in which a session starts after earlier ones.

A block that the leak ledger shows as closed gets no session that discloses anything. A block is *unconfirmed*
if Bob sent Done and saw no Close. Alice may then have released her key, so the block gets only an *inquiry*,
in which Bob asks her whether she finished. Any other block starts at NEW, and is charged for all that was
said about it before.

Either site may abort in any state, and no move leads out of FAILED. docs/protocol.md tells the same story in
words.
"""

from enum import Enum, StrEnum, auto

from keymend.common.errors import ProtocolError
from keymend.v1 import peer_pb2 as wire


class State(Enum):
    """Lists the states of a session. One whose name ends in DUE waits for the message that it names."""

    NEW = auto()
    OPENED = auto()
    BASES_DUE = auto()
    ANNOUNCED = auto()
    TEST_DUE = auto()
    TESTED = auto()
    SAMPLE_DUE = auto()
    ANSWER_DUE = auto()
    ANSWERED = auto()
    CLOSE_DUE = auto()
    CLOSED = auto()  # The key may be released.

    UNCONFIRMED = auto()
    INQUIRED = auto()
    FINISHED = auto()
    UNFINISHED = auto()
    VOID_DUE = auto()
    VOID = auto()  # No key was released, and the next session starts at NEW.

    FAILED = auto()


class Move(StrEnum):
    """Lists what a message can do in a session. The first group are Bob's moves, and the second Alice's."""

    OPEN = "open"
    INQUIRY = "inquiry"
    BASES = "bases"
    TEST = "test"
    SAMPLE = "sample"
    ASK = "ask"
    DONE = "done"

    ACCEPT = "accept"
    ACCEPT_AND_ANSWER = "accept and answer"
    ACCEPT_TO_SIFT = "accept to sift"
    SIFTED = "sifted"
    SIFTED_AND_TEST = "sifted and test"
    SIFTED_AND_ANSWER = "sifted and answer"
    CALL_FOR_SAMPLE = "call for a sample"
    ANSWER = "answer"
    FINISHED = "finished"
    UNFINISHED = "unfinished"
    CLOSE = "close"


TRANSITIONS: dict[State, dict[Move, State]] = {
    State.NEW: {Move.OPEN: State.OPENED},
    State.OPENED: {
        Move.ACCEPT: State.SAMPLE_DUE,
        Move.ACCEPT_AND_ANSWER: State.ANSWERED,
        Move.ACCEPT_TO_SIFT: State.BASES_DUE,
    },
    State.BASES_DUE: {Move.BASES: State.ANNOUNCED},
    State.ANNOUNCED: {
        Move.SIFTED: State.SAMPLE_DUE,
        Move.SIFTED_AND_TEST: State.TEST_DUE,
        Move.SIFTED_AND_ANSWER: State.ANSWERED,
    },
    State.TEST_DUE: {Move.TEST: State.TESTED},
    State.TESTED: {Move.ANSWER: State.ANSWERED, Move.CALL_FOR_SAMPLE: State.SAMPLE_DUE},
    State.SAMPLE_DUE: {Move.SAMPLE: State.ANSWER_DUE},
    State.ANSWER_DUE: {Move.ANSWER: State.ANSWERED},
    State.ANSWERED: {Move.ASK: State.ANSWER_DUE, Move.DONE: State.CLOSE_DUE},
    State.CLOSE_DUE: {Move.CLOSE: State.CLOSED},
    State.UNCONFIRMED: {Move.INQUIRY: State.INQUIRED},
    State.INQUIRED: {Move.FINISHED: State.FINISHED, Move.UNFINISHED: State.UNFINISHED},
    State.FINISHED: {Move.DONE: State.CLOSE_DUE},
    State.UNFINISHED: {Move.DONE: State.VOID_DUE},
    State.VOID_DUE: {Move.CLOSE: State.VOID},
}


def after(state: State, message: wire.AliceMessage | wire.BobMessage) -> State:
    """Returns the state that a message leads to, or raises ProtocolError if it is not legal in `state`."""
    legal, move = TRANSITIONS.get(state, {}), move_of(message)
    if move is None or move not in legal:
        raise ProtocolError(f"expected {' or '.join(legal) or 'nothing'}, got {move or 'no known message'}")
    return legal[move]


def move_of(message: wire.AliceMessage | wire.BobMessage) -> Move | None:
    """Returns the move that a message makes, or None if its parts make no known move together."""
    body = message.WhichOneof("body")
    if isinstance(message, wire.BobMessage):
        if body == "open" and message.open.unconfirmed_attempt:
            return Move.INQUIRY
        return _PLAIN.get(body)
    if message.HasField("key_hash") and body != "answer":
        return None
    if message.HasField("accept"):
        accept = message.accept
        parts = accept.finished, accept.unfinished, accept.sifts, message.sample_bits > 0, body
        return None if message.HasField("sifted") else _ACCEPTS.get(parts)
    if message.HasField("sifted") or message.sample_bits:
        return _SIFTINGS.get((message.HasField("sifted"), message.sample_bits > 0, body))
    return _PLAIN.get(body)


# Most messages make the move that has the name of their body.
_PLAIN: dict[str | None, Move] = {move.value: move for move in Move}
# Each tuple holds Accept's `finished`, `unfinished` and `sifts`, then whether a sample is called for, and
# then the name of the body.
_ACCEPTS: dict[tuple[bool, bool, bool, bool, str | None], Move] = {
    (False, False, False, True, None): Move.ACCEPT,
    (False, False, False, False, "answer"): Move.ACCEPT_AND_ANSWER,
    (False, False, True, False, None): Move.ACCEPT_TO_SIFT,
    (True, False, False, False, None): Move.FINISHED,
    (False, True, False, False, None): Move.UNFINISHED,
}
# Each tuple holds whether the message has `sifted`, whether a sample is called for, and the name of the body.
_SIFTINGS: dict[tuple[bool, bool, str | None], Move] = {
    (True, True, None): Move.SIFTED,
    (True, False, None): Move.SIFTED_AND_TEST,
    (True, False, "answer"): Move.SIFTED_AND_ANSWER,
    (False, True, None): Move.CALL_FOR_SAMPLE,
}
