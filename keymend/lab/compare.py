"""Runs every method on the same keys, first over a range of QBERs and then over a range of latencies."""

import csv
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from keymend.common.block.options import Options
from keymend.common.entropy import binary_entropy
from keymend.lab.bench import Workload, room_for, run_bench
from keymend.lab.channel import Channel
from keymend.lab.local_pair import LocalPair

Table = tuple[list[str], list[list[object]]]  # A table is its header and its rows.
# A quick method is timed over more blocks, until a run has lasted so many seconds and so many round trips.
# One round trip more or less would otherwise change the time of a few blocks by a tenth.
_SHORTEST_RUN_SECONDS, _FEWEST_ROUND_TRIPS = 0.4, 100


@dataclass(frozen=True)
class Plan:
    """Holds the methods to compare, and the conditions to run them under."""

    methods: Sequence[str]
    qbers: Sequence[float]
    rtts_ms: Sequence[float]
    latency_qber: float  # The sweep over latency runs at this QBER.
    block_bits: int
    blocks: int
    in_flight: int
    seed: int


@dataclass(frozen=True)
class Point:
    """Holds what was measured for one method at one QBER, round-trip time and number of blocks in flight."""

    sweep: str  # This is "qber" or "latency".
    method: str
    qber: float
    rtt_ms: float
    in_flight: int
    blocks: int
    failed: int
    mismatched: int
    net_efficiency: float | None
    secret_fraction: float | None
    round_trips: float
    mbit_per_s: float
    seconds_a_block: float
    efficiency_with_feedback: float | None  # This counts all that `distil` subtracts from the key.


def secret_fraction(qber: float, efficiency: float) -> float:
    """Returns the share of a long BB84 key that stays secret after reconciliation at this efficiency."""
    return 1 - (1 + efficiency) * binary_entropy(qber)


async def measure(plan: Plan, on_progress: Callable[[float], None]) -> list[Point]:
    """Runs both sweeps through one local pair, and returns a point for each run."""
    runs = [
        ("qber", method, qber, 0.0, plan.in_flight) for method in plan.methods for qber in sorted(plan.qbers)
    ]
    runs += [
        ("latency", method, plan.latency_qber, rtt, in_flight)
        for rtt in sorted(plan.rtts_ms)
        for method in plan.methods
        for in_flight in (1, plan.in_flight)
    ]
    points = []
    async with LocalPair(0, **room_for(plan.in_flight)) as pair:
        assert pair.relay is not None
        for sweep, method, qber, pair.relay.rtt_ms, in_flight in runs:
            blocks = plan.blocks if sweep == "qber" else in_flight
            shortest = max(_SHORTEST_RUN_SECONDS, _FEWEST_ROUND_TRIPS * pair.relay.rtt_ms / 1000)
            while True:
                load = Workload(
                    Channel(qber), plan.block_bits, blocks, Options(method, qber), plan.seed, in_flight
                )
                totals = await run_bench(pair, load)
                if sweep == "qber" or totals.seconds > shortest:
                    break
                blocks *= 1 + int(1.2 * shortest / totals.seconds)
            found = totals.summary()
            efficiency = found["net_efficiency"]
            charged = efficiency and efficiency + totals.feedback_bits / totals.input_entropy
            points.append(
                Point(
                    *(sweep, method, qber, pair.relay.rtt_ms, in_flight),
                    **{
                        name: found[name]
                        for name in ("blocks", "failed", "mismatched", "round_trips", "mbit_per_s")
                    },
                    net_efficiency=efficiency,
                    secret_fraction=charged and secret_fraction(qber, charged),
                    seconds_a_block=totals.seconds * in_flight / blocks,
                    efficiency_with_feedback=charged,
                )
            )
            on_progress(len(points) / len(runs))
    return points


def over_qber(points: Sequence[Point], method: str) -> list[Point]:
    """Returns a method's points from the sweep over QBER, leaving out any that has no efficiency."""
    return [
        point for point in points if (point.sweep, point.method) == ("qber", method) and point.net_efficiency
    ]


def over_latency(points: Sequence[Point], method: str, in_flight: int) -> list[Point]:
    """Returns a method's points from the sweep over latency, with so many blocks in flight."""
    return [
        point
        for point in points
        if (point.sweep, point.method, point.in_flight) == ("latency", method, in_flight)
    ]


def secret_curve(measured: Sequence[Point], qbers: Sequence[float]) -> list[float]:
    """Returns a method's secret fraction at each of `qbers`.

    The efficiency is interpolated between the measured points. Beyond them, it is that of the nearest one.
    """
    efficiencies = np.interp(
        qbers, [point.qber for point in measured], [point.efficiency_with_feedback or 0 for point in measured]
    )
    return [secret_fraction(qber, efficiency) for qber, efficiency in zip(qbers, efficiencies, strict=True)]


def first_qber_without_key(measured: Sequence[Point]) -> float | None:
    """Returns the QBER from which a method leaves no secret key, or None if the points show none."""
    if not measured:
        return None
    qbers = np.arange(0.0001, 0.12, 0.0001).tolist()
    return next(
        (qber for qber, left in zip(qbers, secret_curve(measured, qbers), strict=True) if left <= 0), None
    )


def tables(plan: Plan, points: Sequence[Point]) -> Iterator[Table]:
    """Yields the tables that `keymend compare` prints. Each has a row for each method."""
    qbers = [f"{qber:.1%}" for qber in sorted(plan.qbers)]
    rtts = [f"{rtt:g} ms" for rtt in sorted(plan.rtts_ms)]
    swept = {
        method: [p for p in points if (p.sweep, p.method) == ("qber", method)] for method in plan.methods
    }

    def efficiency(point: Point) -> str:
        figure = f"{point.net_efficiency:.3f}" if point.net_efficiency else "-"
        return f"{figure} ({point.failed} failed)" if point.failed else figure

    def limit(method: str) -> str:
        qber = first_qber_without_key(over_qber(points, method))
        return f"{qber:.2%}" if qber else "-"

    yield (
        ["secret fraction", *qbers, "no key from"],
        [[m, *(f"{max(p.secret_fraction or 0, 0):.3f}" for p in swept[m]), limit(m)] for m in plan.methods],
    )
    yield (
        ["net efficiency, without feedback", *qbers],
        [[m, *map(efficiency, swept[m])] for m in plan.methods],
    )
    yield ["round trips", *qbers], [[m, *(f"{p.round_trips:.1f}" for p in swept[m])] for m in plan.methods]
    yield (
        ["seconds for one block", *rtts],
        [[m, *(f"{p.seconds_a_block:.3f}" for p in over_latency(points, m, 1))] for m in plan.methods],
    )
    yield (
        [f"Mbit/s, {plan.in_flight} in flight", *rtts],
        [
            [m, *(f"{p.mbit_per_s:.2f}" for p in over_latency(points, m, plan.in_flight))]
            for m in plan.methods
        ],
    )


def write_csv(path: Path, points: Sequence[object]) -> None:
    """Writes dataclass instances to a CSV file, with a column for each field."""
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(vars(points[0])))
        writer.writeheader()
        writer.writerows(map(vars, points))
