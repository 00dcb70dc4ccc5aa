"""The mishaps again, on samples. Alice's come again at other scales, and Bob's may be inverted."""

from collections import Counter
from dataclasses import replace
from unittest import mock

from hypothesis.stateful import invariant

from keymend.common.amplify.length import Terms
from keymend.common.block.options import Options
from keymend.common.kinds import quadratures as stage
from tests.model.forms import Reader
from tests.model.history import ALICE, BOB, SecondKey
from tests.model.mishaps import INVERTED, NOISIER, Mishaps
from tests.samples import arrays, quadratures

_SIZE, _SNR = 2403, 0.8


class SecondMapping(SecondKey):
    pass


class _MappedReader(Reader):
    def __init__(self):
        super().__init__("ldpc-soft", _SIZE)
        self.drawn = {}  # the bits behind each mapping

    def key_behind(self, reply, bits):
        return self.drawn[reply.mapping] if reply.mapping else bits


class Mapped(Mishaps):
    tally = Counter()  # noqa: RUF012
    mishaps = "mend", "clock"

    def _choose(self, block_id, secret, version):
        if not self._submissions:
            self._begin()
        measured, sent = self._arrays
        both = quadratures(
            measured * (3 if version == NOISIER else 1), -sent if version == INVERTED else sent
        )
        options, terms = Options("ldpc-soft", snr_hint=self._hint), Terms(_SIZE) if secret else None
        self.blocks = {
            role: replace(self._right[role], id=block_id, data=held, options=options, terms=terms)
            for role, held in zip((ALICE, BOB), both, strict=True)
        }
        self._submissions.append(self.blocks)

    def _begin(self):
        seed, self.victim = self._right[ALICE].data.bits.data[0], BOB
        self._arrays = [each.astype(float) for each in arrays(_SIZE, _SNR, seed)]
        self._hint, self._reader, tell = _SNR * (0.8 + seed % 3 / 5), _MappedReader(), stage.draw_mapping

        def noted(*arguments):
            key, message = tell(*arguments)
            self._reader.drawn[message] = key
            return key, message

        self._exit.enter_context(mock.patch.object(stage, "draw_mapping", noted))

    @invariant()
    def the_samples_are_mapped_once(self):
        told = {each.message.mapping for each in self._said_by(ALICE)} - {b""}
        self.require(len(told) <= 1, SecondMapping())

    def end_in_peace(self):
        super().end_in_peace()
        self.the_samples_are_mapped_once()
        self.tally["with a syndrome repeated"] += any(
            each.message.answer.ldpc.repeated for each in self._said_by(ALICE)
        )
