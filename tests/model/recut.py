"""The mishaps again, with each id's bits cut, joined or shifted out of one longer record."""

from collections import Counter
from dataclasses import replace

import numpy as np

from keymend.common.amplify.length import Terms
from keymend.common.bits import BitString
from keymend.common.wire.transcript import Role
from keymend.inputs.keys import data_of
from tests.conversation import keys
from tests.model.forms import Attempt, Reader, units
from tests.model.history import ALICE
from tests.model.mishaps import Mishaps

_SIZE = 2400
# Any two have a stretch in common that is half of each, so that a ledger must know them after a restart too.
_CUTS = (
    np.r_[0:1800],
    np.r_[3:1803],
    np.r_[601:2400],
    np.r_[500:1801],
    np.r_[0:2400],
    np.r_[1800:2100, 0:1800],
    np.r_[333:2111],
)


class _RecordReader(Reader):
    """Gives each parity in terms of the record's bits."""

    def __init__(self, method, alices, cuts):
        super().__init__(method, _SIZE)
        self._alices, self._cuts = alices, cuts

    def alice(self, session):
        self._block = session.blocks.get(Role.ALICE)
        return super().alice(session)

    def bob(self, session):
        self._block = session.blocks.get(Role.BOB)
        return super().bob(session)

    def key_behind(self, reply, bits):
        return self._alices

    def _attempt(self, message):
        forms = units(_SIZE)[self._cuts[self._block.id]]
        return Attempt(self._method, forms, message.accept.seed, message.sample_bits, self._private)


class Recut(Mishaps):
    tally = Counter()  # noqa: RUF012
    mishaps = "clock", "restore"

    def _choose(self, block_id, secret, version):
        if not self._submissions:
            self._turn = self._right[ALICE].data.bits.data[0]
            self._record, self._cuts = dict(zip(Role, keys(_SIZE, 0.005, self._turn), strict=True)), {}
            self._reader = _RecordReader(self._right[ALICE].options.method, self._record[ALICE], self._cuts)
        self._turn += 1 + version
        cut = self._cuts[block_id] = _CUTS[self._turn % len(_CUTS)]
        self.blocks = {
            role: replace(
                block,
                id=block_id,
                data=data_of(BitString.pack(self._record[role].unpack()[cut])),
                terms=Terms(cut.size) if secret else None,
            )
            for role, block in self._right.items()
        }
        self._submissions.append(self.blocks)

    def were_changed(self, bits, others):
        return False

    def about_the_key(self, forms, outcome):
        """Eve is granted every bit of the record that is not in the block."""
        kept = sum(units(_SIZE)[self._cuts[outcome.report.block_id]])
        return {form & (kept | -1 << _SIZE) for form in forms} - {0}
