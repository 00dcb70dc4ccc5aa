"""The mishaps again, on detections. What changes from id to id is the protocol, and which basis is tested."""

from collections import Counter
from dataclasses import replace
from functools import partial

import numpy as np
from hypothesis import strategies as st
from hypothesis.stateful import precondition, rule

from keymend import Detections
from keymend.common.amplify.estimation import terms_for
from keymend.common.amplify.protocols import BB84
from keymend.inputs.keys import data_of
from tests.model.forgers import STYLES, MockAlice, MockBob
from tests.model.forms import Reader
from tests.model.history import ALICE, BOB, ROLES, forging
from tests.model.link import Letter
from tests.model.mishaps import INVERTED, NOISIER, Mishaps
from tests.sifting import record_of

_ROWS = 3200
_SIFTING_STEPS = {"open": "bases", "accept": "sifted", "sample": "test"}


class Sifted(Mishaps):
    tally = Counter()  # noqa: RUF012

    def _choose(self, block_id, secret, version):
        if not self._submissions:
            self._begin()
        protocol = BB84(0.9, key_bits=700 if version == NOISIER else None) if secret else None
        self.blocks = {}
        for role, (bits, bases) in self._rows.items():
            options = self._right[role].options
            self.blocks[role] = replace(
                self._right[role],
                id=block_id,
                data=data_of(Detections(bits, bases ^ (version == INVERTED))),
                options=replace(options, sample_bits=None) if secret else options,
                terms=protocol and terms_for(protocol, None, None, None),
                protocol=protocol,
            )
        self._submissions.append(self.blocks)

    def _begin(self):
        seed = self._right[ALICE].data.bits.data[0]
        record = record_of(BB84(), _ROWS, 0.005, seed, test_share=0.5)
        self._rows = {ALICE: (record.sent, record.alices_bases), BOB: (record.seen, record.bobs_bases)}
        self._reader = Reader(self._right[ALICE].options.method, _ROWS)
        if seed % 2:
            flow = self.link.flow
            self.link.flow = lambda until=None: flow(_SIFTING_STEPS.get(until, until))

    @precondition(forging)
    @rule(
        role=ROLES,
        style=STYLES,
        stride=st.sampled_from([1, 2, 50]),
        power_cut=st.sampled_from([False] * 3 + [True]),
    )
    def mock_who_knows_the_bases(self, role, style, stride=1, power_cut=False):
        """So that every basis matches; as Bob, he may claim only some of the pulses."""
        bits, pulses = self._rows[role][0], np.arange(0, _ROWS, stride if role is ALICE else 1)
        bases = self.blocks[role].data.announcement.bases.unpack()
        data = data_of(Detections(bits[pulses], bases[pulses], pulses=pulses if role is ALICE else None))
        block = replace(self.blocks[BOB], data=data)
        style, play = replace(style, verdict=None), partial(self._play, rounds=style.rounds + 1)
        with self._meeting_a_mock(role, power_cut):
            if role is ALICE:
                forger, session = MockBob(block, style, self.random), self.link.new_session()
                self.link.deliver(Letter(BOB, session, forger.open(b"")))
                play(forger, self.link.intercept(ALICE, session))
            elif (letter := self.link.intercept(BOB)) and letter.kind == "open":
                play(MockAlice(block, style, self.random), letter)

    def about_the_key(self, forms, outcome):
        """Eve is granted every bit that sifting dropped."""
        kept = int.from_bytes(
            np.packbits(np.unpackbits(np.frombuffer(outcome.recipe, np.uint8)), bitorder="little"), "little"
        )
        return {form & (kept | -1 << _ROWS) for form in forms} - {0}
