"""Lists the goals that the shipped ensembles are optimised for, and makes the file that holds them."""

import json
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

from keymend.lab.design.optimiser import Goal, optimise

_QBERS = (0.001, 0.0025, 0.005, 0.01, 0.02, 0.035, 0.05, 0.065, 0.08, 0.11, 0.14)
_QUIET_QBERS = (0.005, 0.01, 0.02, 0.035, 0.05)
_FEW_CHECKS_BELOW = 0.04


def goals() -> list[tuple[str, Goal]]:
    """Returns the name of the family and the goal, for each shipped ensemble.

    docs/codes.md says what each family is for.
    """

    def lean(qber: float) -> Goal:
        if qber < _FEW_CHECKS_BELOW:
            return Goal(qber, 680, 48, degree_two_per_row=1.5, late_weight=1, count_edges=True)
        return Goal(qber, 145, 48, count_edges=True)

    def quiet(qber: float) -> Goal:
        return Goal(qber, 700, 64, degree_two_per_row=1.4, late_weight=0.6, count_edges=True)

    return [
        *(("fast", Goal(qber, 42, 16, count_edges=True)) for qber in _QBERS),
        *(("lean", lean(qber)) for qber in _QBERS),
        *(("long", Goal(qber, 250, 56, count_edges=True)) for qber in _QBERS),
        *(("quiet", quiet(qber)) for qber in _QUIET_QBERS),
    ]


def design_all(on_progress: Callable[[float], None]) -> str:
    """Optimises an ensemble for every goal, and returns the text of common/ldpc/ensembles.json."""
    jobs = goals()
    lines = []
    with ProcessPoolExecutor(mp_context=get_context("spawn")) as pool:
        for (family, goal), design in zip(jobs, pool.map(optimise, [goal for _, goal in jobs]), strict=True):
            row = {
                "family": family,
                "qber": goal.qber,
                "efficiency": design.efficiency,
                "columns": design.columns,
            }
            lines.append(json.dumps(row))
            on_progress(len(lines) / len(jobs))
    return "[\n" + ",\n".join(lines) + "\n]\n"
