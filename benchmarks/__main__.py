"""Measures every figure and plot in the docs, and rewrites them. It takes up to an hour on two cores.

With the names of sections, it only prints their tables.
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command line does, before numpy loads
os.environ.setdefault("GRPC_ENABLE_FORK_SUPPORT", "0")

import json
import shutil
import time
from datetime import date
from importlib import import_module
from pathlib import Path
from typing import Any

import click

from benchmarks import pages
from benchmarks.run import Run, machine

SECTIONS = (
    *("speed", "amplify", "efficiency", "comparison", "error_rates", "decoders", "sifting", "samples"),
    *("delivery", "cluster", "memory", "hostile", "paper", "tutorial"),
)
_FILE = click.Path(exists=True, dir_okay=False)


def _whole_run(run: Run, resume: bool) -> None:
    """The docs change only once all is measured, so that they never mix two runs."""
    saved = run.folder / pages.DATA.name
    data: dict[str, Any] = {"date": str(date.today()), "machine": machine(), "seconds": {}, "tables": {}}
    if resume and saved.exists():
        data = json.loads(saved.read_text())
        if data["machine"] != machine():
            raise click.UsageError("that run was on another machine, or other versions; leave out --resume")
    for name in SECTIONS:
        if name not in data["seconds"]:
            started = time.monotonic()
            data["tables"] |= _measured(name, run)
            data["seconds"][name] = round(time.monotonic() - started)
            saved.write_text(pages.as_json(data))
    for plot in pages.plots():
        shutil.copy(run.folder / plot, pages.DATA.parent)
    shutil.copy(saved, pages.DATA)
    pages.rewrite()


def _measured(name: str, run: Run) -> Any:
    click.echo(f"# {name}\n")
    tables = import_module(f"benchmarks.{name}").measure(run)
    for each in tables.values():
        click.echo(f"{pages.markdown(each)}\n")
    return tables


@click.command(help=__doc__)
@click.argument("sections", nargs=-1, type=click.Choice(SECTIONS), metavar="[SECTION]...")
@click.option("--release", type=_FILE, metavar="PYTHON", help="That of an earlier release, to time in turns.")
@click.option("--bitpolymul", type=_FILE, help="bitpolymul2 as a shared library, to time in turns.")
@click.option("--real-key", type=(_FILE, _FILE), help="A sifted pair from an experiment, in packed files.")
@click.option("--resume", is_flag=True, help="Carry on with a run that was cut off.")
def main(
    sections: tuple[str, ...], resume: bool, real_key: tuple[str, str] | None, **peers: str | None
) -> None:
    folder = pages.ROOT / "build" / ("sections" if sections else "measured")
    folder.mkdir(parents=True, exist_ok=True)
    run = Run(folder, real_key=real_key and (Path(real_key[0]), Path(real_key[1])), **peers)
    for name in sections:
        _measured(name, run)
    if not sections:
        _whole_run(run, resume)


if __name__ == "__main__":
    main()
