"""What was disclosed about a block's bits under other ids, and how the two sites tell each other.

A *duplicate* is an earlier block, under another id, that had some of the same bits. Each site finds the
duplicates of its own bits, and a block pays for those of both.
"""

from collections.abc import Iterable, Mapping

from keymend.common.errors import expect
from keymend.common.leakage.disclosed import MAX_EARLIER_BITS, Disclosed
from keymend.common.wire.fields import MAX_ID_BYTES
from keymend.v1 import peer_pb2 as wire

Duplicates = Mapping[str, Disclosed]  # They are filed by id.

MAX_DUPLICATES = 16  # One site lists at most so many, so that they fit an Open.
UNNAMED = ""  # This id stands for all duplicates that are not listed.

_MOST_NAME_BYTES = MAX_ID_BYTES + 9  # A ledger lengthens an old row's id when it gives the id to other bits.


def total_bits(duplicates: Duplicates) -> int:
    return sum(each.total_bits for each in duplicates.values())


def duplicates_message(duplicates: Duplicates) -> list[wire.Duplicate]:
    return [
        wire.Duplicate(block_id=name, told_bits=told, sampled_bits=sampled, feedback_bits=feedback)
        for name, (told, sampled, feedback, _) in duplicates.items()
    ]


def read_duplicates(listed: Iterable[wire.Duplicate]) -> Duplicates:
    found = {it.block_id: Disclosed(it.told_bits, it.sampled_bits, it.feedback_bits) for it in listed}
    expect(
        len(found) <= 2 * MAX_DUPLICATES + 1
        and total_bits(found) < MAX_EARLIER_BITS
        and all(len(name.encode()) <= _MOST_NAME_BYTES for name in found),
        "the duplicates under other ids are out of range",
    )
    return found
