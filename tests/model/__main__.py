"""The long run: `python -m tests.model HISTORIES [SEED]`."""

import gc
import sys

from tests.model.history import History, explore

gc.freeze()
explore(*map(int, sys.argv[1:]))
print(dict(History.tally))
