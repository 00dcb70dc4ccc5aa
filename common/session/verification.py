"""Checks that two keys are equal, by a fresh universal hash for every pattern of errors that Bob finds.

Poly1305 (Bernstein) under a random key shrinks the block to 128 bits, and a random Toeplitz matrix shrinks
those to the *key hash*. Key hash i has 41 + i bits, so all of them together err with a chance below 2^-40.
"""

from collections.abc import Callable

from cryptography.hazmat.primitives.poly1305 import Poly1305

from keymend.common import _native
from keymend.common.bits import BitString, Random, ceil_div
from keymend.common.errors import Reason, TooDifferent, expect
from keymend.common.leakage.account import Account
from keymend.common.wire.transcript import poly1305_bound
from keymend.v1 import peer_pb2 as wire

FIRST_HASH_BITS = 41
MAX_HASHES = 24
EPSILON_AN_ATTEMPT = 1e-12  # This is above the failure chance of all its key hashes and tags together.
LEAST_FEEDBACK_BITS = 2  # An attempt that had a key hash has so much, however short its key was.

_POLY_KEY_BYTES = 16
_HASH_KEY_BYTES = _POLY_KEY_BYTES + 24


def count_bits(input_bits: int) -> int:
    """Returns the size of a count of errors among so many bits."""
    return input_bits.bit_length()


def hash_value(key: BitString, hash_key: bytes, bits: int) -> int:
    digest = Poly1305.generate_tag(hash_key[:_POLY_KEY_BYTES] + bytes(16), key.data)
    return _native.toeplitz_tag(digest, hash_key[_POLY_KEY_BYTES:], bits)


class Verifier:
    """Makes or checks one attempt's key hashes, charges for them, and adds up their chance of erring."""

    def __init__(self, account: Account, random: Random) -> None:
        self._account, self._random = account, random
        self._bits = FIRST_HASH_BITS - 1
        self.epsilon = 0.0

    def make_hash(self, key: BitString) -> wire.KeyHash:
        """Returns Alice's next key hash."""
        self._charge()
        hash_key = self._random(_HASH_KEY_BYTES)
        return wire.KeyHash(hash_key=hash_key, value=hash_value(key, hash_key, self._bits))

    def take_hash(self, told: wire.KeyHash) -> Callable[[BitString], bool]:
        """Takes Alice's next key hash, and returns a test of whether a key has it. Bob may use that once."""
        self._charge()
        hash_key, value, bits = told.hash_key, told.value, self._bits
        expect(len(hash_key) == _HASH_KEY_BYTES and value >> bits == 0, "the key hash is malformed")
        return lambda key: hash_value(key, hash_key, bits) == value

    def _charge(self) -> None:
        if self._bits + 1 == FIRST_HASH_BITS + MAX_HASHES:
            raise TooDifferent(Reason.VERIFICATION_FAILED, f"the keys still differ after {MAX_HASHES} hashes")
        self._bits += 1
        # Bob says whether it matched. In the end he says how many errors he corrected, which is charged now.
        count = count_bits(self._account.input_bits) if self._bits == FIRST_HASH_BITS else 0
        self._account.verification_bits += self._bits
        self._account.charge(leaked=self._bits, feedback=1 + count)
        self.epsilon += 2.0**-self._bits + poly1305_bound(ceil_div(self._account.input_bits, 8))
