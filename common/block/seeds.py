"""The public random choices that both sites derive from a session's seed.

docs/protocol.md specifies the generator.
"""

from enum import IntEnum

from keymend.common import _native
from keymend.common.bits import BitString


class Purpose(IntEnum):
    """Numbers the uses of a session's seed, so that each use gets a seed of its own."""

    SAMPLE = 0
    INTERLEAVER = 1
    PROBE = 2  # The polar method has no probe, and uses this seed for its salts.
    SHORTENED_VALUES = 3
    FIRST_PASS = 4  # Pass i of Cascade or Winnow uses FIRST_PASS + i.


def derive(seed: int, purpose: int) -> int:
    """Returns the seed for one purpose, given the session's seed."""
    return _native.random_word(seed, purpose)


def sample_mask(seed: int, input_bits: int, sample_bits: int) -> BitString:
    """Returns a mask of the input bits that are compared in public as the sample."""
    return BitString(
        _native.choose(derive(seed, Purpose.SAMPLE), input_bits, sample_bits).tobytes(), input_bits
    )
