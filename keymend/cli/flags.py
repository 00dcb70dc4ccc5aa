"""Builds commands whose flags are typed parameters, so that each flag is declared in one place.

A parameter of a command has `flag(...)`, `switch(...)` or `argument(...)` as its default. Flags that belong
together are the fields of a NamedTuple, which a command takes as one parameter, with `group(...)` as default.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import click


def flag(
    kind: Any,
    text: str | None = None,
    default: object = None,
    metavar: str | None = None,
    name: str = "",
    **traits: Any,
) -> Any:
    """Declares an option of a click type, with its help. Its name is that of its parameter, by default."""
    if default is not None:
        traits = {"default": default, "show_default": bool(default)} | traits
    return lambda own: click.Option(
        [name or f"--{own.replace('_', '-')}", own], type=kind, help=text, metavar=metavar, **traits
    )


def switch(text: str | None = None, name: str = "", hidden: bool = False) -> Any:
    """Declares an option that takes no value."""
    return flag(None, text, name=name, is_flag=True, hidden=hidden)


def argument(kind: click.ParamType[Any], metavar: str | None = None, required: bool = True) -> Any:
    """Declares a value that is known by its place."""
    return lambda own: click.Argument([own], required, type=kind, metavar=metavar)


def group(flags: type) -> Any:
    """Declares a parameter that gets a whole NamedTuple of flags."""
    return flags


def command(function: Callable[..., None], name: str = "") -> click.Command:
    """Makes a command of a function. Its docstring is the command's help."""
    run, name = partial(_call, function), name or function.__name__
    return click.Command(name, params=[*_parameters(function)], callback=run, help=inspect.getdoc(function))


def _parameters(target: Callable[..., Any]) -> Iterator[click.Parameter]:
    for name, each in inspect.signature(target).parameters.items():
        yield from _parameters(each.default) if isinstance(each.default, type) else [each.default(name)]


def _call(target: Callable[..., Any], /, **values: object) -> object:
    """Calls a command's function, or builds a group, from the values that click has parsed."""
    declared = ((name, each.default) for name, each in inspect.signature(target).parameters.items())
    return target(
        *(_call(own, **values) if isinstance(own, type) else values[name] for name, own in declared)
    )
