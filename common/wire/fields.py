"""Between our types and the peer protocol's, checking whatever the peer controls."""

from __future__ import annotations

from typing import Any

import numpy as np
from google.protobuf.message import Message

from keymend.common.amplify.length import Terms
from keymend.common.amplify.protocols import QkdProtocol, protocol_named
from keymend.common.bits import BitString, Words
from keymend.common.checks.defects import SHARE_STEPS, Cause, Defect
from keymend.common.cv.numbers import QUANTISED_BITS, dequantise
from keymend.common.errors import BlockError, ProtocolError, Reason, expect, from_the_peer
from keymend.common.leakage.account import Disclosed
from keymend.v1 import node_pb2
from keymend.v1 import peer_pb2 as wire

PARTNER_SECONDS = 60  # how long, by default, one node waits for the other
MAX_EARLIER_BITS = 1 << 40
MAX_ID_BYTES = 128
_MAX_DETAIL = 600


def optional(message: Message, field: str) -> Any:
    return getattr(message, field) if message.HasField(field) else None


def sized_field(number: int, parts: list[bytes]) -> list[bytes]:
    """A field of bytes, or a message, still in parts. Protobuf would copy a key again at every level."""
    head, size = bytearray([number << 3 | 2]), sum(map(len, parts))
    while size > 0x7F:
        head.append(size & 0x7F | 0x80)
        size >>= 7
    head.append(size)
    return [bytes(head), *parts]


def bits_message(bits: BitString, message: wire.Bits | None = None) -> wire.Bits:
    """To fill a `message` that is already in its place spares a copy."""
    message = wire.Bits() if message is None else message
    message.data, message.size = bits.data, bits.size
    return message


def read_bits(message: wire.Bits, size: int, what: str) -> BitString:
    expect(message.size == size, f"expected {size} bits of {what}, got {message.size}")
    with from_the_peer(f"{what}: "):
        return BitString(message.data, size)


def read_words(data: bytes, what: str) -> Words:
    expect(len(data) % 8 == 0, f"{what} must come in words of eight bytes")
    return np.frombuffer(data, np.uint64)


def read_qber(value: float) -> float:
    expect(0 <= value <= 0.5, "a QBER must be from 0 to 0.5")
    return value


def read_quantised(level: int) -> float:
    expect(level >> QUANTISED_BITS == 0, f"a grade has {QUANTISED_BITS} bits")
    return dequantise(level)


def read_earlier(opening: wire.Open) -> Disclosed:
    """Reads what Bob's ledger shows of earlier attempts at the block."""
    earlier = Disclosed(
        opening.earlier_told_bits, opening.earlier_sampled_bits, opening.earlier_feedback_bits
    )
    expect(earlier.total_bits < MAX_EARLIER_BITS, "the earlier leak is out of range")
    return earlier


def put_defect(defect: Defect, message: wire.Defect) -> None:
    message.cause = defect.cause
    message.known, message.skew = round(defect.known * SHARE_STEPS), round(defect.skew * SHARE_STEPS)


def read_defect(message: wire.AliceMessage | wire.BobMessage) -> Defect | None:
    if not message.HasField("defect"):
        return None
    told = message.defect
    expect(max(told.known, told.skew) <= SHARE_STEPS, "a defect's share is out of range")
    with from_the_peer():
        return Defect(Cause(told.cause), told.known / SHARE_STEPS, told.skew / SHARE_STEPS)


def terms_message(terms: Terms | None) -> wire.Terms | None:
    return None if terms is None else wire.Terms(**vars(terms))


def read_terms(message: wire.Open | wire.Accept, input_bits: int, estimated: bool) -> Terms | None:
    if not message.HasField("terms"):
        return None
    terms = Terms(
        message.terms.entropy_bits, message.terms.epsilon_pa, optional(message.terms, "leak_budget")
    )
    with from_the_peer():
        terms.check(input_bits, estimated)
    return terms


def protocol_message(protocol: QkdProtocol | None) -> node_pb2.Protocol | None:
    if protocol is None:
        return None
    return node_pb2.Protocol(name=type(protocol).__name__.lower(), **vars(protocol))


def read_protocol(message: wire.Open | node_pb2.DistilRequest) -> QkdProtocol | None:
    if not message.HasField("protocol"):
        return None
    values = {field.name: value for field, value in message.protocol.ListFields()}
    return protocol_named(values.pop("name", ""), values)


def read_text(text: str, limit: int = _MAX_DETAIL) -> str:
    return "".join(character if character.isprintable() else "?" for character in text[:limit])


def abort_message(error: BlockError) -> wire.Abort:
    return wire.Abort(reason=error.reason, detail=error.public_detail[:_MAX_DETAIL])


def read_abort(abort: wire.Abort) -> BlockError:
    try:
        return BlockError(Reason(abort.reason), read_text(abort.detail))
    except ValueError:
        return ProtocolError(f"the peer gave up: {read_text(abort.reason, 40)}: {read_text(abort.detail)}")
