"""The check that two keys are equal: a fresh universal hash for every pattern that Bob finds.

Poly1305 (Bernstein) under a random key shrinks the block to 128 bits, and a random Toeplitz matrix shrinks
those to the tag. Tag i has 41 + i bits, so all tags together err with a chance below 2^-40.
"""

from __future__ import annotations

import secrets

from cryptography.hazmat.primitives.poly1305 import Poly1305

from keymend.common import _native
from keymend.common.bits import BitString, ceil_div
from keymend.common.errors import UNRELATED_KEYS_ADVICE, BlockError, Reason, expect
from keymend.common.leakage.account import Account
from keymend.v1 import peer_pb2 as wire

FIRST_HASH_BITS = 41
MAX_HASHES = 24
EPSILON_AN_ATTEMPT = 1e-12  # above that of all its tags, and of its Wegman-Carter tags too
_POLY_KEY_BYTES = 16
_HASH_KEY_BYTES = _POLY_KEY_BYTES + 24


def poly1305_bound(message_bytes: int) -> float:
    """Bernstein's bound on a collision or a forgery."""
    return 8 * ceil_div(message_bytes, 16) / 2**106


def count_bits(input_bits: int) -> int:
    """For Bob to say how many errors he corrected. They are charged with an attempt's first tag."""
    return input_bits.bit_length()


def hash_value(key: BitString, hash_key: bytes, bits: int) -> int:
    digest = Poly1305.generate_tag(hash_key[:_POLY_KEY_BYTES] + bytes(16), key.data)
    return _native.toeplitz_tag(digest, hash_key[_POLY_KEY_BYTES:], bits)


class Verifier:
    """One attempt's tags, on either side."""

    def __init__(self, account: Account) -> None:
        self._account = account
        self._bits = FIRST_HASH_BITS - 1
        self.epsilon = 0.0

    def make_hash(self, key: BitString) -> wire.KeyHash:
        self._charge()
        hash_key = secrets.token_bytes(_HASH_KEY_BYTES)
        return wire.KeyHash(hash_key=hash_key, value=hash_value(key, hash_key, self._bits))

    def take_hash(self, key_hash: wire.KeyHash) -> wire.KeyHash:
        self._charge()
        expect(
            len(key_hash.hash_key) == _HASH_KEY_BYTES and key_hash.value >> self._bits == 0,
            "the tag is malformed",
        )
        return key_hash

    def matches(self, key: BitString, key_hash: wire.KeyHash) -> bool:
        return hash_value(key, key_hash.hash_key, self._bits) == key_hash.value

    def _charge(self) -> None:
        if self._bits + 1 == FIRST_HASH_BITS + MAX_HASHES:
            raise BlockError(
                Reason.VERIFICATION_FAILED,
                f"the keys still differ after {MAX_HASHES} hashes; {UNRELATED_KEYS_ADVICE}",
            )
        self._bits += 1
        # Bob says whether it matched, and in the end how many errors he corrected.
        count = count_bits(self._account.input_bits) if self._bits == FIRST_HASH_BITS else 0
        self._account.verification_bits += self._bits
        self._account.charge(leaked=self._bits, feedback=1 + count)
        self.epsilon += 2.0**-self._bits + poly1305_bound(ceil_div(self._account.input_bits, 8))
