"""Writes a run's data into the docs, wherever `<!-- measured: NAME -->` and `<!-- end -->` enclose it."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import Any

from benchmarks.run import PEERS, Table

ROOT = Path(__file__).parent.parent
DATA = ROOT / "docs" / "figures" / "measured.json"
PAGES = ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))
PLACE = re.compile(r"(<!-- measured: ([\w-]+) -->\n).*?(<!-- end -->)", re.DOTALL)
_LEFT_OUT = "left out"


def as_json(data: dict[str, Any]) -> str:
    """With six digits, and a line for each row."""
    rounded = json.loads(json.dumps(data), parse_float=lambda text: float(f"{float(text):.6g}"))
    row = re.compile(r"\n {4}\[\n.*?\n {4}\]", re.DOTALL)
    text = json.dumps(rounded, indent=1, ensure_ascii=False)
    return row.sub(lambda found: f"\n    {json.dumps(json.loads(found[0]), ensure_ascii=False)}", text) + "\n"


def cell(value: Any, form: str = "") -> str:
    if value is None:
        return _LEFT_OUT
    if form:
        return form.format(*value) if isinstance(value, list | tuple) else form.format(value)
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 99.95 else f"{value:#.3g}"
    return f"{value:,}" if isinstance(value, int) else str(value)


def markdown(table: Table) -> str:
    rows = ([*map(cell, row, table["columns"].values())] for row in table["rows"])
    heading, *lines = (f"| {' | '.join(each)} |" for each in (table["columns"], *rows))
    return "\n".join([heading, "|---" * len(table["columns"]) + "|", *lines])


def _machine(data: dict[str, Any]) -> str:
    found = data["machine"]
    versions = ", ".join(f"{name} {number}" for name, number in found["versions"].items())
    missing = [f" `{name}` was not installed." for name in PEERS if name not in found["versions"]]
    return (
        f"On {data['date']}, on {found['cores']} {'virtual ' * found['virtual']}cores of an {found['cpu']} "
        f"(family {found['family']}, model {found['model']}), with the `{found['kernel']}` kernel and a "
        f"{found['multiplier_bits']}-bit carry-less multiplier.\nVersions: {versions}.{''.join(missing)}"
    )


def _headlines(data: dict[str, Any]) -> str:
    def figure(name: str, row: str, column: str) -> Any:
        table = data["tables"][name]
        return next(each for each in table["rows"] if each[0] == row)[[*table["columns"]].index(column)]

    ldpc = [figure("efficiency", "`ldpc`, 2^18 bits", qber)[0] for qber in ("2 %", "8 %")]
    cascade = [figure("methods", "`cascade`", qber)[0] for qber in ("2 %", "8 %")]
    sooner = figure("latency", "`cascade`", "times `ldpc`'s")
    speeds = [figure("speed", f"`{name}`", "2^22 bits") for name in ("ldpc", "polar")]
    polar = figure("efficiency", "`polar`, 2^22 bits", "2 %")[0]
    tree = figure("efficiency", "`ldpc`, 2^22 bits", "2 %")[0]
    secret = figure("secret", "distilling", "secret Mbit/s")
    share = figure("secret", "distilling", "share of reconciling's speed")[0]
    betas = [figure("beta", "2^22", snr)[0] for snr in ("0.03", "0.075", "0.16")]
    return f"""\
- **Leak**: {ldpc[0]:.2f} times the Shannon limit at a quantum bit error rate (QBER) of 2 %, and \
{ldpc[1]:.2f} at 8 %, on blocks of 2^18 bits. Cascade leaks {cascade[0]:.2f} and {cascade[1]:.2f}.
- **Latency**: over a 50 ms link, a block is done {sooner:.0f} times sooner than with Cascade.
- **Speed**, on blocks of 2^22 bits, with both daemons on {data["machine"]["cores"]} cores: the default \
method, `ldpc`, does {speeds[0]:.0f} Mbit/s at {tree:.3f} times the limit, and `polar` {speeds[1]:.0f} at \
{polar:.2f}.
- **Secret keys**: distilling keeps {share:.2f} of `polar`'s speed, and gives {secret:.0f} Mbit/s of key.
- **Continuous variables**: an efficiency β of {min(betas):.3f} to {max(betas):.3f}, at a signal-to-noise \
ratio of 0.03 to 0.16."""


def filled(text: str, data: dict[str, Any]) -> str:
    def fill(found: re.Match[str]) -> str:
        prose = {"machine": _machine, "headlines": _headlines}.get(found[2])
        return f"{found[1]}{prose(data) if prose else markdown(data['tables'][found[2]])}\n{found[3]}"

    return PLACE.sub(fill, text)


def plots() -> set[str]:
    return {name for page in PAGES for name in re.findall(r"figures/([\w-]+\.png)", page.read_text())}


def rewrite() -> None:
    data = json.loads(DATA.read_text())
    for page in PAGES:
        page.write_text(filled(page.read_text(), data))
