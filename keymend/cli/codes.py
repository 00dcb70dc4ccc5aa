"""`keymend codes`: list, analyse, design, fit, build and export codes."""

from __future__ import annotations

import json
import warnings
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from keymend.cli import options
from keymend.cli.output import BAD_INPUT, Failure, print_fields, print_table, progress, require_extra

if TYPE_CHECKING:
    from keymend.common.ldpc.code import Code
    from keymend.lab.design.density import EdgeEnsemble
    from keymend.matrices.matrix import Matrix

_FRACTION = click.FloatRange(0, 0.9)

_rate = partial(
    click.option,
    "--rate",
    type=click.FloatRange(0.2, 0.998),
    metavar="R",
    help="Key bits not disclosed, such as 0.6.",
)
_family = click.option(
    "--family",
    default="lean",
    show_default=True,
    metavar="NAME",
    help="lean, long, quiet, fast, published, or a file from `codes design --json`.",
)
_code = options.together(
    click.option(
        "--matrix",
        type=options.PATH,
        metavar="FILE",
        help="Your own, in place of a code that keymend builds: an alist or other text, or a file of arrays.",
    ),
    click.option("--name", help="Of the matrix, in a file with several."),
    click.option(
        "--lifting", type=click.IntRange(1), metavar="Z", help="Of a base matrix: its squares' side."
    ),
    _rate(),
    _family,
    click.option(
        "--bits",
        type=click.IntRange(1024, 1 << 20),
        default=1 << 16,
        show_default=True,
        help="Rounded up to 64s.",
    ),
    click.option(
        "--construction",
        type=click.Choice(["random", "peg"]),
        default="random",
        show_default=True,
        help="Random sockets, as the daemons use, or progressive edge growth.",
    ),
)


@click.group()
def codes() -> None:
    """List, analyse, design, build and export LDPC codes."""


def _chosen(family: str, rate: float) -> EdgeEnsemble:
    from keymend.common.ldpc.ensembles import families, mixture
    from keymend.lab.design.density import EdgeEnsemble
    from keymend.lab.design.published import published

    if family == "published":
        if rate not in published():
            raise click.UsageError(f"the published rates are {', '.join(map(str, published()))}")
        return published()[rate].ensemble
    if family in families():
        return EdgeEnsemble.from_columns(mixture(family, 1 - rate), 1 - rate)
    try:
        columns = {
            int(degree): float(share)
            for degree, share in json.loads(Path(family).read_text())["columns"].items()
        }
        if not all(2 <= degree <= 128 and 0 < share <= 1 for degree, share in columns.items()):
            raise ValueError
        return EdgeEnsemble.from_columns(columns, 1 - rate)
    except (OSError, ValueError, KeyError, TypeError, AttributeError, ZeroDivisionError):
        raise click.UsageError(
            f"{family!r} is neither a family nor a file from `codes design --json`"
        ) from None


def _own_matrix(given: dict[str, Any]) -> Matrix:
    from keymend.matrices.matrix import MatrixError
    from keymend.matrices.reading import matrix_of

    source = click.get_current_context().get_parameter_source
    for name in "rate", "family", "bits", "construction":
        if source(name) is not click.core.ParameterSource.DEFAULT:
            raise click.UsageError(f"--{name} is for a code that keymend builds; leave it out with --matrix")
    try:
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as cautions:
            matrix = matrix_of(given["matrix"], given["name"], given["lifting"])
    except MatrixError as error:
        raise Failure(str(error), BAD_INPUT) from None
    for caution in cautions:
        click.echo(f"Warning: {caution.message}", err=True)
    return matrix


