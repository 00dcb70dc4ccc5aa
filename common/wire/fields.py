"""Reads and writes single fields of the peer protocol. Each reader checks whatever the peer controls."""

import math
from typing import Any

import numpy as np
from google.protobuf.message import Message

from keymend.common.amplify.length import Terms
from keymend.common.amplify.protocols import QkdProtocol, protocol_named
from keymend.common.bits import BitString, Words
from keymend.common.errors import BlockError, ProtocolError, Reason, expect, from_the_peer, in_words
from keymend.v1 import node_pb2
from keymend.v1 import peer_pb2 as wire

PARTNER_SECONDS = 60  # By default, one node waits so long for the other.
MAX_ID_BYTES = 128
QUANTISED_BITS = 16

_MAX_DETAIL = 600
_LEVELS_AN_OCTAVE, _LEVEL_OF_ONE = 2048, 20 * 2048


def optional(message: Message, field: str) -> Any:
    """Returns a field's value, or None if it is unset."""
    return getattr(message, field) if message.HasField(field) else None


def sized_field(number: int, parts: list[bytes]) -> list[bytes]:
    """Serialises a field of bytes, or a nested message, but leaves its parts unjoined.

    Protobuf would copy a long key again at every level of nesting.
    """
    head, size = bytearray([number << 3 | 2]), sum(map(len, parts))
    while size > 0x7F:
        head.append(size & 0x7F | 0x80)
        size >>= 7
    head.append(size)
    return [bytes(head), *parts]


def bits_message(bits: BitString, message: wire.Bits | None = None) -> wire.Bits:
    """Puts bits into a message. Filling one that is already part of a larger message spares a copy."""
    message = wire.Bits() if message is None else message
    message.data, message.size = bits.data, bits.size
    return message


def read_bits(message: wire.Bits, size: int, what: str) -> BitString:
    """Reads exactly `size` bits. `what` names them in an error."""
    expect(message.size == size, f"expected {size} bits of {what}, got {message.size}")
    with from_the_peer(f"{what}: "):
        return BitString(message.data, size)


def read_words(data: bytes, what: str) -> Words:
    """Reads words of 64 bits. `what` names them in an error."""
    expect(len(data) % 8 == 0, f"{what} must come in words of eight bytes")
    return np.frombuffer(data, np.uint64)


def read_qber(value: float) -> float:
    expect(0 <= value <= 0.5, "a QBER must be from 0 to 0.5")
    return value


def quantise(figure: float) -> int:
    """Rounds an SNR or a capacity to 16 bits, on a logarithmic scale from 2^-20 to 2^12.

    Such a figure depends on the key, so its size must be known in order to charge for it.
    """
    level = _LEVEL_OF_ONE + _LEVELS_AN_OCTAVE * math.log2(max(figure, 1e-9))
    return round(min(max(level, 0), (1 << QUANTISED_BITS) - 1))


def read_quantised(level: int) -> float:
    """Returns the figure that a result of `quantise` stands for."""
    expect(level >> QUANTISED_BITS == 0, f"a quantised figure has {QUANTISED_BITS} bits")
    return math.exp2((level - _LEVEL_OF_ONE) / _LEVELS_AN_OCTAVE)


def terms_message(terms: Terms | None) -> wire.Terms | None:
    if terms is None:
        return None
    return wire.Terms(
        entropy_bits=terms.entropy_bits, epsilon_pa=terms.epsilon_pa, leak_budget=terms.leak_budget
    )


def read_terms(message: wire.Open | wire.Accept, input_bits: int, estimated: bool) -> Terms | None:
    """Reads the terms of a secret key, if one is wanted. `estimated` says that the block has a protocol."""
    if not message.HasField("terms"):
        return None
    told = message.terms
    terms = Terms(told.entropy_bits, told.epsilon_pa, optional(told, "leak_budget"))
    with from_the_peer():
        terms.check(input_bits, estimated)
    return terms


def protocol_message(protocol: QkdProtocol | None) -> node_pb2.Protocol | None:
    return node_pb2.Protocol(name=type(protocol).__name__.lower(), **vars(protocol)) if protocol else None


def read_protocol(message: wire.Open | node_pb2.DistilRequest) -> QkdProtocol | None:
    """Reads the QKD protocol, if there is one. It raises a ValueError for a bad one."""
    if not message.HasField("protocol"):
        return None
    values = {field.name: value for field, value in message.protocol.ListFields()}
    return protocol_named(values.pop("name", ""), values)


def read_text(text: str, limit: int = _MAX_DETAIL) -> str:
    """Makes the peer's text safe for a log or a report, by cutting it and masking control characters."""
    return "".join(character if character.isprintable() else "?" for character in text[:limit])


def abort_message(error: BlockError) -> wire.Abort:
    """Tells the peer why a session ends. A long problem is cut, so that the remedy always fits."""
    problem, remedy = error.for_peer()
    detail = in_words(problem[: _MAX_DETAIL - len(remedy) - 2], remedy)
    return wire.Abort(reason=error.reason, detail=detail, remedy=remedy)


def read_abort(abort: wire.Abort) -> BlockError:
    """Returns the error with which the peer ended a session."""
    detail, remedy = read_text(abort.detail), read_text(abort.remedy)
    try:
        return BlockError(Reason(abort.reason), detail[: -len(remedy) - 2] if remedy else detail, remedy)
    except ValueError:
        return ProtocolError(f"the peer gave up: {read_text(abort.reason, 40)}: {detail}")
