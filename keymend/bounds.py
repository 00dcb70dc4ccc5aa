"""Bounds a block's entropy from a link's counts, to plan a link or to distil bits sifted elsewhere.

Each bound holds only under the assumptions in its docstring. docs/estimation.md gives the formulas.
"""

from collections.abc import Sequence
from typing import NamedTuple

from keymend.common.amplify.estimation import epsilon_pa_of, estimate, needs_key_errors
from keymend.common.amplify.protocols import BB84, Decoy

__all__ = ["Bound", "bb84", "decoy"]

_MOST_COUNTS = 1e18


class Bound(NamedTuple):
    """What `distil` needs to know of a block, under the names of its arguments.

    Attributes:
        entropy_bits: The bound on the block's smooth min-entropy; 0 if it can give no key.
        epsilon_pa: The part of `epsilon_sec` that is left for hashing.

    Example:
        >>> from keymend import bounds
        >>> bounds.bb84(1000, 1000, tolerated_qber=0.4)
        Bound(entropy_bits=0.0, epsilon_pa=5e-11)
    """

    entropy_bits: float
    epsilon_pa: float


def bb84(
    key_bits: int,
    test_bits: int,
    tolerated_qber: float,
    epsilon_sec: float = 1e-10,
    *,
    test_errors: int | None = None,
) -> Bound:
    """Ideal BB84 and BBM92, after Tomamichel, Lim, Gisin and Renner (2012).

    It assumes single photons or entangled pairs, exactly complementary bases chosen at random, and losses
    that do not depend on the basis. The test bits come from the other basis than the key. The key must be a
    uniformly random subset of the key-basis bits, never the first ones, and the test must cover the same run
    of pulses. All arguments are fixed before the exchange, and a block whose test shows more than
    `tolerated_qber` is thrown away.

    Args:
        key_bits: The block's length.
        test_bits: How many bits of the other basis are compared.
        tolerated_qber: The highest share of errors among them that is accepted.
        epsilon_sec: The chance that the key may fail to be secret.
        test_errors: How many differed. With too many, the block gets no entropy; without this, you must
            check.

    Returns:
        The arguments for `distil`.

    Raises:
        ValueError: A count or a chance is out of range.

    Example:
        >>> from keymend import bounds
        >>> round(bounds.bb84(400_000, 100_000, tolerated_qber=0.0225, test_errors=2010).entropy_bits, -3)
        303000.0
    """
    protocol = BB84(epsilon_sec)
    _check_counts("key_bits and test_bits", [key_bits, test_bits], least=1)
    _check_counts("test_errors", [test_errors or 0], most=[test_bits])
    if any(count % 1 for count in (key_bits, test_bits, test_errors or 0)):
        raise ValueError("key_bits, test_bits and test_errors are whole counts")
    if not 0 <= tolerated_qber <= 0.5:
        raise ValueError(f"tolerated_qber is a fraction from 0 to 0.5, not {tolerated_qber}")
    n, k = float(key_bits), float(test_bits)
    passed = (test_errors or 0) / k <= tolerated_qber
    entropy = estimate(protocol, [n], [k], [tolerated_qber * k]).entropy_bits if passed else 0.0
    return Bound(entropy, epsilon_pa_of(protocol))


def decoy(
    intensities: Sequence[float],
    probabilities: Sequence[float],
    key_detections: Sequence[float],
    test_detections: Sequence[float],
    test_errors: Sequence[float],
    epsilon_sec: float = 1e-10,
    *,
    key_errors: Sequence[float] | None = None,
    entropy_bits: float | None = None,
    tails: str = "rigorous",
) -> Bound:
    """BB84 with two decoy states or one, under the assumptions of `protocols.Decoy`.

    Each list has an entry for each intensity: the signal, the decoy, and any weakest. The block is the
    detections in the key basis, of every intensity. Counts may be expected ones, to plan a link.

    Args:
        intensities: Mean photon numbers: a > b + c and b > c >= 0, or for one decoy a > b > 0.
        probabilities: With which each is sent.
        key_detections: In the key basis.
        test_detections: In the test basis.
        test_errors: Among those.
        epsilon_sec: The chance that the key may fail to be secret.
        key_errors: In the key basis. One decoy needs them, and they are known only after correction, so for
            a key give `distil` the detections and the protocol.
        entropy_bits: An acceptance threshold, fixed beforehand. The result is then just that, or 0 if the
            counts fall short. **Give `distil` a `leak_budget` only with this**: without it the length
            follows the counts, and must be charged for that.
        tails: "rigorous"; or "paper", to reproduce published figures, which claim a little too much.

    Returns:
        The arguments for `distil`.

    Raises:
        ValueError: A figure is out of range or missing, or no channel could give these counts.

    Example:
        >>> from keymend import bounds
        >>> bound = bounds.decoy(
        ...     (0.5, 0.1, 0), (0.7, 0.2, 0.1),
        ...     (9_450_000, 545_000, 300), (1_050_000, 60_600, 33), (10_600, 640, 17),
        ... )
        >>> 0.3 < bound.entropy_bits / 9_995_300 < 0.6
        True
    """
    protocol = Decoy(intensities, probabilities, epsilon_sec, tails=tails)
    if key_errors is None and needs_key_errors(protocol):
        raise ValueError("one decoy needs key_errors too: those of the key basis, by intensity")
    lists = key_detections, test_detections, test_errors, *([] if key_errors is None else [key_errors])
    if any(len(each) != len(intensities) for each in lists):
        raise ValueError(f"give {len(intensities)} of each count: one for each intensity")
    _check_counts("detections", [*key_detections, *test_detections])
    _check_counts("test_errors", test_errors, most=test_detections)
    _check_counts("key_errors", [] if key_errors is None else key_errors, most=key_detections)
    found = estimate(protocol, *([*map(float, each)] for each in lists)).entropy_bits
    if entropy_bits is not None:
        _check_counts("entropy_bits", [entropy_bits])
        found = float(entropy_bits) if found >= entropy_bits else 0.0
    return Bound(found, epsilon_pa_of(protocol))


def _check_counts(what: str, counts: Sequence[float], least: int = 0, most: Sequence[float] = ()) -> None:
    """Raises ValueError if a count is under `least`, absurdly large, or over its own entry in `most`."""
    if not all(least <= count <= _MOST_COUNTS for count in counts):
        raise ValueError(f"{what} must be counts of at least {least}, not {', '.join(map(str, counts))}")
    if any(count > limit for count, limit in zip(counts, most, strict=False)):
        raise ValueError(f"there are more {what} than bits among which they fell")
