"""What an attempt adds up to: its report and, if it gave a key, its outcome."""

from __future__ import annotations

import time
from typing import Any

from keymend.common.amplify.length import Terms
from keymend.common.block.methods import METHODS
from keymend.common.block.outcome import Outcome
from keymend.common.block.report import Report, SecretReport
from keymend.common.entropy import binary_entropy, efficiency, gaussian_capacity
from keymend.common.errors import DETECTIONS_ADVICE, SAMPLES_ADVICE, UNRELATED_KEYS_ADVICE, BlockError
from keymend.common.session.attempt import LEAST_FEEDBACK_BITS, Attempt
from keymend.common.session.verification import EPSILON_AN_ATTEMPT, count_bits
from keymend.common.wire.transcript import PAD_BITS, Traffic


def failure_of(attempt: Attempt, error: BlockError, traffic: Traffic) -> Report:
    advice = DETECTIONS_ADVICE if attempt.block.announcement else UNRELATED_KEYS_ADVICE
    advice = SAMPLES_ADVICE if attempt.block.has_samples else advice
    return _report(
        attempt, traffic, status="failed", reason=str(error).replace(UNRELATED_KEYS_ADVICE, advice)
    )


def outcome_of(attempt: Attempt, traffic: Traffic, refill_pads: int) -> Outcome:
    """Once every stage is over."""
    assert attempt.corrected_errors is not None
    account, qber = attempt.account, attempt.corrected_errors / attempt.key.size
    traffic = traffic.with_close(attempt.authenticated)
    report = _report(
        attempt,
        traffic,
        status="reconciled",
        key_bits=attempt.key_bits,
        corrected_errors=attempt.corrected_errors,
        qber=qber,
        efficiency=efficiency(account.leaked_bits, attempt.key_bits, qber),
        net_efficiency=efficiency(account.spent_bits, account.input_bits, qber),
        snr=attempt.snr,
        beta=_beta(attempt, qber),
        **_secret(attempt, traffic, PAD_BITS * refill_pads),
    )
    masks = attempt.corrections, attempt.discards, attempt.hash_seed, attempt.kept
    unhashed = [attempt.corrected_key or attempt.key] if attempt.terms and not attempt.discards else []
    return Outcome(report, attempt.seed, attempt.name, *masks, attempt.tally, unhashed)


def _beta(attempt: Attempt, qber: float) -> float | None:
    if not METHODS[attempt.options.method].low_rate:
        return None
    capacity = gaussian_capacity(attempt.snr) if attempt.snr else attempt.capacity or 1 - binary_entropy(qber)
    kept = max(1 - attempt.account.disclosed_bits / attempt.account.input_bits, 0)
    return kept / capacity if capacity else None


def _epsilon(attempt: Attempt, terms: Terms, most_attempts: int) -> float:
    """Of secrecy. Each attempt that drew a subset had its own chance to pass the test."""
    if (protocol := attempt.block.protocol) is None:
        return terms.epsilon_pa
    elsewhere = (
        sum(duplicate.feedback_bits for duplicate in attempt.duplicates.values()) // LEAST_FEEDBACK_BITS
    )
    return protocol.epsilon_sec * (1 + (most_attempts + elsewhere) * bool(protocol.key_bits))


def _secret(attempt: Attempt, traffic: Traffic, refill_bits: int) -> dict[str, Any]:
    if attempt.terms is None:
        return {}
    # No earlier attempt can have had a tag for less feedback than this.
    least = LEAST_FEEDBACK_BITS if attempt.sifting else 1 + count_bits(attempt.account.input_bits)
    most_attempts = attempt.account.earlier_feedback_bits // least
    secrecy = _epsilon(attempt, attempt.terms, most_attempts)
    tags = attempt.verifier.epsilon + traffic.forgery_bound() * attempt.authenticated
    return {
        "refill_bits": refill_bits,
        "secret_bits": attempt.hashed_bits() - refill_bits,
        "epsilon_total": min(secrecy + tags + most_attempts * EPSILON_AN_ATTEMPT, 1.0),
        "authentication": "wegman_carter" if attempt.authenticated else "tls",
        "delivered": attempt.block.deliver,
    }


def _report(attempt: Attempt, traffic: Traffic, **ending: Any) -> Report:
    method, account, terms = (
        attempt.block.options.method,
        attempt.account,
        attempt.terms and attempt.settled_terms(),
    )
    if terms:
        ending |= vars(terms) | {
            "disclosed_bits": account.disclosed_bits,
            "variable_length_bits": terms.variable_length_bits,
            "hashing_bits": terms.hashing_bits,
        }
    return (SecretReport if terms else Report)(
        **ending,
        **vars(traffic),
        block_id=attempt.block.id,
        method=method,
        input_bits=account.input_bits,
        sampled_bits=account.sampled_bits,
        discarded_bits=account.discarded_bits,
        leaked_bits=account.leaked_bits,
        feedback_bits=account.feedback_bits,
        epsilon_correct=attempt.verifier.epsilon,
        authentication_bits=PAD_BITS * attempt.authenticated,
        epsilon_forgery=traffic.forgery_bound() if attempt.authenticated else None,
        kernel=attempt.kernel if METHODS[method].has_kernel else None,
        seconds=time.monotonic() - attempt.started,
        disclosed_elsewhere_bits=account.elsewhere_bits,
        sample_errors=attempt.sample_errors,
        sample_error_bits=account.sample_error_bits,
        defect_bits=attempt.defect_bits,
        defect=attempt.findings.in_words(),
        ledger_bits=account.ledger_bits,
        sifting=attempt.sifting,
        estimate=attempt.estimate,
    )
