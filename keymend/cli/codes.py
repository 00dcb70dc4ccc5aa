"""Defines `keymend codes`, whose commands list, analyse, design, fit, build and export codes."""

from __future__ import annotations

import json
import warnings
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

import click

from keymend.cli.flags import command, flag, group, switch
from keymend.cli.options import AS_JSON, COUNT, PATH, RATE, SEED
from keymend.cli.output import BAD_INPUT, Failure, print_fields, print_table, progress, require_extra

if TYPE_CHECKING:
    from keymend.common.ldpc.code import Code
    from keymend.lab.design.density import EdgeEnsemble
    from keymend.matrices.matrix import Matrix

_FRACTION = click.FloatRange(0, 0.9)
_rate = partial(flag, click.FloatRange(0.2, 0.998), "Key bits not disclosed, such as 0.6.", metavar="R")
_FAMILY = flag(
    str, "lean, long, quiet, fast, published, or a file from `codes design --json`.", "lean", "NAME"
)


class CodeFlags(NamedTuple):
    """Holds the flags that name a user's matrix, or a code for keymend to build."""

    matrix: Path | None = flag(
        PATH,
        "Your own, in place of a code that keymend builds: an alist or other text, or a file of arrays.",
        None,
        "FILE",
    )
    name: str | None = flag(str, "Of the matrix, in a file with several.")
    lifting: int | None = flag(COUNT, "Of a base matrix: its squares' side.", metavar="Z")
    rate: float | None = _rate()
    family: str = _FAMILY
    bits: int = flag(click.IntRange(1024, 1 << 20), "Rounded up to 64s.", 1 << 16)
    construction: str = flag(
        click.Choice(["random", "peg"]),
        "Random sockets, as the daemons use, or progressive edge growth.",
        "random",
    )


@click.group()
def codes() -> None:
    """List, analyse, design, build and export LDPC codes."""


def _chosen(family: str, rate: float) -> EdgeEnsemble:
    """Returns the ensemble that --family names, at this rate.

    `family` is a shipped family, "published", or the path of a file from `codes design --json`.
    """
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


def _own_matrix(path: Path, code: CodeFlags) -> Matrix:
    """Reads the user's matrix and prints any warnings. It refuses the flags that are for building a code."""
    from keymend.matrices.matrix import MatrixError
    from keymend.matrices.reading import matrix_of

    source = click.get_current_context().get_parameter_source
    for name in "rate", "family", "bits", "construction":
        if source(name) is not click.core.ParameterSource.DEFAULT:
            raise click.UsageError(f"--{name} is for a code that keymend builds; leave it out with --matrix")
    try:
        with warnings.catch_warnings(record=True, action="always", category=UserWarning) as cautions:
            matrix = matrix_of(path, code.name, code.lifting)
    except MatrixError as error:
        raise Failure(str(error), BAD_INPUT) from None
    for caution in cautions:
        click.echo(f"Warning: {caution.message}", err=True)
    return matrix


