"""Writes docs/reference.md from the docstrings of the public names. Run it after changing one."""

import inspect
import re
import textwrap
from collections.abc import Iterator
from pathlib import Path
from types import ModuleType
from typing import Any

import keymend

PAGE = Path(__file__).parent.parent / "docs" / "reference.md"
_HEAD = """# Python reference

Every public name of `keymend`, as `help()` shows it. `python scripts/reference.py` writes this page.
"""
_SECTION = re.compile(r"^(Args|Attributes|Returns|Raises|Example):\n", re.MULTILINE)
_ENTRY = re.compile(r"^(\w+): (.*(?:\n +.*)*)", re.MULTILINE)


def public_things(module: ModuleType = keymend, prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Functions and classes, and after each class its methods and properties."""
    for name in sorted(module.__all__, key=str.lower):
        thing = getattr(module, name)
        if isinstance(thing, ModuleType):
            yield from public_things(thing, f"{name}.")
            continue
        yield prefix + name, thing
        for owner in thing.__mro__ if inspect.isclass(thing) else ():
            for own, member in vars(owner).items() if owner.__module__.startswith("keymend") else ():
                if own[0] != "_" and (inspect.isfunction(member) or isinstance(member, property)):
                    yield f"{prefix}{name}.{own}", member


def sections_of(thing: Any) -> dict[str, str]:
    """By title; the opening paragraphs have none."""
    parts = ["", *_SECTION.split(inspect.cleandoc(thing.__doc__ or ""))]
    return {title: textwrap.dedent(text).strip() for title, text in zip(parts[::2], parts[1::2], strict=True)}


def entries_of(section: str) -> dict[str, str]:
    return {name: " ".join(text.split()) for name, text in _ENTRY.findall(section)}


def signature_of(thing: Any) -> inspect.Signature | None:
    """Without `self`. None for a property, and for a class that users only receive."""
    if isinstance(thing, property) or hasattr(thing, "__dataclass_fields__") or hasattr(thing, "_fields"):
        return None
    found = inspect.signature(thing)
    return found.replace(parameters=[each for each in found.parameters.values() if each.name != "self"])


def _call(name: str, thing: Any, signature: inspect.Signature) -> str:
    bare = [each.replace(annotation=each.empty) for each in signature.parameters.values()]
    call = f"{'await ' * inspect.iscoroutinefunction(thing)}{name}{inspect.Signature(bare)}"
    return f"```text\n{textwrap.fill(call, 110, subsequent_indent='    ')}\n```"


def _parts(name: str, thing: Any) -> Iterator[str]:
    yield f"{'###' if '.' in name and name[0].isupper() else '##'} `{name}`"
    if signature := signature_of(thing):
        yield _call(name, thing, signature)
    for title, text in sections_of(thing).items():
        if title in ("Args", "Attributes", "Raises"):
            heading = {"Args": "argument", "Attributes": "attribute", "Raises": "raises"}[title]
            rows = (f"| `{each}` | {meaning} |" for each, meaning in entries_of(text).items())
            yield "\n".join([f"| {heading} | |", "|---|---|", *rows])
        elif title == "Example":
            yield f"```pycon\n{text}\n```"
        else:
            yield f"**{title}.** {text}" if title else text


def page() -> str:
    things = dict(public_things())
    index = ", ".join(f"[`{name}`](#{name.lower()})" for name in things if "." not in name)
    parts = (part for name, thing in things.items() for part in _parts(name, thing))
    return (
        "\n\n".join([f"{_HEAD}\n{index}, [`bounds`](#boundsbb84) and [`protocols`](#protocolsbb84).", *parts])
        + "\n"
    )


if __name__ == "__main__":
    PAGE.write_text(page())
