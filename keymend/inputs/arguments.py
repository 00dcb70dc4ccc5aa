"""Checks and converts the arguments of a call.

A value is accepted if it can mean only one thing. Otherwise the error names the argument.
"""

from contextlib import suppress
from numbers import Integral, Real
from typing import Any, NamedTuple, Self

from keymend.common.amplify.estimation import terms_for
from keymend.common.amplify.length import DEFAULT_EPSILON_PA, Terms
from keymend.common.amplify.protocols import QkdProtocol
from keymend.common.block.block import Block
from keymend.common.block.input import Input, Wrapper
from keymend.common.block.options import Options
from keymend.inputs.judgement import pattern_in, warn_caller
from keymend.inputs.keys import Key, bits_of, data_of
from keymend.inputs.labels import classes_of

Submitted = Key | Wrapper
BlockId = str | int
Rate = float | str  # For example, this is 0.03 or "3%".


def rate_of(given: Any, name: str) -> float:
    """Returns a rate that was given as a fraction, or as text such as "3%". `name` is for the error."""
    with suppress(ValueError, TypeError):
        text = given.strip() if isinstance(given, str) else ""
        return float(text[:-1]) / 100 if text.endswith("%") else float(given)
    raise ValueError(f'{name} is a fraction such as 0.03, or "3%", not {_shown(given)}')


def whole_number(given: Any, name: str) -> int:
    """Returns a value such as 3 or 3.0 as an int, or raises a ValueError that names the argument."""
    with suppress(ValueError, TypeError, OverflowError):
        if not getattr(given, "ndim", 0) and given == int(given):
            return int(given)
    raise ValueError(f"{name} is a whole number, not {_shown(given)}")


def if_given(given: Any, name: str) -> int | None:
    """Returns an optional argument as a whole number, or None if it was left out."""
    return None if given is None else whole_number(given, name)


def _flag(given: Any, name: str) -> bool:
    """Returns an argument as a bool, or raises ValueError if it equals neither True nor False."""
    if getattr(given, "ndim", 0) or given not in (True, False):
        raise ValueError(f"{name} is True or False, not {_shown(given)}")
    return bool(given)


def _shown(given: Any) -> str:
    """Describes a bad argument for an error message.

    Only numbers and short text are quoted, so that a key that was passed in the wrong place never is.
    """
    short = isinstance(given, Real) or (isinstance(given, str) and len(given) < 16)
    return repr(given) if short else f"a {type(given).__name__}"


class Wishes(NamedTuple):
    """Holds what a call asks for, which is the same for every block of a stream."""

    options: Options
    terms: Terms | None = None
    protocol: QkdProtocol | None = None
    refill: bool = True
    deliver: bool = False

    def secret(self, entropy_bits: Any, epsilon_pa: Any, leak_budget: Any, protocol: Any) -> Self:
        """Returns these wishes with the arguments of a call for a secret key added, once they are checked."""
        if not isinstance(protocol, QkdProtocol | None):
            raise ValueError(f"protocol is a keymend.protocols.BB84 or Decoy, not {_shown(protocol)}")
        left_out = protocol and isinstance(epsilon_pa, Real) and epsilon_pa == DEFAULT_EPSILON_PA
        budget = if_given(leak_budget, "leak_budget")
        terms = terms_for(protocol, entropy_bits, None if left_out else epsilon_pa, budget)
        return self._replace(terms=terms, protocol=protocol)

    def at_a_daemon(self, refill: Any, deliver: Any) -> Self:
        """Returns these wishes with what a daemon is to do with the secret key."""
        return self._replace(refill=_flag(refill, "refill"), deliver=_flag(deliver, "deliver"))

    def block(self, block_id: str, data: Input, classes: Any = None) -> Block:
        """Returns a block with this input and these wishes. It is checked as a daemon would check it."""
        labels = None if classes is None else classes_of(classes, data.bits.size)
        return Block(block_id, data, classes=labels, **self._asdict())


def wishes_of(method: Any, qber_hint: Any, snr_hint: Any, sample_bits: Any, max_reveals: Any) -> Wishes:
    """Reads the arguments that say how errors are corrected."""
    if method is not None and not (isinstance(method, str) and method):
        raise ValueError(f"method is a name such as 'ldpc', not {_shown(method)}")
    if not isinstance(snr_hint, Real | None) or isinstance(snr_hint, bool):
        raise ValueError(f"snr_hint is a ratio such as 0.03, not in decibels; not {_shown(snr_hint)}")
    qber = None if qber_hint is None else rate_of(qber_hint, "qber_hint")
    counts = if_given(sample_bits, "sample_bits"), if_given(max_reveals, "max_reveals")
    return Wishes(Options(method or "", qber, None if snr_hint is None else float(snr_hint), *counts))


def checked_id(block_id: Any) -> str:
    """Returns a block id as text, or raises ValueError if it is neither text nor an integer."""
    if not isinstance(block_id, str | Integral):
        hint = "A client takes an id and one site's key; for both keys in one process, call keymend.reconcile"
        raise ValueError(f"block_id is text or an integer, not {_shown(block_id)}. {hint}")
    return str(block_id)


def input_of(key: Submitted, key_bits: Any, name: str = "key", warn: bool = True) -> Input:
    """Reads a call's key as an input of any kind.

    With `warn`, it warns of bits that are plainly not random.
    """
    size = if_given(key_bits, "key_bits")
    if isinstance(key, Wrapper) and size not in (None, len(key)):
        raise ValueError("key_bits is for packed bits; for a key of so many bits, give it to the protocol")
    data = data_of(key if isinstance(key, Wrapper) else bits_of(key, size, name))
    if warn and data.key_is_in_bits and (pattern := pattern_in(data.bits)):
        warn_caller(f"the key's bits are not random: {pattern}")
    return data
