"""Options that several commands share."""

from __future__ import annotations

import math
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from keymend.common.block.methods import DEFAULT_METHOD, METHODS, SOFT_METHOD

if TYPE_CHECKING:
    from keymend.common.amplify.length import Terms
    from keymend.common.amplify.protocols import QkdProtocol
    from keymend.common.block.block import Options

Command = TypeVar("Command", bound=Callable[..., Any])


def _rate(text: object, most: float = 0.5) -> float:
    written = str(text).strip()
    try:
        rate = float(written.removesuffix("%")) / (100 if written.endswith("%") else 1)
    except ValueError:
        rate = math.nan
    if not 0 <= rate <= most:
        percent = (
            f"; for {written} percent, write {written}%"
            if most < rate <= 100 * most and "%" not in written
            else ""
        )
        raise click.BadParameter(f"{written!r} is not a rate from 0 to {most:g}, such as 0.03 or 3%{percent}")
    return rate


def _milliseconds(text: object) -> float:
    try:
        if 0 <= (value := float(str(text))) <= 2000:
            return value
    except ValueError:
        pass
    raise click.BadParameter(f"{text!r} is not a number of milliseconds from 0 to 2000")


def _typed(name: str, convert: Callable[[object], Any]) -> click.ParamType[Any]:
    kind = click.types.FuncParamType(convert)
    kind.name = name
    return kind


def list_of(item: click.ParamType[Any], repeats: bool = False) -> click.ParamType[Any]:
    def convert(text: object) -> list[Any]:
        items = [item(part.strip()) for part in str(text).split(",")]
        return items if repeats else [*dict.fromkeys(items)]

    return _typed("list", convert)


RATE = _typed("rate", _rate)
MILLISECONDS = _typed("ms", _milliseconds)
BLOCK_BITS = click.IntRange(1, 1 << 28)
PATH = click.Path(path_type=Path)


def together(*decorators: Callable[[Any], Any]) -> Callable[[Command], Command]:
    def decorate(command: Command) -> Command:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


config = click.option("--config", type=PATH, required=True, metavar="FILE", help="The site's keymend.toml.")
as_json = click.option("--json", "as_json", is_flag=True, help="Print one JSON object.")
seed = click.option(
    "--seed", type=click.IntRange(0), default=1, show_default=True, help="Of the simulated keys."
)
latency = together(
    click.option(
        "--rtt-ms", type=MILLISECONDS, default=0, help="Delay the peer link by this round-trip time."
    ),
    click.option("--jitter-ms", type=MILLISECONDS, default=0, help="And by up to this much more, at random."),
)
limits = together(
    click.option("--qber-limit", type=RATE, help="Above this, a block fails.  [default: 15%]"),
    click.option(
        "--leak-cap",
        type=_typed("share", lambda text: _rate(text, 1)),
        help="The share of a block that may be disclosed.  [default: 0.8]",
    ),
)
protocol = together(
    click.option(
        "--method",
        type=click.Choice(list(METHODS)),
        help=f"[default: {DEFAULT_METHOD}; for samples, {SOFT_METHOD}]",
    ),
    click.option(
        "--snr-hint",
        type=float,
        metavar="S",
        help="For samples: the expected SNR, not in decibels. Later it is learnt.",
    ),
    click.option("--qber-hint", type=RATE, help="The expected QBER, as 0.03 or 3%. By default it is learnt."),
    click.option(
        "--sample-bits", type=click.IntRange(0), help="Bits to compare in public and drop from the key."
    ),
    click.option(
        "--max-reveals", type=click.IntRange(0), help="LDPC and polar: how often Bob may ask for more."
    ),
    click.option(
        "--entropy-bits",
        type=float,
        metavar="H",
        help="Distil a secret key. H is your bound on the smooth min-entropy of a whole block or, with "
        "--protocol, the threshold that the estimate must reach.",
    ),
    click.option(
        "--epsilon-pa",
        type=float,
        metavar="E",
        help="What hashing adds to the failure chance.  [default: 1e-10]",
    ),
    click.option(
        "--leak-budget",
        type=click.IntRange(0),
        metavar="N",
        help="Charge N bits in place of what is disclosed, and fail rather than pass N.",
    ),
    as_json,
)


def protocol_options(given: dict[str, Any], block_bits: int, block_id: str = "block") -> Options:
    from keymend.common.block.block import Options, check_id

    samples = bool(given.get("samples") or given.get("snr"))
    method = given["method"] or (SOFT_METHOD if samples else DEFAULT_METHOD)
    options = Options(
        method, *(given[name] for name in ("qber_hint", "sample_bits", "max_reveals", "snr_hint"))
    )
    try:
        check_id(block_id)
        options.check(block_bits)
        options.check_kind(samples=samples, symbols=samples)
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    return options


def terms(given: dict[str, Any], block_bits: int, protocol: QkdProtocol | None = None) -> Terms | None:
    from keymend.common.amplify.estimation import terms_for

    entropy, epsilon, budget = (given[name] for name in ("entropy_bits", "epsilon_pa", "leak_budget"))
    if entropy is None and protocol is None:
        if (epsilon, budget) == (None, None):
            return None
        raise click.UsageError("--epsilon-pa and --leak-budget are for a secret key; give --entropy-bits too")
    try:
        asked = terms_for(protocol, entropy, epsilon, budget)
        asked.check(block_bits, bool(protocol))
    except ValueError as error:
        raise click.UsageError(str(error)) from None
    return asked


def limit_settings(given: dict[str, Any]) -> dict[str, Any]:
    chosen = {name: given[name] for name in ("qber_limit", "leak_cap") if given[name] is not None}
    if 0 in chosen.values():
        raise click.UsageError("--qber-limit and --leak-cap must be above 0")
    return chosen


def delay(given: dict[str, Any]) -> tuple[float | None, float]:
    """The arguments for a local pair; with no delay there is no relay."""
    return given["rtt_ms"] if given["rtt_ms"] or given["jitter_ms"] else None, given["jitter_ms"]
