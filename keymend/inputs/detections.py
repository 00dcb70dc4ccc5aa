"""Checks and packs the detections that a Python caller gives."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from keymend.common import _native
from keymend.common.bits import BitString
from keymend.common.block.classes import Classes
from keymend.common.block.input import Wrapper
from keymend.common.kinds.detections import DetectionRecord
from keymend.common.sifting.announcement import MAX_INTENSITIES, Announcement
from keymend.inputs.keys import Packed, all_below, bit_array

DOUBLE_CLICKS = "a double click gets one row, with a random bit, and is never dropped"
NOT_BITS = f"Leave out pulses with no click, and give pulse numbers; {DOUBLE_CLICKS}"
_THIRD_BASIS = "bases has a third basis, or names: give 0 for the key basis, and 1 for the test basis"
_PULSE_NUMBERS = "pulses are whole numbers from 0 to 2^63 - 1; turn time tags into pulse numbers first"
_EXACT_FLOATS = {2: 11, 4: 24}  # A float of 2 or 4 bytes holds whole numbers of so many bits exactly.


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
        packed = _binary(bits, "bits", f"bits has a value other than 0 and 1. {NOT_BITS}")
        size, packed_bases = packed.size, _binary(bases, "bases", _THIRD_BASIS)
        _require_rows(packed_bases.size, size, "bases")
        labels = None if intensities is None else _intensities(_column(intensities, size, "intensities"))
        gaps = b"" if pulses is None else _gaps(_column(pulses, size, "pulses"))
        self._data = DetectionRecord(packed, Announcement(packed_bases, labels, gaps))

    def __repr__(self) -> str:
        return f"<{len(self)} detections>"


def _binary(given: Any, name: str, otherwise: str) -> BitString:
    """Packs a column of zeros and ones. `otherwise` is the error message for any other value."""
    if isinstance(given, Packed):
        raise ValueError(f"{name} has an element for each detection, not packed bytes; see numpy.unpackbits")
    try:
        array = bit_array(given, name)
    except ValueError as error:
        raise ValueError(str(error) if "masked" in str(error) else otherwise) from None
    return BitString.pack(_flat(array, name))


def _flat(array: NDArray[Any], name: str) -> NDArray[Any]:
    """Returns the array in one dimension, or raises ValueError if it is empty or not one row or column."""
    if not array.size or array.size not in array.shape:
        raise ValueError(f"{name} is one run of detections, in one dimension, not of the shape {array.shape}")
    return array.ravel()


def _require_rows(found: int, size: int, name: str) -> None:
    """Raises ValueError unless the column `name`, which has `found` rows, has one for each of `size` bits."""
    if found != size:
        raise ValueError(
            f"the lengths differ: there are {size} bits and {found} {name}; give one of each a row"
        )


def _column(given: Any, size: int, name: str) -> NDArray[Any]:
    """Returns the argument as a flat array of `size` elements, or raises ValueError."""
    if np.ma.is_masked(given):
        raise ValueError(f"{name} has masked elements; leave their rows out")
    try:
        array = np.asarray(given)
    except (ValueError, TypeError):
        array = np.array(None)
    _require_rows(_flat(array, name).size, size, name)
    return array.ravel()


def _are_whole(array: NDArray[Any], limit: int) -> bool:
    """Says whether all elements are whole numbers from 0 to `limit` - 1."""
    if array.dtype.kind == "f":
        return 0 <= array.min().item() <= array.max().item() < limit and bool((array % 1 == 0).all())
    return array.dtype.kind == "b" or (array.dtype.kind in "ui" and all_below(array, limit))


def _intensities(array: NDArray[Any]) -> Classes:
    """Checks each pulse's index into the protocol's intensities, and returns the indices as labels."""
    if not _are_whole(array, MAX_INTENSITIES):
        raise ValueError(
            "intensities has an unknown intensity; give each one's place in the protocol's list, "
            "0 for the first, and not its name or its mean photon number"
        )
    return Classes.of(array.astype(np.uint8, copy=False))


def _gaps(array: NDArray[Any]) -> bytes:
    """Encodes rising pulse numbers as the gaps between them, or raises a ValueError that names the fault."""
    # Signed integers need no check here, since the native code checks them as it goes. A float must be small
    # enough to be exact, or it could stand for several pulses.
    limit = 1 << (_EXACT_FLOATS.get(array.itemsize, 53) if array.dtype.kind == "f" else 63)
    if array.dtype.kind != "i" and not _are_whole(array, limit):
        raise ValueError(_PULSE_NUMBERS)
    numbers = np.ascontiguousarray(array, np.int64)
    if gaps := _native.code_pulses(numbers):
        return gaps
    if numbers.min() < 0:
        raise ValueError(_PULSE_NUMBERS)
    row = int(np.argmax(numbers[1:] <= numbers[:-1]))
    before, after = numbers[row : row + 2]
    if before == after:
        raise ValueError(f"the pulse number {after} is repeated; {DOUBLE_CLICKS}")
    raise ValueError(
        f"the pulse numbers are out of order: {after} follows {before}; sort the rows, or unwrap the counter"
    )
