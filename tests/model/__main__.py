"""The long run: `python -m tests.model HISTORIES [SEED]`, of bits, cuts, detections, samples and delivery."""

import gc
import sys

from tests.model.delivery import Delivered
from tests.model.detections import Sifted
from tests.model.history import explore
from tests.model.mishaps import Mishaps
from tests.model.recut import Recut
from tests.model.samples import Mapped

gc.freeze()
histories, *seed = map(int, sys.argv[1:])
for machine, fifths in (Mishaps, 1), (Recut, 1), (Sifted, 1), (Mapped, 1), (Delivered, 1):
    explore(machine, histories * fifths // 5, *seed)
    print(machine.__name__, dict(machine.tally), flush=True)
