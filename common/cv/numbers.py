"""Blocks that hold a number for each bit: samples, and Bob's own LLRs. Their signs stand as their bits."""

from __future__ import annotations

import hashlib
import math
import secrets
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms

from keymend.common.bits import BitString, Shorts

MAX_SYMBOLS = 1 << 25
STEPS_A_NAT = 1024  # of an LLR, here and in the kernel
QUANTISED_BITS = 16
_LEVELS_AN_OCTAVE, _LEVEL_OF_ONE = 2048, 20 * 2048
_NONCE_BYTES = 16
_LOOKED_AT = 4099  # of each quadrature, for its median


@dataclass(frozen=True)
class Symbols(BitString):
    raw: bytes = field(repr=False)

    @property
    def values(self) -> Shorts:
        return np.frombuffer(self.raw, np.int16)

    @cached_property
    def digest(self) -> bytes:
        return hashlib.sha256(self.raw).digest()

    def seal(self, corrections: bytes) -> bytes:
        """For the ledger. Where an LLR is zero, or samples are coarse, a correction tells of the key."""
        nonce = secrets.token_bytes(_NONCE_BYTES)
        return nonce + self._ciphered(nonce, corrections)

    def unseal(self, sealed: bytes) -> bytes:
        return self._ciphered(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:])

    def _ciphered(self, nonce: bytes, data: bytes) -> bytes:
        key = hashlib.sha256(b"corrections" + nonce + self.digest).digest()
        return Cipher(algorithms.ChaCha20(key, bytes(16)), None).encryptor().update(data)


def _values_of(raw: bytes, name: str) -> Shorts:
    if len(raw) % 2 or not 0 < len(raw) <= 2 * MAX_SYMBOLS:
        raise ValueError(f"{name} has two bytes for each of 1 to 2^25 numbers, not {len(raw)} bytes")
    return np.frombuffer(raw, np.int16)


def sorted_selection(quadrature: np.ndarray) -> np.ndarray:
    """The same places in any block of this length."""
    return np.sort(quadrature[:: quadrature.size // _LOOKED_AT | 1])


class Quadratures(Symbols):
    """Samples. A bit says whether one is over its median, so the ledger knows them at another scale too."""

    @classmethod
    def read(cls, raw: bytes) -> Quadratures:
        values = _values_of(raw, "samples")
        over = np.empty(values.size, bool)
        for first in range(min(values.size, 2)):
            some = sorted_selection(values[first::2])
            np.greater(values[first::2], some[some.size // 2], out=over[first::2])
        return cls(BitString.pack(over).data, values.size, raw)


class Llrs(Symbols):
    @classmethod
    def read(cls, raw: bytes) -> Llrs:
        values = _values_of(raw, "llrs")
        return cls(BitString.pack(values < 0).data, values.size, raw)


def quantise(figure: float) -> int:
    """An SNR or a capacity, on a logarithmic scale from 2^-20 to 2^12."""
    level = _LEVEL_OF_ONE + _LEVELS_AN_OCTAVE * math.log2(max(figure, 1e-9))
    return round(min(max(level, 0), (1 << QUANTISED_BITS) - 1))


def dequantise(level: int) -> float:
    return math.exp2((level - _LEVEL_OF_ONE) / _LEVELS_AN_OCTAVE)
