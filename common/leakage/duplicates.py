"""What was disclosed about a block's bits under other ids. Each site finds those by its own bits."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

from keymend.common.errors import expect
from keymend.common.leakage.account import NOTHING, Disclosed
from keymend.common.wire.fields import MAX_EARLIER_BITS, MAX_ID_BYTES
from keymend.v1 import peer_pb2 as wire

Duplicates = Mapping[str, Disclosed]  # by id

MAX_DUPLICATES = 16  # of one site, so that they fit an Open
UNNAMED = ""  # stands for all that are not listed by id
_MOST_NAME_BYTES = MAX_ID_BYTES + 9  # with what the ledger adds when it gives the id to other bits


def joined(first: Duplicates, second: Duplicates) -> Duplicates:
    """An id that both name counts once, by the higher figures."""
    return {name: first.get(name, NOTHING).merged(second.get(name, NOTHING)) for name in {**first, **second}}


def total_bits(duplicates: Duplicates) -> int:
    return sum(each.total_bits for each in duplicates.values())


def duplicates_message(duplicates: Duplicates) -> list[wire.Duplicate]:
    return [
        wire.Duplicate(
            block_id=name,
            told_bits=it.told_bits,
            sampled_bits=it.sampled_bits,
            feedback_bits=it.feedback_bits,
        )
        for name, it in duplicates.items()
    ]


def read_duplicates(listed: Iterable[wire.Duplicate]) -> Duplicates:
    duplicates = {
        duplicate.block_id: Disclosed(duplicate.told_bits, duplicate.sampled_bits, duplicate.feedback_bits)
        for duplicate in listed
    }
    expect(
        len(duplicates) <= 2 * MAX_DUPLICATES + 1
        and total_bits(duplicates) < MAX_EARLIER_BITS
        and all(len(name.encode()) <= _MOST_NAME_BYTES for name in duplicates),
        "the uses under other ids are out of range",
    )
    return duplicates
