"""How much the methods disclose: over QBER, on awkward links, and on a real key."""

from statistics import fmean

import keymend
from benchmarks.run import EFFICIENCY, PLAIN, WITH_ROUND_TRIPS, Run, Tables, bench, percent, table

QBERS = 0.005, 0.01, 0.02, 0.05, 0.08, 0.11
SWEEPS = {
    "`ldpc`, 2^18 bits": "--block-bits 262144 --blocks 100",
    "`ldpc`, 2^20 bits": "--block-bits 1048576 --blocks 30",
    "`ldpc`, 2^22 bits": "--block-bits 4194304 --blocks 100",
    "`ldpc-fast`, 2^20 bits": "--method ldpc-fast --block-bits 1048576 --blocks 100",
    "`polar`, 2^22 bits": "--method polar --block-bits 4194304 --blocks 50",
}
CASES = {
    "short blocks": "--qber 2% --block-bits 20000",
    "a very quiet link": "--qber 0.1%",
    "bursts": "--qber 2% --burst-bits 100",
    "a link that wanders and jumps": "--qber 1% --wander-to 4% --jump-to 8% --block-bits 65536 --blocks 400",
    "one value of the bit errs twice as often": "--qber 2% --asymmetry 2",
    "two labelled classes": "--class-qbers 0.5%,3.5%",
    "the tree, longer": "--qber 2% --block-bits 16777216",
    "the tree, with bursts": "--qber 2% --burst-bits 100 --block-bits 4194304",
    "the tree, on a link that wanders": "--qber 1.5% --wander-to 3% --block-bits 4194304",
    "the tree, on a link that jumps": "--qber 2% --jump-to 8% --block-bits 4194304 --blocks 400",
    "`polar`, shorter": "--method polar --qber 2% --block-bits 1048576",
    "`polar`, longer": "--method polar --qber 2% --block-bits 16777216 --blocks 20",
}
SEEDS = 50


def figures(options: str) -> list[float]:
    found = bench(options)
    return [found["net_efficiency"], found["round_trips"]]


def of_a_real_key(run: Run) -> list[float] | list[None]:
    if not run.real_key:
        return [None, None]
    keys = [path.read_bytes() for path in run.real_key]
    results = [keymend.reconcile(keys[0], keys[1], seed=seed)[1] for seed in range(SEEDS)]
    assert all(each.key == keys[0] for each in results)
    return [fmean(each.net_efficiency or 0 for each in results), fmean(each.round_trips for each in results)]


def measure(run: Run) -> Tables:
    sweeps = [[name, *(figures(f"{own} --qber {qber}") for qber in QBERS)] for name, own in SWEEPS.items()]
    cases = [[name, f"`{options}`", *figures(options)] for name, options in CASES.items()]
    cases.append(["a real key, on a cold link", f"the library, with {SEEDS} seeds", *of_a_real_key(run)])
    columns = {"case": PLAIN, "options of `bench`": PLAIN, "efficiency": EFFICIENCY, "round trips": "{:.1f}"}
    return {
        "efficiency": table({"QBER": PLAIN} | dict.fromkeys(map(percent, QBERS), WITH_ROUND_TRIPS), sweeps),
        "cases": table(columns, cases),
    }
