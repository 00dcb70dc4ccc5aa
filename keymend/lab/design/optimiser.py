"""Finds the column degrees that decode a given channel, at a given rate, in the fewest iterations.

Each step runs density evolution, and records how much every degree would contribute to the progress of every
iteration. It then solves a linear programme within a trust region, which limits how far the shares of the
degrees may move. The rate starts low, where decoding is easy, and is raised whenever decoding is quick
enough. The result is a local optimum.

Throughout, `columns` holds the share of the columns that has each degree, and `rows` is the number of rows
for each column, which is the share of the key that is disclosed.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from keymend.common.bits import Floats
from keymend.common.entropy import binary_entropy
from keymend.lab.design import density
from keymend.lab.design.density import EdgeEnsemble

_DEGREES = [2, 3, 4, 5, 6, 7, 8, 9, 10, 12, 14, 16, 20, 24, 28, 32, 40, 48, 56, 64]
_STAGES = 48  # The linear programme looks at so many iterations, spread over the whole of decoding.
_STEPS = 45
_STABILITY = 0.85
# At these values of the relative progress, tangents stand in for the curve 1 / progress.
_TANGENTS = np.array([0.2, 0.4, 0.6, 0.75, 0.87, 1, 1.15, 1.35, 1.7, 2.5, 4])


@dataclass(frozen=True)
class Goal:
    """Says what an ensemble is to be optimised for."""

    qber: float
    iterations: int  # The search seeks the least disclosure that decodes in so many iterations.
    max_degree: int
    # This limits the columns of degree 2, for each row. More of them decode a little better, but more often
    # leave the decoder stuck on a few wrong bits.
    degree_two_per_row: float = 1.2
    # Above 0, late iterations count for more. That leaves more room towards the end of decoding, where a
    # frame of finite length may stall by chance.
    late_weight: float = 0
    # If this is set, an iteration counts as a quarter of the mean number of edges in a column, so that the
    # cost follows decoding time.
    count_edges: bool = False


@dataclass(frozen=True)
class Optimum:
    """Holds the best shares of columns by degree that were found, with their efficiency and decoding cost."""

    columns: dict[int, float]
    efficiency: float
    iterations: float


class _Search:
    """Holds one goal and its channel, and works out the steps of the search for that goal."""

    def __init__(self, goal: Goal) -> None:
        self.goal = goal
        self.degrees = [degree for degree in _DEGREES if degree <= goal.max_degree]
        self.weights = np.array(self.degrees, float)
        # A finite frame is all but decoded at this message entropy.
        self.finished = min(2e-3, 0.02 * binary_entropy(goal.qber))
        self.channel = density.channel_density(goal.qber)

    def ensemble(self, columns: Floats, rows: float) -> EdgeEnsemble:
        return EdgeEnsemble.from_columns(dict(zip(self.degrees, columns, strict=True)), rows)

    def caution(self, path: list[Floats]) -> Floats:
        """Returns the weight of each iteration in `path`.

        Late iterations may weigh more, because the fewer errors are left, the more a real frame depends on
        chance.
        """
        left = density.entropy(np.array(path)) / density.entropy(self.channel)
        return np.maximum(left, 0.2) ** -self.goal.late_weight

    def trace(self, columns: Floats, rows: float) -> tuple[float, list[Floats]]:
        """Returns the cost of decoding, in fractional iterations, and the density at each iteration.

        The cost is infinite if decoding is stuck or takes far too long.
        """
        path: list[Floats] = []
        for state in self.ensemble(columns, rows).evolve(self.channel):
            if density.entropy(state) < self.finished and path:
                before, after = np.log(
                    [float(density.entropy(path[-1])), max(float(density.entropy(state)), 1e-9)]
                )
                weights = self.caution(path)
                last = (before - np.log(self.finished)) / (before - after)
                cost = weights.sum() + weights[-1] * last
                return float(cost * (columns @ self.weights / 4 if self.goal.count_edges else 1)), path
            path.append(state)
            if len(path) > 4 * self.goal.iterations + 100:
                break
        return np.inf, path

    def progress_model(self, columns: Floats, rows: float, path: list[Floats]) -> Floats:
        """Returns how the progress of decoding depends on the share of each column degree.

        Progress is the fall in entropy over one iteration. The result has a row for each of `_STAGES`
        iterations. Each entry is the slope of that iteration's relative progress in one degree's share.
        """
        edges = columns @ self.weights
        checks = self.ensemble(columns, rows).checks
        slopes = []
        running = np.cumsum(self.caution(path))
        for index in np.searchsorted(running, (np.arange(_STAGES) + 0.5) / _STAGES * running[-1]):
            now = density.entropy(path[index])
            by_check = [
                density.entropy(density.variable_outputs(self.channel, incoming, self.degrees))
                for incoming in density.check_outputs(path[index], sorted(checks))
            ]
            by_degree = np.array(list(checks.values())) @ np.array(by_check)
            shares = columns * self.weights / edges
            after, per_check_degree = shares @ by_degree, shares @ (by_check[1] - by_check[0])
            change = self.weights * ((by_degree - after) / edges + per_check_degree / rows)
            slopes.append(-change / (now - after))
        return np.array(slopes)

    def step(self, columns: Floats, rows: float, slopes: Floats, radius: float) -> Floats:
        """Returns better shares of the column degrees, within the trust region that `radius` sets.

        It minimises the mean of 1 / progress. That function is convex, so its tangents can stand in for it in
        a linear programme. If the programme has no solution, the shares stay as they are.
        """
        from scipy.optimize import linprog

        stages, count = slopes.shape
        edges = columns @ self.weights
        cost = np.append(self.weights / edges * self.goal.count_edges, np.full(stages, 1 / stages))
        limits = np.vstack([np.hstack((-slopes / at**2, -np.eye(stages))) for at in _TANGENTS])
        bounds = np.concatenate([np.full(stages, 1 / at**2 - 2 / at) for at in _TANGENTS])
        reach = radius * edges / self.weights
        upper = reach.copy()
        upper[0] = min(upper[0], self.most_degree_two(rows) - columns[0])
        lower = np.minimum(-np.minimum(reach, columns), upper)
        solved = linprog(
            cost,
            limits,
            bounds,
            np.append(np.ones(count), np.zeros(stages))[None],
            np.zeros(1),
            [*zip(lower, upper, strict=True), *[(0, None)] * stages],
        )
        return columns if solved.x is None else np.maximum(columns + solved.x[:count], 0)

    def most_degree_two(self, rows: float) -> float:
        """Returns the largest share of columns of degree 2 that both the goal and stability allow."""
        bhattacharyya = 2 * np.sqrt(self.goal.qber * (1 - self.goal.qber))
        return float(rows * min(self.goal.degree_two_per_row, _STABILITY / (2 * bhattacharyya)))


def optimise(goal: Goal, on_step: Callable[[float], None] = lambda _: None) -> Optimum:
    """Returns the ensemble that meets the goal with the least disclosure that the search finds.

    `on_step` is called with the fraction of the work that is done.
    """
    search = _Search(goal)
    limit = binary_entropy(goal.qber)
    columns = np.zeros(len(search.degrees))
    columns[[0, 1, -1]] = search.most_degree_two(limit) / 2, 0, 0.4 / search.degrees[-1]
    columns[1] = 1 - columns.sum()
    rows = 1.2 * limit
    while (traced := search.trace(columns, rows))[0] == np.inf:
        rows *= 1.1
    radius, best = 0.05, (np.inf, columns, np.inf)
    for step in range(_STEPS):
        cost, path = traced
        slopes = search.progress_model(columns, rows, path)
        for _ in range(4):
            moved = search.step(columns, rows, slopes, radius)
            if (tried := search.trace(moved, rows))[0] < cost:
                columns, traced, radius = moved, tried, min(1.5 * radius, 0.08)
                break
            radius = max(radius / 2, 0.002)
        if traced[0] <= 1.03 * goal.iterations and rows < best[0]:
            best = rows, columns, traced[0]
        # The number of iterations is roughly inversely proportional to the gap to the threshold, so `rows`
        # moves in proportion to its distance from the Shannon limit.
        change = float(
            np.clip(0.35 * (rows - limit) * (traced[0] / goal.iterations - 1), -0.02 * rows, rows / 50)
        )
        for _ in range(3):
            eased = columns.copy()
            eased[0] = min(columns[0], search.most_degree_two(rows + change))
            eased[1] += columns[0] - eased[0]
            if (tried := search.trace(eased, rows + change))[0] < np.inf:
                columns, rows, traced = eased, rows + change, tried
                break
            change /= 3
        on_step((step + 1) / _STEPS)
    if best[0] < np.inf:
        rows, columns, cost = best
    shares = {d: round(float(share), 4) for d, share in zip(search.degrees, columns, strict=True)}
    return Optimum({d: share for d, share in shares.items() if share}, round(rows / limit, 4), round(cost, 1))
