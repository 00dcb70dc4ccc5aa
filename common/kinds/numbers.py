"""What the kinds of input share that hold a 16-bit number for each bit: quadratures, and LLRs."""

import hashlib
from abc import abstractmethod
from dataclasses import dataclass, field
from typing import Self

import numpy as np
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms

from keymend.common.bits import BitString, Random, Shorts
from keymend.common.block.block import Block
from keymend.common.block.input import Input
from keymend.common.block.methods import METHODS, SOFT_METHOD
from keymend.common.block.options import Options

MAX_NUMBERS = 1 << 25

_NONCE_BYTES = 16


@dataclass(frozen=True)
class Numbers(Input):
    """Holds signed numbers. Their `bits` are only their signs, which serve to know them again."""

    raw: bytes = field(repr=False)

    default_method, guards_itself, decoder_sees_key = SOFT_METHOD, True, True

    @staticmethod
    @abstractmethod
    def signs_of(values: Shorts) -> BitString:
        """Returns the bit that stands for each number."""

    @classmethod
    def read(cls, value: bytes, size: int | None = None) -> Self:
        if len(value) % 2 or not 0 < len(value) <= 2 * MAX_NUMBERS:
            each = "two bytes for each of 1 to 2^25 numbers"
            raise ValueError(f"{cls.request_field} has {each}, not {len(value)} bytes")
        if size not in (None, len(value) // 2):
            raise ValueError(f"key_bits is {size}, but there are {len(value) // 2} numbers")
        return cls(cls.signs_of(np.frombuffer(value, np.int16)), value)

    def request_parts(self) -> list[bytes]:
        return [self.raw]

    @property
    def values(self) -> Shorts:
        return np.frombuffer(self.raw, np.int16)

    @classmethod
    def check_soft_options(cls, options: Options) -> None:
        """Raises a ValueError for an option that only suits bits."""
        if not METHODS[options.method].low_rate:
            raise ValueError(f"samples and LLRs need the method {SOFT_METHOD}, not {options.method}")
        if options.sample_bits:
            raise ValueError("leave sample_bits out: it is for bits")

    def check(self, block: Block) -> None:
        super().check(block)
        if block.classes:
            raise ValueError("leave classes out: they are for bits")

    @property
    def held_bytes(self) -> int:
        return super().held_bytes + len(self.raw)

    def seal(self, corrections: bytes, random: Random) -> bytes:
        """Encrypts the corrections under the numbers. Where a number is near zero, they tell of the key."""
        nonce = random(_NONCE_BYTES)
        return nonce + self._ciphered(nonce, corrections)

    def unseal(self, sealed: bytes) -> bytes:
        return self._ciphered(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:])

    def _ciphered(self, nonce: bytes, data: bytes) -> bytes:
        key = hashlib.sha256(b"corrections" + nonce + self._digest).digest()
        return Cipher(algorithms.ChaCha20(key, bytes(16)), None).encryptor().update(data)
