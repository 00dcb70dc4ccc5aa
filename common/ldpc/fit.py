"""What simulation says about our codes on our decoder. `keymend codes fit` measures it anew."""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from pathlib import Path

_FEWEST_ERRORS = 4  # keeps the scatter finite for a frame with next to none


@dataclass(frozen=True)
class Fit:
    # Frames with the same number of errors differ in the rows they need by this over its square root.
    scatter_scale: float
    # A typical frame needs its ensemble's design efficiency, plus so many scatters, plus the offset.
    scatters_above_design: float
    efficiency_offset: float
    # The share of rows that a stalled frame still needs: so much for each unit by which its checks
    # lag behind those of the raw word, so much for each unit of bearable QBER, and a constant.
    shortfall_per_lag: float
    shortfall_per_qber: float
    shortfall_offset: float

    def scatter(self, errors: float) -> float:
        return self.scatter_scale / math.sqrt(errors + _FEWEST_ERRORS)

    def finite_length_loss(self, errors: float) -> float:
        return self.scatters_above_design * self.scatter(errors) + self.efficiency_offset

    def shortfall(self, lag: float, bearable_qber: float) -> float:
        return self.shortfall_per_lag * lag + self.shortfall_per_qber * bearable_qber + self.shortfall_offset


FIT = Fit(**json.loads(Path(__file__).with_name("fit.json").read_text()))
