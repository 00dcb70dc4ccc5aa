"""The long run: `python -m tests.model HISTORIES [SEED]`, and a third as many on detections and samples."""

import gc
import sys

from tests.model.detections import Sifted
from tests.model.history import explore
from tests.model.mishaps import Mishaps
from tests.model.samples import Mapped

gc.freeze()
histories, *seed = map(int, sys.argv[1:])
for machine, count in (Mishaps, histories), (Sifted, histories // 3), (Mapped, histories // 3):
    explore(machine, count, *seed)
    print(dict(machine.tally))
