"""Parameter estimation, which turns a block's counts into a bound on its smooth min-entropy.

docs/estimation.md gives the formulas, and compares each step with the paper that it comes from.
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
# For each number of intensities, this gives the number of equal parts into which `epsilon_sec` is split.
_WAYS_TO_FAIL = {1: 2, 2: 15, 3: 21}


@dataclass(frozen=True)
class Estimate:
    """Holds a bound on a block's entropy, and the figures from which it was worked out.

    The counts of vacuum and single-photon events are lower bounds. The count of errors and the phase error
    rate are upper bounds.
    """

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
    """Says whether the estimate needs the key basis's errors by intensity, as it does with one decoy.

    Those errors are known only after error correction.
    """
    return protocol is not None and intensity_count(protocol) == 2


def epsilon_pa_of(protocol: QkdProtocol) -> float:
    """Returns the part of the protocol's `epsilon_sec` that is left for privacy amplification."""
    return protocol.epsilon_sec / _WAYS_TO_FAIL[intensity_count(protocol)]


def terms_for(
    protocol: QkdProtocol | None,
    entropy_bits: float | None,
    epsilon_pa: float | None,
    leak_budget: int | None,
) -> Terms:
    """Returns the terms that a node's arguments ask for. An argument that the node left out is None."""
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
    """Returns the protocol's bound on the entropy, from counts that are each listed by intensity.

    If the protocol needs `key_errors` and they are not given, the result is the most that the estimate could
    come to once they are known.
    """
    if isinstance(protocol, Decoy):
        return _decoy(protocol, key_detections, test_detections, test_errors, key_errors)
    return _bb84(protocol, *key_detections, *test_detections, *test_errors)


def _bb84(protocol: BB84, key: float, tested: float, errors: float) -> Estimate:
    """Returns the estimate for single photons, from the counts of key bits, test bits and test errors."""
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
    """Returns the estimate for a source with one or two decoy states."""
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
    # The bits that the proof subtracts include the cost of hashing. `distil` subtracts that cost itself, so
    # it is added back here.
    entropy = vacuum + key * (1 - binary_entropy(rate)) - proofs_bits + Terms(0, epsilon).hashing_bits
    entropy = max(entropy, 0.0) if rate < 0.5 else 0.0
    return Estimate(protocol.epsilon_sec, entropy, rate, vacuum, key, test, errors)
