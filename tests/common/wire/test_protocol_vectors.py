"""docs/protocol.md in plain Python, held against the product. A failure here means that peers would drift."""

import struct

import numpy as np

from keymend.common import _native
from keymend.common.bits import BitString
from keymend.common.block.seeds import sample_mask
from keymend.common.ldpc.code import CodeShape, construct
from keymend.common.ldpc.tree.code import LeafShape
from keymend.common.polar.frozen import salt_for
from keymend.common.polar.layout import PolarLayout
from keymend.common.session.verification import hash_value
from keymend.common.state.pads import Name
from keymend.common.wire.transcript import Role, Transcript
from tests.common.polar.oracle import ORDER
from tests.conftest import ROOT

MASK = (1 << 64) - 1
SHAPE = CodeShape(((2, 20), (3, 30), (8, 10)), 24)
LEAF = LeafShape(100, 40, 9, 11, 5, 4, 2, 8, 200, 10)


class Generator:
    def __init__(self, state):
        self.state = state

    def next(self):
        z = self.state = (self.state + 0x9E3779B97F4A7C15) & MASK
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 & MASK
        z = (z ^ z >> 27) * 0x94D049BB133111EB & MASK
        return z ^ z >> 31

    def outputs(self, count):
        return [self.next() for _ in range(count)]

    def below(self, bound):
        return self.next() * bound >> 64

    def permutation(self, size):
        order = list(range(size))
        for i in range(1, size):
            j = self.below(i + 1)
            order[i], order[j] = order[j], order[i]
        return order


def derive(seed, k):
    return Generator(seed).outputs(k + 1)[-1]


def rotr(word, by):
    return (word >> by % 64 | word << 64 - by % 64) & MASK


def poly1305(key, message):
    r, total = int.from_bytes(key[:16], "little") & 0x0FFFFFFC0FFFFFFC0FFFFFFC0FFFFFFF, 0
    for start in range(0, len(message), 16):
        total = (total + int.from_bytes(message[start : start + 16] + b"\1", "little")) * r % (2**130 - 5)
    return (total + int.from_bytes(key[16:], "little")) % 2**128


def test_tags():
    hash_key, pad = bytes(range(40)), bytes(range(64))
    digest, diagonals = (
        poly1305(hash_key[:16] + bytes(16), b"keymend"),
        int.from_bytes(hash_key[16:], "little"),
    )
    expected = sum((bin(diagonals >> j & digest).count("1") % 2) << j for j in range(41))
    assert hash_value(BitString(b"keymend", 56), hash_key, 41) == expected

    transcript = Transcript()
    transcript.add(Role.BOB, b"ask")
    transcript.add(Role.ALICE, b"answer")
    written = b"B" + struct.pack("<Q", 3) + b"ask" + b"A" + struct.pack("<Q", 6) + b"answer"
    assert transcript.mac(Role.BOB, pad) == poly1305(pad[:32], written).to_bytes(16, "little")
    assert transcript.mac(Role.ALICE, pad) == poly1305(pad[32:], written).to_bytes(16, "little")


def vectors():
    code, words = construct(SHAPE), _native.random_words(0, 60)
    parities = code.running_parities(words, 0, 25)
    return [
        f"{words[0]:016x}",
        " ".join(map(str, _native.permutation(1, 8))),
        " ".join(map(str, np.flatnonzero(sample_mask(1, 100, 4).unpack()))),
        code.fingerprint.hex(),
        f"{parities[0]:016x}",
        f"{parities[24]:016x}",
        f"{hash_value(BitString(b'keymend', 56), bytes(range(40)), 41):x}",
        Name("init", 7).refill_id.removeprefix("\t"),
        *polar_vectors(),
        LEAF.build().fingerprint.hex(),
    ]


def polar_vectors():
    """tests/polar holds the product to an oracle that follows the page."""
    (frame,) = PolarLayout(64 * 70, 1, 1).fold(BitString(_native.random_words(0, 70).tobytes(), 64 * 70))
    counts = np.zeros(70, np.uint8)
    counts[[0, 1, 69]] = 64, 7, 9
    checks = _native.polar_checks(frame, 0, np.array([30, 70], np.uint32), salt_for(1, 0))
    lanes = _native.polar_tell(frame, np.zeros_like(counts), counts)
    return [lanes.hex(), checks.tobytes().hex(), " ".join(map(str, ORDER[:12]))]


def test_the_published_vectors():
    page = (ROOT / "docs" / "protocol.md").read_text()
    assert all(f"`{vector}`" in page for vector in vectors())
    random = Generator(derive(1, 0))
    assert vectors()[2].split() == [str(at) for at in sorted(random.below(100) for _ in range(4))]
