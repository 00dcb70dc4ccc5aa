"""The long run: `python -m tests.model HISTORIES [SEED]`."""

import gc
import sys

from tests.model.history import explore
from tests.model.mishaps import Mishaps

gc.freeze()
explore(Mishaps, *map(int, sys.argv[1:]))
print(dict(Mishaps.tally))
