"""Checks and packs the detections that a Python caller gives."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from keymend.common import _native
from keymend.common.bits import Bits, BitString
from keymend.common.block.classes import Classes
from keymend.common.block.input import Wrapper
from keymend.common.kinds.detections import DetectionRecord
from keymend.common.sifting.announcement import MAX_INTENSITIES, Announcement
from keymend.inputs.keys import Packed, are_whole, array_of, bit_array, one_run

DOUBLE_CLICKS = "a double click gets one row, with a random bit, and is never dropped"
SORT_PULSES = "sort the rows, or unwrap the counter"
_NOT_BITS = "bits has a value other than 0 and 1. Leave out pulses with no click, and give pulse numbers; "
_THIRD_BASIS = "bases has a third basis, or names: give 0 for the key basis, and 1 for the test basis"


class Detections(Wrapper):
    """One site's record of an exchange, not yet sifted. It is taken wherever a key is.

    Submit it only once both sites have measured its last pulse, and tell no one its bases: keymend does that,
    under its own authentication. Give each pulse to one block only. Clock recovery from time tags is yours.

    Args:
        bits: 0 or 1 for each detection, as an array, a list or a str. A double click gets a random bit.
        bases: 0 for the key basis, and 1 for the test basis.
        intensities: At Alice, with decoy states: each pulse's place in the protocol's list, from 0.
        pulses: Rising pulse numbers; the sites keep the pulses that both hold. Without them, the rows are the
            pulses 0, 1, 2, and so on.

    Raises:
        ValueError: An array is bad, or their lengths differ; the message names the cause.

    Example:
        >>> import numpy as np, keymend
        >>> bits, hers, his, coins = np.random.default_rng().integers(0, 2, (4, 100_000))
        >>> clicks = np.arange(0, 100_000, 10)  # the pulses that Bob detected
        >>> sent = keymend.Detections(bits, hers)
        >>> seen = keymend.Detections(np.where(hers == his, bits, coins)[clicks], his[clicks], pulses=clicks)
        >>> alice, bob = keymend.reconcile(sent, seen)
        >>> alice.sifting.unpaired, bob.sifting.mismatched + bob.key_bits
        (90000, 10000)
    """

    def __init__(
        self,
        bits: ArrayLike,
        bases: ArrayLike,
        intensities: ArrayLike | None = None,
        pulses: ArrayLike | None = None,
    ) -> None:
        size = (packed := BitString.pack(_binary(bits, "bits", _NOT_BITS + DOUBLE_CLICKS))).size
        packed_bases = BitString.pack(_column(_binary(bases, "bases", _THIRD_BASIS), size, "bases"))
        labels = None if intensities is None else _intensities(_column(intensities, size, "intensities"))
        gaps = b"" if pulses is None else _gaps(_column(pulses, size, "pulses"))
        self._data = DetectionRecord(packed, Announcement(packed_bases, labels, gaps))


def _binary(given: Any, name: str, otherwise: str) -> Bits:
    """Returns a column of zeros and ones. `otherwise` is the error message for any other value."""
    if isinstance(given, Packed):
        raise ValueError(f"{name} has an element for each detection, not packed bytes; see numpy.unpackbits")
    return one_run(bit_array(given, name, otherwise), name, "detections")


def _column(given: Any, size: int, name: str) -> NDArray[Any]:
    """Returns the argument as a flat array of `size` elements, or raises ValueError."""
    if (array := one_run(array_of(given, name), name, "detections")).size != size:
        raise ValueError(f"the lengths differ: there are {size} bits and {array.size} {name}; give as many")
    return array


def _intensities(array: NDArray[Any]) -> Classes:
    """Checks each pulse's index into the protocol's intensities, and returns the indices as labels."""
    if not are_whole(array, MAX_INTENSITIES):
        remedy = "give each one's place in the protocol's list, from 0, not its name or mean photon number"
        raise ValueError(f"intensities has an unknown intensity; {remedy}")
    return Classes.of(array.astype(np.uint8, copy=False))


def pulse_limit(array: NDArray[Any]) -> int:
    """Returns the first pulse number that an array cannot hold. A large float stands for several pulses."""
    return 1 << (np.finfo(array.dtype).nmant + 1 if array.dtype.kind == "f" else 63)


def _gaps(array: NDArray[Any]) -> bytes:
    """Encodes rising pulse numbers as the gaps between them, or raises a ValueError that names the fault."""
    if not are_whole(array, pulse_limit(array)):
        raise ValueError("pulses are whole numbers from 0 to 2^63 - 1; turn time tags into such numbers")
    if gaps := _native.code_pulses(numbers := np.ascontiguousarray(array, np.int64)):
        return gaps
    row = int(np.argmax(numbers[1:] <= numbers[:-1]))
    before, after = numbers[row : row + 2]
    if before == after:
        raise ValueError(f"the pulse number {after} is repeated; {DOUBLE_CLICKS}")
    raise ValueError(f"the pulse numbers are out of order: {after} follows {before}; {SORT_PULSES}")
