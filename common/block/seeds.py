"""What both sides derive from a session's seed. docs/protocol.md specifies the generator."""

from enum import IntEnum

from keymend.common import _native
from keymend.common.bits import BitString


class Purpose(IntEnum):
    SAMPLE = 0
    INTERLEAVER = 1
    PROBE = 2  # or the salts of polar, which has no probe
    SHORTENED_VALUES = 3
    FIRST_PASS = 4  # pass i of Cascade or Winnow is FIRST_PASS + i


def derive(seed: int, purpose: int) -> int:
    return _native.random_word(seed, purpose)


def sample_mask(seed: int, input_bits: int, sample_bits: int) -> BitString:
    return BitString(
        _native.choose(derive(seed, Purpose.SAMPLE), input_bits, sample_bits).tobytes(), input_bits
    )
