"""The other arguments of a call: each is taken if it can only mean one thing, or else named in the error."""

from __future__ import annotations

import warnings
from collections.abc import Mapping
from contextlib import suppress
from numbers import Integral, Real
from typing import Any

from keymend.common.amplify.estimation import terms_for
from keymend.common.amplify.length import DEFAULT_EPSILON_PA, Terms
from keymend.common.amplify.protocols import QkdProtocol
from keymend.common.bits import BitString
from keymend.common.block.block import Block, Options, default_method
from keymend.common.cv.numbers import Symbols
from keymend.common.sifting.announcement import Announcement
from keymend.inputs.detections import Detections, parts_of
from keymend.inputs.judgement import KeyWarning, pattern_in
from keymend.inputs.keys import Key, bits_of
from keymend.inputs.labels import classes_of
from keymend.inputs.symbols import Samples, Soft, symbols_of

Submitted = Key | Detections | Samples | Soft
BlockId = str | int
Rate = float | str  # 0.03, or "3%"


def rate_of(given: Any, name: str) -> float:
    """From a fraction, or from text such as "3%"."""
    try:
        if isinstance(given, str) and (text := given.strip()).endswith("%"):
            return float(text[:-1]) / 100
        return float(given)
    except (ValueError, TypeError):
        raise ValueError(f'{name} is a fraction such as 0.03, or "3%", not {_shown(given)}') from None


def whole_number(given: Any, name: str) -> int:
    with suppress(ValueError, TypeError, OverflowError):
        if not getattr(given, "ndim", 0) and given == int(given):
            return int(given)
    raise ValueError(f"{name} is a whole number, not {_shown(given)}")


def if_given(given: Any, name: str) -> int | None:
    return None if given is None else whole_number(given, name)


def _flag(given: Mapping[str, Any], name: str, default: bool) -> bool:
    if getattr(value := given.get(name, default), "ndim", 0) or value not in (True, False):
        raise ValueError(f"{name} is True or False, not {_shown(value)}")
    return bool(value)


def _shown(given: Any) -> str:
    """A key in the wrong place must not reach a message."""
    short = isinstance(given, Real) or (isinstance(given, str) and len(given) < 16)
    return repr(given) if short else f"a {type(given).__name__}"


def method_for(method: Any, *keys: Any) -> Any:
    if method is not None:
        return method
    return default_method(*(symbols_of(key) for key in keys if isinstance(key, Samples | Soft)))


def options_of(given: Mapping[str, Any]) -> Options:
    if not isinstance(method := method_for(given["method"], given.get("key")), str):
        raise ValueError(f"method is a name such as 'ldpc', not {_shown(method)}")
    hint = None if given["qber_hint"] is None else rate_of(given["qber_hint"], "qber_hint")
    counts = (if_given(given[name], name) for name in ("sample_bits", "max_reveals"))
    if not isinstance(snr := given.get("snr_hint"), Real | None) or isinstance(snr, bool):
        raise ValueError(f"snr_hint is a ratio such as 0.03, not in decibels; not {_shown(snr)}")
    return Options(method, hint, next(counts), next(counts), None if snr is None else float(snr))


def key_arguments(held: BitString | Detections | Samples) -> dict[str, Any]:
    """For a client's call."""
    return {"key": held.data, "key_bits": held.size} if isinstance(held, BitString) else {"key": held}


def _submitted(key: Submitted, key_bits: int | None, name: str) -> tuple[BitString, Announcement | None]:
    if not isinstance(key, Detections | Samples | Soft):
        return bits_of(key, key_bits, name), None
    if key_bits not in (None, len(key)):
        raise ValueError("key_bits is for packed bits; for a key of so many bits, give it to the protocol")
    return parts_of(key) if isinstance(key, Detections) else (symbols_of(key), None)


def terms_of(given: Mapping[str, Any]) -> Terms:
    if not isinstance(protocol := given.get("protocol"), QkdProtocol | None):
        raise ValueError(f"protocol is a keymend.protocols.BB84(...) or Decoy(...), not {_shown(protocol)}")
    epsilon, budget = given["epsilon_pa"], if_given(given["leak_budget"], "leak_budget")
    left_out = protocol and isinstance(epsilon, Real) and epsilon == DEFAULT_EPSILON_PA
    return terms_for(protocol, given["entropy_bits"], None if left_out else epsilon, budget)


def block_for(given: Mapping[str, Any], secret: bool = False, name: str = "key", warn: bool = True) -> Block:
    """From a public call's arguments, by name. It checks them as a daemon would."""
    options, block_id, protocol = options_of(given), given["block_id"], given.get("protocol")
    terms = terms_of(given) if secret or protocol is not None else None
    if not isinstance(block_id, str | Integral):
        raise ValueError(
            f"block_id is text or an integer, not {_shown(block_id)}. "
            "A client takes an id and one site's key; for both keys in one process, call keymend.reconcile"
        )
    refill, deliver = _flag(given, "refill", True), _flag(given, "deliver", False)
    bits, announcement = _submitted(given["key"], if_given(given["key_bits"], "key_bits"), name)
    labels = None if given["classes"] is None else classes_of(given["classes"], bits.size)
    block = Block(
        str(block_id), bits, options, terms, labels, refill, announcement, protocol, deliver=deliver
    )
    if warn and not isinstance(bits, Symbols) and (pattern := pattern_in(bits)):
        warnings.warn(f"the key's bits are not random: {pattern}", KeyWarning, stacklevel=3)
    return block
