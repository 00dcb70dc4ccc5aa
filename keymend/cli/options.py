"""Declares the options that several commands share."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import click

from keymend.cli.flags import flag, switch
from keymend.common.block.methods import DEFAULT_METHOD, METHODS, SOFT_METHOD

if TYPE_CHECKING:
    from keymend.common.amplify.protocols import QkdProtocol
    from keymend.common.block.input import Input
    from keymend.inputs.arguments import Wishes


def _rate(text: object, most: float = 0.5) -> float:
    """Parses a rate from 0 to `most`, which may be written as 0.03 or as 3%."""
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
    """Returns a click type that parses a value with `convert`, and is called `name` in the help."""
    kind = click.types.FuncParamType(convert)
    kind.name = name
    return kind


def list_of(item: click.ParamType[Any], repeats: bool = False) -> click.ParamType[Any]:
    """Returns a click type for a list with commas. It drops repeated items unless `repeats` is set."""

    def convert(text: object) -> list[Any]:
        items = [item(part.strip()) for part in str(text).split(",")]
        return items if repeats else [*dict.fromkeys(items)]

    return _typed("list", convert)


RATE = _typed("rate", _rate)
MILLISECONDS = _typed("ms", _milliseconds)
BLOCK_BITS = click.IntRange(1, 1 << 28)
PATH = click.Path(path_type=Path)
COUNT, WHOLE = click.IntRange(1), click.IntRange(0)

_FORMATS = ("auto", "packed", "unpacked", "text", "hex", "base64", "decimal", "csv", "npy", "qcrypto")
_each_site = partial(flag, multiple=True)  # `pair` takes such a flag twice: for Alice, and then for Bob.

CONFIG = flag(PATH, "The site's keymend.toml.", metavar="FILE", required=True)
AS_JSON = switch("Print one JSON object.", "--json")
SEED = flag(WHOLE, "Of the simulated keys.", 1)
STOP_WITH_STDIN = switch(hidden=True)  # With this, the daemons of a local pair stop when their parent does.


@contextmanager
def bad_usage() -> Iterator[None]:
    """Turns a ValueError, which names a bad argument, into a usage error."""
    try:
        yield
    except ValueError as error:
        raise click.UsageError(str(error)) from None


class Latency(NamedTuple):
    """Holds the flags that slow down the link of a local pair."""

    rtt_ms: float = flag(MILLISECONDS, "Delay the peer link by this round-trip time.", 0)
    jitter_ms: float = flag(MILLISECONDS, "And by up to this much more, at random.", 0)

    @property
    def delay(self) -> tuple[float | None, float]:
        """Returns the arguments for `LocalPair`, which needs no relay if there is no delay."""
        return self.rtt_ms if any(self) else None, self.jitter_ms


class LimitFlags(NamedTuple):
    """Holds the flags that set the limits of a local pair's daemons."""

    qber_limit: float | None = flag(RATE, "Above this, a block fails.  [default: 15%]")
    leak_cap: float | None = flag(
        _typed("share", lambda text: _rate(text, 1)),
        "The share of a block that may be disclosed.  [default: 0.8]",
    )

    def settings(self) -> dict[str, Any]:
        """Returns the daemons' settings that these flags override."""
        if 0 in self:
            raise click.UsageError("--qber-limit and --leak-cap must be above 0")
        return {name: value for name, value in self._asdict().items() if value is not None}


