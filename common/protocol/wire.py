"""Between our types and the peer protocol's, checking whatever the peer controls."""

from __future__ import annotations

from typing import Any

import numpy as np
from google.protobuf.message import Message

from keymend.common.amplify.length import Terms
from keymend.common.bits import BitString, Words
from keymend.common.errors import BlockError, ProtocolError, Reason, expect, from_the_peer
from keymend.v1 import peer_pb2 as wire

PARTNER_SECONDS = 60  # how long, by default, one node waits for the other
MAX_EARLIER_BITS = 1 << 40
MAX_ID_BYTES = 128
_MAX_DETAIL = 400


def optional(message: Message, field: str) -> Any:
    return getattr(message, field) if message.HasField(field) else None


def bits_message(bits: BitString) -> wire.Bits:
    return wire.Bits(data=bits.data, size=bits.size)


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


def terms_message(terms: Terms | None) -> wire.Terms | None:
    return None if terms is None else wire.Terms(**vars(terms))


def read_terms(message: wire.Open | wire.Accept, input_bits: int) -> Terms | None:
    if not message.HasField("terms"):
        return None
    terms = Terms(
        message.terms.entropy_bits, message.terms.epsilon_pa, optional(message.terms, "leak_budget")
    )
    with from_the_peer():
        terms.check(input_bits)
    return terms


def read_text(text: str, limit: int = _MAX_DETAIL) -> str:
    return "".join(character if character.isprintable() else "?" for character in text[:limit])


def abort_message(error: BlockError) -> wire.Abort:
    return wire.Abort(reason=error.reason, detail=error.public_detail[:_MAX_DETAIL])


def read_abort(abort: wire.Abort) -> BlockError:
    try:
        return BlockError(Reason(abort.reason), read_text(abort.detail))
    except ValueError:
        return ProtocolError(f"the peer gave up: {read_text(abort.reason, 40)}: {read_text(abort.detail)}")