def _built(code: CodeFlags) -> Code:
    """Builds the code that the flags describe."""
    from keymend.lab.design.realise import realise

    if code.rate is None:
        raise click.UsageError("give --rate, or --matrix")
    if code.name or code.lifting:
        raise click.UsageError("--name and --lifting go with --matrix")
    columns, peg = -(-code.bits // 64), code.construction == "peg"
    if peg:
        click.echo("Growing edges; the time goes with the square of --bits.", err=True)
    return realise(_chosen(code.family, code.rate), columns, "growth" if peg else "sockets")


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


@codes.add_command
@command
def threshold(
    rate: float = _rate(required=True),
    family: str = _FAMILY,
    punctured: float = flag(_FRACTION, "The fraction of the bits that is punctured.", 0.0),
    shortened: float = flag(_FRACTION, "The fraction that is shortened.", 0.0),
    as_json: bool = AS_JSON,
) -> None:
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


@codes.add_command
@command
def design(
    qber: float | None = flag(RATE, "Design one ensemble for this QBER."),
    iterations: int = flag(click.IntRange(10, 500), "It must decode in these.", 100),
    max_degree: int = flag(click.IntRange(4, 64), "Of a column.", 32),
    shipped: Path | None = flag(PATH, "Instead, design all the shipped ensembles into FILE.", metavar="FILE"),
    soft: bool = switch("With --shipped: the multi-edge ensembles of ldpc-soft."),
    as_json: bool = AS_JSON,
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
            shipped.touch()  # A path that cannot be written fails here, rather than after the work.
            write_atomically(shipped, [(multi_edge if soft else catalogue).design_all(tell).encode()], 0o644)
        elif qber:
            found = optimise(Goal(qber, iterations, max_degree), tell)
            print_fields(
                {"rate": round(1 - found.efficiency * binary_entropy(qber), 5), **vars(found)}, as_json
            )


@codes.add_command
@command
def fit(
    frames: int = flag(click.IntRange(4), "For each length and QBER; with --tree, in all.", 60),
    tree: bool = switch("Those of the polar tree, for common/ldpc/tree/fit.json."),
    seed: int = SEED,
    out: Path | None = flag(PATH, "Also write them, as common/ldpc/fit.json is.", metavar="FILE"),
    as_json: bool = AS_JSON,
) -> None:
    """Measure the constants by which the daemons choose a rate."""
    from keymend.common.files import write_atomically
    from keymend.lab.design.refit import refit
    from keymend.lab.design.refit_tree import refit_tree

    with progress("Simulating") as tell:
        constants = refit_tree(frames, seed, tell)._asdict() if tree else vars(refit(frames, seed, tell))
    print_fields(constants, as_json)
    if out:
        write_atomically(out, [f"{json.dumps(constants, indent=2)}\n".encode()], 0o644)


@codes.add_command
@command
def build(
    code: CodeFlags = group(CodeFlags),
    qber: float | None = flag(RATE, "Also decode simulated frames at this QBER."),
    frames: int = flag(COUNT, None, 100),
    seed: int = SEED,
    as_json: bool = AS_JSON,
) -> None:
    """Build a code or read a matrix, describe it, and try it."""
    from keymend.lab.trials import run_matrix_trial, run_trial

    if code.matrix:
        matrix = _own_matrix(code.matrix, code)
        size, fingerprint = (matrix.bits, matrix.checks, matrix.rows.size), matrix.fingerprint
        trial = partial(run_matrix_trial, matrix)
    else:
        built = _built(code)
        size, fingerprint = (64 * built.columns, 64 * built.rows, 64 * built.edges.size), built.fingerprint
        trial = partial(run_trial, built)
    tried = {}
    if qber is not None:
        with progress("Decoding") as tell:
            tried = vars(trial(qber, frames, seed, on_progress=tell))
    fields = dict(zip(("bits", "checks", "edges"), size, strict=True))
    print_fields({**fields, "fingerprint": fingerprint.hex(), **tried}, as_json)


@codes.add_command
@command
def export(code: CodeFlags = group(CodeFlags), out: Path = flag(PATH, metavar="FILE", required=True)) -> None:
    """Write a code's parity-check matrix in alist format."""
    from keymend.common.files import write_atomically
    from keymend.matrices.alist import alist_lines
    from keymend.matrices.matrix import Matrix

    if code.matrix:
        matrix = _own_matrix(code.matrix, code)
    else:
        built = _built(code)
        matrix = Matrix.of(64 * built.rows, 64 * built.columns, *built.ones())
    out.parent.mkdir(parents=True, exist_ok=True)
    write_atomically(out, alist_lines(matrix), 0o644)
    click.echo(f"Wrote {matrix.checks} checks on {matrix.bits} bits to {out}.")


@codes.add_command
@command
def figures(
    out: Path = flag(PATH, metavar="DIR", required=True),
    frames: int = flag(COUNT, "For each measured point.", 20),
    points: int = flag(click.IntRange(2), "On each curve of thresholds.", 5),
) -> None:
    """Redraw the paper's two result figures. Takes a few minutes."""
    require_extra("matplotlib", "plot")
    from keymend.lab.paper_figures import redraw

    out.mkdir(parents=True, exist_ok=True)
    with progress("Measuring") as tell:
        names = redraw(out, frames, points, tell)
    click.echo(f"Wrote {', '.join(names)} in {out}.")
