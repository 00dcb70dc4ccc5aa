"""What programs and scripts rely on: the public signatures, and the flags of each command.

A change that is meant to alter them rewrites the record: `python -m tests.pinned.test_signatures`.
"""

import inspect
from pathlib import Path

import click

from keymend.cli.main import cli
from scripts.reference import public_things

RECORD = Path(__file__).with_name("signatures.txt")


def python_signatures():
    for name, thing in public_things():
        if isinstance(thing, property):
            yield f"{name} is a property"
            continue
        for each in inspect.signature(thing).parameters.values():
            place = "" if each.kind is each.KEYWORD_ONLY else ", in its place"
            default = "" if each.default is each.empty else f" = {each.default!r}"
            yield f"{'async ' * inspect.iscoroutinefunction(thing)}{name}: {each.name}{default}{place}"


def command_signatures(command=cli, path="keymend"):
    context = click.Context(command)
    for each in command.params:
        kind = {name: value for name, value in each.type.to_info_dict().items() if name != "func"}
        traits = [trait for trait in ("required", "multiple", "hidden") if getattr(each, trait, False)]
        usage = each.get_help_record(context) or each.get_usage_pieces(context)
        default = each.to_info_dict()["default"]
        yield f"{path} {each.opts[0]}: {default!r}, {traits}, {[*kind.values()]}, {[*usage]}"
    for name, subcommand in sorted(getattr(command, "commands", {}).items()):
        yield from command_signatures(subcommand, f"{path} {name}")


def signatures():
    return [*python_signatures(), *command_signatures()]


def test_the_public_signatures_are_as_they_were():
    assert signatures() == RECORD.read_text().splitlines()


if __name__ == "__main__":
    RECORD.write_text("\n".join(signatures()) + "\n")
