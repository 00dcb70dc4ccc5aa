"""What a caller gets for a block, from a client or from the library."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from keymend.common.bits import BitString
from keymend.common.protocol.report import Report, SecretReport


@dataclass(frozen=True, kw_only=True)
class ClassCounts:
    """By label, if Bob's node gave classes and the block a key."""

    class_bits: tuple[int, ...] | None = None
    class_errors: tuple[int, ...] | None = None


@dataclass(frozen=True, kw_only=True)
class Result(ClassCounts, Report):
    """The report, and the key: packed, most significant bit first, or None if the block failed."""

    key: bytes | None = field(repr=False)

    def bits(self) -> NDArray[np.uint8]:
        """The key as an array of zeros and ones."""
        return _unpacked(self.key, self.key_bits, self)


@dataclass(frozen=True, kw_only=True)
class Secret(ClassCounts):
    """The secret key: packed, most significant bit first, or None if the block failed."""

    key: bytes | None = field(repr=False)
    report: SecretReport

    @property
    def secret_bits(self) -> int:
        return self.report.secret_bits

    def bits(self) -> NDArray[np.uint8]:
        """The key as an array of zeros and ones."""
        return _unpacked(self.key, self.secret_bits, self.report)


def _unpacked(key: bytes | None, size: int, report: Report) -> NDArray[np.uint8]:
    if key is None:
        raise ValueError(f"block {report.block_id!r} failed, so there is no key: {report.reason}")
    return BitString(key, size).unpack()
