"""Parameter estimation: from a block's counts to a bound on its smooth min-entropy.

docs/estimation.md has the formulas, and how each step stands to its paper.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from keymend.common.amplify import sampling
from keymend.common.amplify.decoy import DecoySource
from keymend.common.amplify.length import DEFAULT_EPSILON_PA, NO_THRESHOLD, Terms
from keymend.common.amplify.protocols import BB84, Decoy, QkdProtocol
from keymend.common.entropy import binary_entropy

NO_ENTROPY = "entropy_bits is missing: a secret key needs Detections and a protocol, or a bound of yours"
_WAYS_TO_FAIL = {1: 2, 2: 15, 3: 21}  # equal parts of `epsilon_sec`, by the number of intensities


@dataclass(frozen=True)
class Estimate:
    """The events are lower bounds, and the errors and their rate upper ones."""

    epsilon_sec: float
    entropy_bits: float = 0.0
    phase_error_rate: float = 0.5
    key_vacuum_events: float = 0.0
    key_single_photons: float = 0.0
    test_single_photons: float = 0.0
    test_single_photon_errors: float = 0.0


def intensity_count(protocol: QkdProtocol) -> int:
    return len(protocol.intensities) if isinstance(protocol, Decoy) else 1


def needs_key_errors(protocol: QkdProtocol | None) -> bool:
    """By intensity, as one decoy does. They are known only after correction."""
    return protocol is not None and intensity_count(protocol) == 2


def epsilon_pa_of(protocol: QkdProtocol) -> float:
    """The part of `epsilon_sec` that is left for hashing."""
    return protocol.epsilon_sec / _WAYS_TO_FAIL[intensity_count(protocol)]


def terms_for(
    protocol: QkdProtocol | None,
    entropy_bits: float | None,
    epsilon_pa: float | None,
    leak_budget: int | None,
) -> Terms:
    """From what a node gave; None for what it left out."""
    if protocol is None:
        if entropy_bits is None:
            raise ValueError(NO_ENTROPY)
        return Terms(entropy_bits, DEFAULT_EPSILON_PA if epsilon_pa is None else epsilon_pa, leak_budget)
    if epsilon_pa is not None:
        raise ValueError("leave epsilon_pa out: it is a part of the protocol's epsilon_sec")
    return Terms(NO_THRESHOLD if entropy_bits is None else entropy_bits, epsilon_pa_of(protocol), leak_budget)


def estimate(
    protocol: QkdProtocol,
    key_detections: Sequence[float],
    test_detections: Sequence[float],
    test_errors: Sequence[float],
    key_errors: Sequence[float] = (),
) -> Estimate:
    """Counts are by intensity. Without key errors that it needs, it is the most that could come of them."""
    if isinstance(protocol, Decoy):
        return _decoy(protocol, key_detections, test_detections, test_errors, key_errors)
    return _bb84(protocol, *key_detections, *test_detections, *test_errors)


def _bb84(protocol: BB84, key: float, tested: float, errors: float) -> Estimate:
    test, rate = protocol.test_bits or tested, 0.5
    if key and tested:
        rate = min(sampling.serfling(key, test, errors / tested * test, protocol.epsilon_sec / 4), 0.5)
    return Estimate(
        protocol.epsilon_sec, key * (1 - binary_entropy(rate)), rate, 0.0, *map(float, (key, tested, errors))
    )


def _decoy(
    protocol: Decoy,
    key_detections: Sequence[float],
    test_detections: Sequence[float],
    test_errors: Sequence[float],
    key_errors: Sequence[float],
) -> Estimate:
    source, epsilon = DecoySource(protocol.intensities, protocol.probabilities), epsilon_pa_of(protocol)
    as_printed = protocol.tails == "paper"
    vacuum, key = source.events(key_detections, key_errors, epsilon, as_printed)
    _, test = source.events(test_detections, test_errors, epsilon, as_printed)
    errors = source.single_photon_errors(test_errors, epsilon)
    if needs_key_errors(protocol):
        tail, proofs_bits = sampling.serfling, -4 * math.log2(epsilon) - 1
    else:
        tail = sampling.lims_approximation if as_printed else sampling.hypergeometric
        proofs_bits = -6 * math.log2(epsilon)
    rate = min(tail(key, test, errors, epsilon), 0.5) if key and 2 * errors < test else 0.5
    # Of what the proof takes, `distil` takes the part for hashing itself.
    entropy = vacuum + key * (1 - binary_entropy(rate)) - proofs_bits + Terms(0, epsilon).hashing_bits
    entropy = max(entropy, 0.0) if rate < 0.5 else 0.0
    return Estimate(protocol.epsilon_sec, entropy, rate, vacuum, key, test, errors)
