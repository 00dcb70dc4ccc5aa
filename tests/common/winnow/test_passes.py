"""Winnow's passes, against docs/protocol.md in plain Python."""

import numpy as np

from keymend.common.bits import BitString
from keymend.common.wire.transcript import Role
from tests.common.wire.test_protocol_vectors import Generator, derive
from tests.conversation import converse, keys


def test_winnow_passes():
    alice, bob = keys(1003, 0.05)
    talk = converse(alice, bob, method="winnow", qber_hint=0.05, seed=5)
    answers = [message.answer.winnow for message in talk.parsed(Role.ALICE)[:-1]]
    marks = [message.ask.winnow.odd_blocks for message in talk.parsed(Role.BOB)[1:]]
    bits, alive, syndromes = alice.unpack().tolist(), list(range(1003)), []
    for index, (answer, marked) in enumerate(zip(answers, marks, strict=True)):
        assert BitString(answer.syndromes.data, answer.syndromes.size).unpack().tolist() == syndromes
        alive, size = (
            [alive[at] for at in Generator(derive(5, 4 + index)).permutation(len(alive))],
            answer.block_bits,
        )
        blocks = [alive[start : start + size] for start in range(0, len(alive) - size + 1, size)]
        assert (
            answer.parities.data
            == np.packbits([sum(bits[at] for at in block) % 2 for block in blocks]).tobytes()
        )
        odd = [blocks[at] for at in np.flatnonzero(BitString(marked.data, marked.size).unpack())]
        checks = [2**j for j in range(size.bit_length() - 1)]
        syndromes = [
            sum(bits[block[at]] for at in range(size) if at & check) % 2 for block in odd for check in checks
        ]
        lost = {block[0] for block in blocks} | {block[check] for block in odd for check in checks}
        alive = [at for at in alive if at not in lost]
    assert talk.keys[0].unpack().tolist() == [bits[at] for at in sorted(alive)]
