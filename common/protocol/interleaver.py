"""Shuffles a key's bits at word speed, so that every part of it has the mean QBER, whatever bursts it has."""

from __future__ import annotations

from keymend.common import _native
from keymend.common.bits import BitString, Words
from keymend.common.protocol.seeds import Purpose, derive


class Interleaver:
    def __init__(self, key_bits: int, session_seed: int) -> None:
        self._key_bits = key_bits
        self._seed = derive(session_seed, Purpose.INTERLEAVER)

    def shuffle(self, key: BitString) -> Words:
        return _native.interleave(key.words(), self._seed)

    def restore(self, words: Words) -> BitString:
        return BitString.leading(_native.deinterleave(words, self._seed), self._key_bits)
