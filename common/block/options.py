"""The options that say how a block's errors are corrected."""

from dataclasses import dataclass
from typing import Self

from keymend.common.bits import MAX_BLOCK_BITS
from keymend.common.block.methods import METHODS
from keymend.common.wire.fields import optional
from keymend.v1 import node_pb2 as api
from keymend.v1 import peer_pb2 as wire

MAX_REVEALS = 1000

_LOWEST_SNR, _HIGHEST_SNR = 0.001, 1000


def check_size(input_bits: int) -> None:
    """Raises a ValueError unless a block may have this length."""
    if not 1 <= input_bits <= MAX_BLOCK_BITS:
        raise ValueError(f"a block has 1 to 2^28 bits, not {input_bits}")


def lower_limit(*limits: int | None) -> int | None:
    """Returns the lowest of the limits that are set, or None if none is."""
    return min((limit for limit in limits if limit is not None), default=None)


@dataclass(frozen=True)
class Options:
    """Holds a node's choices for a block. keymend/descriptions.py says what each one means."""

    method: str = ""  # An empty name stands for the default of the block's kind of input.
    qber_hint: float | None = None
    snr_hint: float | None = None
    sample_bits: int | None = None
    max_reveals: int | None = None

    @classmethod
    def of(cls, message: api.ReconcileRequest | wire.Open) -> Self:
        """Reads the options of a node's request, or of Bob's Open, without checking them."""
        names = "qber_hint", "snr_hint", "sample_bits", "max_reveals"
        return cls(message.method, *(optional(message, name) for name in names))

    def check(self, input_bits: int) -> None:
        """Raises a ValueError if an option is out of range for a block of this length."""
        if self.method not in METHODS:
            raise ValueError(f"unknown method {self.method[:40]!r}; choose one of: {', '.join(METHODS)}")
        check_size(input_bits)
        if self.qber_hint is not None and not 0 <= self.qber_hint <= 0.5:
            raise ValueError(f"qber_hint is a fraction from 0 to 0.5, not {self.qber_hint}")
        if self.snr_hint is not None and not _LOWEST_SNR <= self.snr_hint <= _HIGHEST_SNR:
            ratio = f"a ratio from {_LOWEST_SNR} to {_HIGHEST_SNR}, not in decibels"
            raise ValueError(f"snr_hint is {ratio}; not {self.snr_hint}")
        if self.sample_bits is not None and not 0 <= self.sample_bits <= (half := input_bits // 2):
            raise ValueError(f"sample_bits is at most half the block, {half}, not {self.sample_bits}")
        if self.max_reveals is not None and not 0 <= self.max_reveals <= MAX_REVEALS:
            raise ValueError(f"max_reveals is from 0 to {MAX_REVEALS}, not {self.max_reveals}")
