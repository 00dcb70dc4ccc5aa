"""Parses what the peer has sent, after counting its fields.

Two bytes of protobuf can stand for a hundred in memory. A long message is therefore walked before it is
parsed, and is refused at the first field past the cap.
"""

from typing import Any, TypeVar

from google.protobuf.descriptor import FieldDescriptor
from google.protobuf.message import DecodeError, Message

from keymend.common.errors import ProtocolError, expect

MAX_FIELDS = 1 << 17
MAX_LIST_BYTES = 1024  # This caps the bytes of packed numbers in one message, or in one nested message.
_HARMLESS_BYTES = 8192
_LIST_BYTES_A_FIELD = 32
_VARINT, _FIXED64, _SIZED, _FIXED32 = 0, 1, 2, 5
_INVALID = "a message is not valid protobuf"

Parsed = TypeVar("Parsed", bound=Message)


def parse(kind: type[Parsed], raw: bytes) -> Parsed:
    """Returns the parsed message. Raises ProtocolError if it is not valid, or if it passes a cap."""
    try:
        if len(raw) > _HARMLESS_BYTES:
            _walk(kind.DESCRIPTOR, raw, 0, len(raw), MAX_FIELDS)
        return kind.FromString(raw)
    except (DecodeError, IndexError):
        raise ProtocolError(_INVALID) from None


def _walk(descriptor: Any, raw: bytes, at: int, end: int, fields_left: int) -> int:
    """Checks the message in `raw[at:end]` against the caps, and returns how many fields may still follow."""
    list_bytes = 0
    while at < end:
        key, at = _varint(raw, at)
        encoding, size = key & 7, 0
        if encoding in (_VARINT, _SIZED):
            value, at = _varint(raw, at)
            size = value if encoding == _SIZED else 0
        else:
            expect(encoding in (_FIXED64, _FIXED32), _INVALID)
            size = 8 if encoding == _FIXED64 else 4
        expect(at + size <= end, _INVALID)
        field = descriptor.fields_by_number.get(key >> 3) if encoding == _SIZED and key >> 32 == 0 else None
        if field and field.message_type:
            fields_left = _walk(field.message_type, raw, at, at + size, fields_left)
        elif field and field.cpp_type != FieldDescriptor.CPPTYPE_STRING:
            list_bytes += size
            fields_left -= size // _LIST_BYTES_A_FIELD
            expect(list_bytes <= MAX_LIST_BYTES, "a list of numbers is too long")
        at, fields_left = at + size, fields_left - 1
        expect(fields_left >= 0, "a message has too many fields")
    return fields_left


def _varint(raw: bytes, at: int) -> tuple[int, int]:
    """Returns the variable-length integer that starts at `at`, and the offset just after it."""
    value = 0
    for index in range(10):
        value |= (raw[at + index] & 0x7F) << 7 * index
        if raw[at + index] < 0x80:
            return value, at + index + 1
    raise ProtocolError(_INVALID)
