"""From a link's counts to what `distil` needs, for two kinds of link.

Each bound holds only under the assumptions in its docstring. docs/distil.md gives the formulas, and
docs/security.md their sources. The daemons use none of this: the entropy is the node's to vouch for.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

from keymend.common.amplify.decoy import Source, estimate
from keymend.common.amplify.length import Terms
from keymend.common.entropy import binary_entropy

__all__ = ["Bound", "bb84", "decoy"]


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
    _check_epsilon(epsilon_sec)
    _check_counts("key_bits and test_bits", [key_bits, test_bits], least=1)
    _check_counts("test_errors", [test_errors or 0], most=[test_bits])
    if not 0 <= tolerated_qber <= 0.5:
        raise ValueError(f"tolerated_qber is a fraction from 0 to 0.5, not {tolerated_qber}")
    n, k = float(key_bits), float(test_bits)
    margin = math.sqrt((n + k) / (n * k) * (k + 1) / k * math.log(4 / epsilon_sec))
    passed = (test_errors or 0) / k <= tolerated_qber
    entropy = n * (1 - binary_entropy(min(tolerated_qber + margin, 0.5))) if passed else 0.0
    return Bound(entropy, epsilon_sec / 2)


def decoy(
    intensities: Sequence[float],
    probabilities: Sequence[float],
    key_detections: Sequence[int],
    test_detections: Sequence[int],
    test_errors: Sequence[int],
    epsilon_sec: float = 1e-10,
) -> Bound:
    """BB84 with two decoy states, after Lim, Curty, Walenta, Xu and Zbinden (2014).

    Each list has an entry for each intensity: the signal, the decoy, and the weakest. The block is all the
    detections in the key basis, of every intensity. It assumes phase-randomised coherent pulses of exactly
    known intensities, chosen independently, perfect encoding, and detection that does not depend on the
    basis. arXiv:2405.16578 finds flaws in how such proofs treat the acceptance test.

    Args:
        intensities: Mean photon numbers a > b + c and b > c >= 0.
        probabilities: With which each is sent.
        key_detections: In the key basis.
        test_detections: In the test basis.
        test_errors: Among those.
        epsilon_sec: The chance that the key may fail to be secret.

    Returns:
        The arguments for `distil`.

    Raises:
        ValueError: A figure is out of range, no channel could give these counts, or the decoy shows no
            errors.

    Example:
        >>> from keymend import bounds
        >>> bound = bounds.decoy(
        ...     (0.5, 0.1, 0), (0.7, 0.2, 0.1),
        ...     (9_450_000, 545_000, 300), (1_050_000, 60_600, 33), (10_600, 640, 17),
        ... )
        >>> 0.3 < bound.entropy_bits / 9_995_300 < 0.6
        True
    """
    _check_epsilon(epsilon_sec)
    if {len(each) for each in (intensities, probabilities, key_detections, test_detections, test_errors)} != {
        3
    }:
        raise ValueError("give three of each: for the signal, the decoy and the weakest intensity")
    _check_counts("detections", [*key_detections, *test_detections])
    _check_counts("test_errors", test_errors, most=test_detections)
    epsilon = epsilon_sec / 21  # the proof has 21 ways to fail, and hashing is one
    found = estimate(
        Source(intensities, probabilities), key_detections, test_detections, test_errors, epsilon
    )
    if found.phase_error_rate >= 0.5:
        return Bound(0.0, epsilon)
    entropy = found.key_vacuum + found.key_single * (1 - binary_entropy(found.phase_error_rate))
    # The proof takes 6 log(1 / epsilon) in all, of which `distil` takes its own part.
    return Bound(max(entropy + 6 * math.log2(epsilon) + Terms(0, epsilon).hashing_bits, 0.0), epsilon)


def _check_epsilon(epsilon_sec: float) -> None:
    if not 0 < epsilon_sec < 1:
        raise ValueError(f"epsilon_sec is a chance above 0 and below 1, such as 1e-10, not {epsilon_sec}")


def _check_counts(what: str, counts: Sequence[int], least: int = 0, most: Sequence[int] = ()) -> None:
    if not all(least <= count < math.inf and count == int(count) for count in counts):
        raise ValueError(f"{what} must be counts of at least {least}, not {', '.join(map(str, counts))}")
    if any(count > limit for count, limit in zip(counts, most, strict=False)):
        raise ValueError(f"there are more {what} than bits that were tested")
