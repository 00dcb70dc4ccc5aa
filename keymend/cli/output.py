"""Prints the results and the progress of commands, and turns their errors into exit codes."""

import json
import sys
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import click

NOT_RECONCILED, BAD_INPUT, UNREACHABLE = 1, 2, 3
_EXIT_BY_REASON = {
    **dict.fromkeys(("bad_settings", "invalid_request", "id_reused", "wrong_role"), BAD_INPUT),
    **dict.fromkeys(("daemon_unreachable", "peer_unreachable", "peer_timeout", "shutting_down"), UNREACHABLE),
}


class Failure(click.ClickException):
    """Ends a command with a message and an exit code."""

    def __init__(self, message: str, exit_code: int) -> None:
        super().__init__(message)
        self.exit_code = exit_code  # type: ignore[misc]


class ExplainedGroup(click.Group):
    """Runs commands so that an expected failure prints its cause and remedy, without a traceback."""

    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except (click.ClickException, click.exceptions.Exit, click.Abort, BrokenPipeError):
            raise
        except Exception as error:
            raise _explained(error) from None


def _explained(error: Exception) -> Exception:
    """Returns a `Failure` for an expected error, and any other error as it is."""
    from keymend.client import KeymendError
    from keymend.common.errors import SetupError
    from keymend.keyfiles.base import KeyFileError

    if isinstance(error, KeymendError):
        message = error.detail if error.reason == "bad_settings" else str(error)
        return Failure(message, _EXIT_BY_REASON.get(error.reason, NOT_RECONCILED))
    if isinstance(error, SetupError | KeyFileError):
        return Failure(str(error), BAD_INPUT)
    if isinstance(error, OSError) and error.filename:
        return Failure(f"{error.filename}: {error.strerror}", BAD_INPUT)
    return error


def require_extra(module: str, extra: str) -> None:
    """Fails the command if `module` is not installed, and names the package's extra that provides it."""
    from importlib.util import find_spec

    if find_spec(module) is None:
        raise Failure(
            f"this needs {module}; in the keymend checkout, run: pip install '.[{extra}]'", BAD_INPUT
        )


def cell(value: object) -> str:
    """Formats a value for a table. A missing value is shown as a dash."""
    if isinstance(value, float):
        return f"{value:.4g}" if abs(value) < 1000 else f"{value:.0f}"
    return "-" if value is None or value == {} else str(value)


def print_fields(fields: Mapping[str, Any], as_json: bool) -> None:
    """Prints the fields as one JSON object, or else as a line for each name and value."""
    if as_json:
        click.echo(json.dumps(fields, allow_nan=False))
        return
    flat: dict[str, Any] = {}
    for name, value in fields.items():
        is_part = name in ("sifting", "estimate")
        flat |= {f"{name}.{own}": each for own, each in value.items()} if is_part else {name: value}
    width = max(map(len, flat))
    for name, value in flat.items():
        click.echo(f"{name:{width}}  {cell(value)}")


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False)
    for index, name in enumerate(header):
        table.add_column(name, justify="right" if index else "left", overflow="fold")
    for row in rows:
        table.add_row(*(Text(cell(value)) for value in row))
    Console(width=None if sys.stdout.isatty() else 160, highlight=False).print(table)


@contextmanager
def progress(label: str) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with the fraction of the work that is done.

    A terminal shows a progress bar. Anything else, such as a log, gets a line from time to time.
    """
    if not sys.stderr.isatty():
        yield _progress_lines(label)
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True, refresh_per_second=4) as bar:
        task = bar.add_task(label, total=1)
        yield lambda done: bar.update(task, completed=done)


def _progress_lines(label: str) -> Callable[[float], None]:
    """Returns a function that prints the fraction done, at most once in ten seconds."""
    from time import monotonic

    last = monotonic()

    def tell(done: float) -> None:
        nonlocal last
        if monotonic() - last > 10:
            last = monotonic()
            click.echo(f"{label}: {done:.0%}", err=True)

    return tell
