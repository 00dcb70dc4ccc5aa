"""Checks the quadratures and the log-likelihood ratios (LLRs) that a Python caller gives.

Both are quantised to 16-bit integers, which come out the same on every machine. A *step* is the unit of those
integers.
"""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from keymend.common.bits import Shorts
from keymend.common.block.input import Wrapper
from keymend.common.kinds.llrs import Llrs
from keymend.common.kinds.numbers import MAX_NUMBERS
from keymend.common.kinds.quadratures import Quadratures, sorted_selection
from keymend.common.ldpc.soft.capacity import STEPS_A_NAT
from keymend.inputs.keys import Packed, array_of, one_run

_LIMIT = np.iinfo(np.int16).max
# So many steps lie between the first and the last decile, which makes about a thousand for each standard
# deviation.
_STEPS_A_SPREAD = 2560
# So many values are scaled at a time.
_PIECE = 1 << 15


class Samples(Wrapper):
    """One site's quadratures from a continuous-variable exchange. It is taken wherever a key is.

    The receiver, who measured, is **Alice**: the key is made at her site. Give each symbol to one block
    only. Timing and phase recovery are yours, and so is a bound on what an eavesdropper knows.

    Args:
        values: A number for each symbol, in one dimension: real or complex, floats or an ADC's integers, at
            any scale and offset. A complex one counts as two, and a block has up to 2^25.

    Raises:
        ValueError: They are not finite numbers in one dimension, are all the same, or are signed words that
            were saved as unsigned.

    Example:
        >>> import numpy as np, keymend
        >>> sent, noise = np.random.default_rng().normal(size=(2, 500_000))
        >>> measured = 0.4 * sent + noise
        >>> samples = keymend.Samples(measured), keymend.Samples(sent)
        >>> receiver, sender = keymend.reconcile(*samples, snr_hint=0.16)
        >>> sender.key == receiver.key, round(sender.snr, 2), sender.beta > 0.9
        (True, 0.16, True)
    """

    def __init__(self, values: ArrayLike) -> None:
        array = _numbers(values, "samples", "iufc")
        if not np.isfinite(array).all():
            raise ValueError("samples has a NaN or an infinity; leave that symbol out at both sites")
        if array.size > 2 and array.min() == array.max():
            raise ValueError("the samples are all the same; check the detector, or the column that was read")
        if width := _wrapped_width(array[:: array.size // 4096 | 1]):
            remedy = f"subtract {1 << width} from those of {1 << width - 1} and more"
            raise ValueError(f"the samples are signed words of {width} bits, saved as unsigned; {remedy}")
        self._data = Quadratures.read(_in_steps(array).tobytes())


class Soft(Wrapper):
    """What Bob knows of each of Alice's bits, from a mapping of your own. It is taken in place of his key.

    The method is "ldpc-soft" at both sites, and its rate follows from the LLRs, so it needs no hint.
    Whatever you disclosed to make them is yours to count.

    Args:
        llrs: Log-likelihood ratios, ln(P(0) / P(1)), for up to 2^25 bits: 0 for a bit that is unknown, and
            infinite for one that is certain. Ones that are too timid waste key.

    Raises:
        ValueError: They are not real numbers in one dimension.

    Example:
        >>> import numpy as np, keymend
        >>> random = np.random.default_rng()
        >>> bits = random.integers(0, 2, 500_000)
        >>> received = 0.3 * (1 - 2 * bits) + random.normal(size=500_000)
        >>> alice, bob = keymend.reconcile(bits, keymend.Soft(2 * 0.3 * received), method="ldpc-soft")
        >>> bob.key == alice.key, bob.beta > 0.85
        (True, True)
    """

    def __init__(self, llrs: ArrayLike) -> None:
        self._data = Llrs.read(llr_steps(_numbers(llrs, "llrs", "iuf", "real numbers")).tobytes())


def llr_steps(llrs: NDArray[Any]) -> Shorts:
    """Quantises LLRs to 16-bit steps, and clips those that are too large. A NaN raises ValueError."""
    if np.isnan(llrs).any():
        raise ValueError("llrs has a NaN; give 0 for a bit that is unknown")
    limit = _LIMIT / STEPS_A_NAT
    return np.rint(np.clip(llrs, -limit, limit).astype(np.float32) * STEPS_A_NAT).astype(np.int16)  # type: ignore[no-any-return]


def _numbers(given: Any, name: str, kinds: str, numbers: str = "numbers") -> NDArray[Any]:
    """Returns the argument as a flat array of real numbers, two for each complex one, or raises ValueError.

    `kinds` has the letters of the numpy dtypes that are allowed, and `numbers` names them for the error.
    """
    if isinstance(given, Packed) or (array := array_of(given, name)).dtype.kind not in kinds:
        raise ValueError(f"{name} is an array of {numbers}; for bytes, see numpy.frombuffer")
    pairs = "; join two quadratures as I + 1j * Q" * ("c" in kinds and 2 in array.shape)
    array = one_run(array, name, "numbers", pairs).view(array.real.dtype)
    if array.size > MAX_NUMBERS:
        raise ValueError(f"a block has up to 2^25 real {name}, not {array.size}; make shorter blocks")
    return array


def _wrapped_width(values: NDArray[Any]) -> int:
    """Returns the width of an ADC's words if the negative ones lie at the top of the range, or else 0."""
    if values.min() < 0 or (values % 1).any() or np.unique(values).size <= 16:
        return 0
    top = 2.0 ** (width := int(values.max()).bit_length())
    # Such values crowd at both ends, and are far less spread once the ends are joined.
    at_both_ends = values.min() < top / 64 and values.max() > top - top / 64
    return width if at_both_ends and np.std((values + top / 2) % top) < 0.7 * values.std(dtype=float) else 0


def _in_steps(values: NDArray[Any]) -> Shorts:
    """Quantises quadratures to 16-bit steps. The two quadratures alternate in `values`.

    Each of the two is centred on its median, scaled by its spread, and then rounded up. Rounding up keeps
    every value that is above the median positive, whatever the scaling.
    """
    kind: Any = np.float32 if values.dtype == np.float32 else np.float64
    centres, spreads = np.zeros((2, 2), kind)
    steps = np.empty(values.size, np.int16)
    with np.errstate(over="ignore"):
        for first in range(min(values.size, 2)):
            some = sorted_selection(quadrature := values[first::2]).astype(kind)
            centres[first], spread = some[some.size // 2], some[-1 - some.size // 10] - some[some.size // 10]
            spreads[first] = spread or kind(quadrature.max()) - kind(quadrature.min())
        centres, spreads = (np.tile(each, _PIECE // 2) for each in (centres, np.where(spreads, spreads, 1)))
        for at in range(0, values.size, _PIECE):
            piece = values[at : at + _PIECE].astype(kind)
            piece -= centres[: piece.size]
            piece /= spreads[: piece.size]
            piece *= _STEPS_A_SPREAD
            steps[at : at + _PIECE] = np.ceil(piece, out=piece).clip(-_LIMIT, _LIMIT, out=piece)
    return steps