class BlockFlags(NamedTuple):
    """Holds the flags that say what is to be done with each block."""

    method: str | None = flag(
        click.Choice([*METHODS]), f"[default: {DEFAULT_METHOD}; for samples, {SOFT_METHOD}]"
    )
    snr_hint: float | None = flag(
        float, "For samples: the expected SNR, not in decibels. Later it is learnt.", metavar="S"
    )
    qber_hint: float | None = flag(RATE, "The expected QBER, as 0.03 or 3%. By default it is learnt.")
    sample_bits: int | None = flag(WHOLE, "Bits to compare in public and drop from the key.")
    max_reveals: int | None = flag(WHOLE, "LDPC and polar: how often Bob may ask for more.")
    entropy_bits: float | None = flag(
        float,
        "Distil a secret key. H is your bound on the smooth min-entropy of a whole block or, with "
        "--protocol, the threshold that the estimate must reach.",
        metavar="H",
    )
    epsilon_pa: float | None = flag(
        float, "What hashing adds to the failure chance.  [default: 1e-10]", metavar="E"
    )
    leak_budget: int | None = flag(
        WHOLE, "Charge N bits in place of what is disclosed, and fail rather than pass N.", metavar="N"
    )
    as_json: bool = AS_JSON

    def wishes(self, kind: type[Input], block_bits: int, protocol: QkdProtocol | None = None) -> Wishes:
        """Returns the options and the terms, once they are checked for a block of that kind and size."""
        from keymend.common.amplify.estimation import terms_for
        from keymend.common.block.options import Options
        from keymend.inputs.arguments import Wishes

        method = self.method or kind.default_method
        options = Options(method, self.qber_hint, self.snr_hint, self.sample_bits, self.max_reveals)
        with bad_usage():
            options.check(block_bits)
            kind.check_options(options)
            if self.entropy_bits is None and protocol is None:
                if (self.epsilon_pa, self.leak_budget) == (None, None):
                    return Wishes(options)
                raise ValueError(
                    "--epsilon-pa and --leak-budget are for a secret key; give --entropy-bits too"
                )
            terms = terms_for(protocol, self.entropy_bits, self.epsilon_pa, self.leak_budget)
            terms.check(block_bits, bool(protocol))
        return Wishes(options, terms, protocol)


class FileFlags(NamedTuple):
    """Holds the flags that say how files are read and written."""

    format: Any = flag(
        click.Choice(_FORMATS), "Of the input, if it can be read in two ways.", "auto", show_default=False
    )
    bit_order: tuple[Any, ...] = _each_site(
        click.Choice(["msb", "lsb"]), "Which bit of a packed or hex input byte comes first.", ["msb"]
    )
    skip: tuple[int, ...] = _each_site(WHOLE, "Leave out the first N bits.", [0], "N", show_default=False)
    invert: bool = switch("Swap 0 and 1: in this site's key or, for `pair`, in Bob's.")
    bits: int | None = flag(BLOCK_BITS, "Use the first N bits of the input.", metavar="N")
    column: tuple[str, ...] = _each_site(
        str, "A column, array or sheet: a name, a number from 1, or a range 2-9."
    )
    classes: Path | None = flag(PATH, "A label for each of Bob's bits, such as its basis.", metavar="FILE")
    class_column: str | None = flag(str, "The same, from a column of Bob's key file.", metavar="NAME")
    basis_column: tuple[str, ...] = _each_site(
        str, "Sift a table of detections, whose bases are here.", None, "NAME"
    )
    intensity_column: str | None = flag(str, "Of Alice's detections, with decoy states.", metavar="NAME")
    pulse_column: tuple[str, ...] = _each_site(
        str, "Keep the pulses that both sites hold. `rows` numbers the rows.", None, "NAME"
    )
    protocol: Path | None = flag(
        PATH,
        "Sift and test a table of detections, estimate its entropy, and distil a secret key.",
        None,
        "FILE.toml",
    )
    samples: bool = switch("Read continuous-variable samples. Alice's are the receiver's.")
    sample_type: str | None = flag(
        str, "Of samples in raw bytes or hex, such as int8, uint12be, int16 or float32.", metavar="TYPE"
    )
    out_format: str | None = flag(
        click.Choice(["packed", "text", "npy"]),
        "By default packed, most significant bit first, unless a file's name ends in .txt or .npy.",
    )
    force: bool = switch("Replace an output that exists. The key in it is lost.")
