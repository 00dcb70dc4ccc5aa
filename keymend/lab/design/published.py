"""Loads the published ensembles on which the results of Elkouss, Martinez-Mateo and Martin rest.

Their published thresholds serve to check our density evolution. published.json names the source.
"""

import json
from dataclasses import dataclass
from pathlib import Path

from keymend.lab.design.density import EdgeEnsemble


@dataclass(frozen=True)
class Published:
    """Holds an ensemble and its published threshold, which is the highest QBER that it decodes."""

    ensemble: EdgeEnsemble
    threshold: float


def published() -> dict[float, Published]:
    """Returns the published ensembles, by their code rate."""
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
