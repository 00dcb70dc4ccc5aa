"""The ensembles that the paper's results rest on, for checking density evolution against."""

import json
from dataclasses import dataclass
from pathlib import Path

from keymend.lab.design.density import EdgeEnsemble


@dataclass(frozen=True)
class Published:
    ensemble: EdgeEnsemble
    threshold: float


def published() -> dict[float, Published]:
    """By rate."""
    rows = json.loads(Path(__file__).with_name("published.json").read_text())["ensembles"]
    return {
        row["rate"]: Published(
            EdgeEnsemble(
                *({int(degree): share for degree, share in row[side].items()} for side in ("lambda", "rho"))
            ),
            row["threshold"],
        )
        for row in rows
    }