def _built(given: dict[str, Any]) -> Code:
    from keymend.lab.design.realise import realise

    if given["rate"] is None:
        raise click.UsageError("give --rate, or --matrix")
    if given["name"] or given["lifting"]:
        raise click.UsageError("--name and --lifting go with --matrix")
    columns, peg = -(-given["bits"] // 64), given["construction"] == "peg"
    if peg:
        click.echo("Growing edges; the time goes with the square of --bits.", err=True)
    return realise(_chosen(given["family"], given["rate"]), columns, edge_growth=peg)


@codes.command("list")
def list_ensembles() -> None:
    """Show the shipped ensembles."""
    from keymend.common.ldpc.ensembles import families

    print_table(
        ["family", "for QBER", "rate", "efficiency", "edges a bit", "highest degree"],
        (
            [
                name,
                f"{100 * member.qber:g}%",
                f"{1 - member.rows_per_column:.3f}",
                f"{member.efficiency:.3f}",
                f"{sum(degree * share for degree, share in member.columns.items()):.2f}",
                max(member.columns),
            ]
            for name, members in families().items()
            for member in members
        ),
    )


@codes.command()
@_rate(required=True)
@_family
@click.option("--punctured", type=_FRACTION, default=0.0, help="The fraction of the bits that is punctured.")
@click.option("--shortened", type=_FRACTION, default=0.0, help="The fraction that is shortened.")
@options.as_json
def threshold(rate: float, family: str, punctured: float, shortened: float, as_json: bool) -> None:
    """Find an ensemble's highest QBER, by density evolution."""
    from keymend.common.entropy import efficiency

    if not (punctured < 1 - rate and shortened < rate):
        raise click.UsageError("--punctured must be below 1 - rate, and --shortened below the rate")
    ensemble = _chosen(family, rate)
    with progress("Evolving") as tell:
        qber = ensemble.threshold(punctured, shortened, tell)
    modulated = (ensemble.rate - shortened) / (1 - punctured - shortened)
    print_fields(
        {"rate": modulated, "threshold": qber, "efficiency": efficiency(1 - modulated, 1, qber)}, as_json
    )


@codes.command()
@click.option("--qber", type=options.RATE, help="Design one ensemble for this QBER.")
@click.option(
    "--iterations",
    type=click.IntRange(10, 500),
    default=100,
    show_default=True,
    help="It must decode in these.",
)
@click.option("--max-degree", type=click.IntRange(4, 64), default=32, show_default=True, help="Of a column.")
@click.option(
    "--shipped",
    type=options.PATH,
    metavar="FILE",
    help="Instead, design all the shipped ensembles into FILE.",
)
@click.option("--soft", is_flag=True, help="With --shipped: the multi-edge ensembles of ldpc-soft.")
@options.as_json
def design(
    qber: float | None, iterations: int, max_degree: int, shipped: Path | None, soft: bool, as_json: bool
) -> None:
    """Optimise the degree distribution of an ensemble."""
    if (qber is None) == (shipped is None) or (soft and not shipped):
        raise click.UsageError("give either --qber or --shipped")
    if qber is not None and not 0.0005 <= qber <= 0.2:
        raise click.UsageError("--qber must be from 0.05% to 20%")
    require_extra("scipy", "design")
    from keymend.common.entropy import binary_entropy
    from keymend.common.files import write_atomically
    from keymend.lab.design import catalogue, multi_edge
    from keymend.lab.design.optimiser import Goal, optimise

    with progress("Designing") as tell:
        if shipped:
            shipped.touch()  # fails now, not after the work
            write_atomically(shipped, [(multi_edge if soft else catalogue).design_all(tell).encode()], 0o644)
        elif qber:
            found = optimise(Goal(qber, iterations, max_degree), tell)
            print_fields(
                {"rate": round(1 - found.efficiency * binary_entropy(qber), 5), **vars(found)}, as_json
            )


@codes.command()
@click.option(
    "--frames", type=click.IntRange(4), default=60, show_default=True, help="For each length and QBER."
)
@options.seed
@click.option("--out", type=options.PATH, metavar="FILE", help="Also write them, as common/ldpc/fit.json is.")
@options.as_json
def fit(frames: int, seed: int, out: Path | None, as_json: bool) -> None:
    """Measure the constants by which the daemons choose a rate."""
    from keymend.common.files import write_atomically
    from keymend.lab.design.refit import refit

    with progress("Simulating") as tell:
        constants = vars(refit(frames, seed, tell))
    print_fields(constants, as_json)
    if out:
        write_atomically(out, [f"{json.dumps(constants, indent=2)}\n".encode()], 0o644)


@codes.command()
@_code
@click.option("--qber", type=options.RATE, help="Also decode simulated frames at this QBER.")
@click.option("--frames", type=click.IntRange(1), default=100, show_default=True)
@options.seed
@options.as_json
def build(qber: float | None, frames: int, seed: int, as_json: bool, **given: Any) -> None:
    """Build a code or read a matrix, describe it, and try it."""
    from keymend.lab.trials import run_matrix_trial, run_trial

    if given["matrix"]:
        matrix = _own_matrix(given)
        size, fingerprint = (matrix.bits, matrix.checks, matrix.rows.size), matrix.fingerprint
        trial = partial(run_matrix_trial, matrix)
    else:
        code = _built(given)
        size, fingerprint = (64 * code.columns, 64 * code.rows, 64 * code.edges.size), code.fingerprint
        trial = partial(run_trial, code)
    tried = {}
    if qber is not None:
        with progress("Decoding") as tell:
            tried = vars(trial(qber, frames, seed, on_progress=tell))
    fields = dict(zip(("bits", "checks", "edges"), size, strict=True))
    print_fields({**fields, "fingerprint": fingerprint.hex(), **tried}, as_json)


@codes.command()
@_code
@click.option("--out", type=options.PATH, required=True, metavar="FILE")
def export(out: Path, **given: Any) -> None:
    """Write a code's parity-check matrix in alist format."""
    from keymend.common.files import write_atomically
    from keymend.matrices.alist import alist_lines
    from keymend.matrices.matrix import Matrix

    if given["matrix"]:
        matrix = _own_matrix(given)
    else:
        code = _built(given)
        matrix = Matrix.of(64 * code.rows, 64 * code.columns, *code.ones())
    out.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(out, alist_lines(matrix), 0o644)
    click.echo(f"Wrote {matrix.checks} checks on {matrix.bits} bits to {out}.")


@codes.command()
@click.option("--out", type=options.PATH, required=True, metavar="DIR")
@click.option(
    "--frames", type=click.IntRange(1), default=20, show_default=True, help="For each measured point."
)
@click.option(
    "--points", type=click.IntRange(2), default=5, show_default=True, help="On each curve of thresholds."
)
def figures(out: Path, frames: int, points: int) -> None:
    """Redraw the paper's two result figures. Takes a few minutes."""
    require_extra("matplotlib", "plot")
    from keymend.lab.paper_figures import redraw

    out.mkdir(parents=True, exist_ok=True)
    with progress("Measuring") as tell:
        names = redraw(out, frames, points, tell)
    click.echo(f"Wrote {', '.join(names)} in {out}.")
