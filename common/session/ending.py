"""Adds an attempt up into its report and, if it gave a key, its outcome."""

import time
from typing import Any

from keymend.common.amplify.length import Terms
from keymend.common.block.outcome import Outcome
from keymend.common.block.report import Report, SecretReport
from keymend.common.entropy import binary_entropy, efficiency, gaussian_capacity
from keymend.common.errors import BlockError
from keymend.common.session.attempt import Attempt
from keymend.common.session.key_length import defect_bits, hashed_bits, settled_terms
from keymend.common.session.verification import EPSILON_AN_ATTEMPT, LEAST_FEEDBACK_BITS, count_bits
from keymend.common.wire.transcript import PAD_BITS, Traffic


def failure_of(attempt: Attempt, error: BlockError, traffic: Traffic) -> Report:
    """Returns the report of an attempt that has failed."""
    return _report(attempt, traffic, status="failed", **failure_fields(error))


def failure_fields(error: BlockError) -> dict[str, Any]:
    """Returns the fields of a report that say why its block has failed."""
    fields = {"reason": str(error), "reason_code": error.reason.value, "remedy": error.remedy or None}
    return fields | {"peer_may_hold_key": error.peer_may_hold_key}


def outcome_of(attempt: Attempt, traffic: Traffic, refill_pads: int) -> Outcome:
    """Returns the outcome of an attempt whose stages are all over. `traffic` still lacks Alice's Close."""
    account, verified, agreement = attempt.account, attempt.verified, attempt.agreement
    assert verified is not None
    qber, key_bits = verified.corrected_errors / verified.key.size, verified.key.size - account.discarded_bits
    traffic = traffic.with_close()
    report = _report(
        attempt,
        traffic,
        status="reconciled",
        key_bits=key_bits,
        corrected_errors=verified.corrected_errors,
        qber=qber,
        efficiency=efficiency(account.leaked_bits, key_bits, qber),
        net_efficiency=efficiency(account.spent_bits, account.input_bits, qber),
        snr=attempt.measured.snr,
        beta=_beta(attempt, qber) if attempt.block.method.low_rate else None,
        **_secret_fields(attempt, agreement.terms, traffic, PAD_BITS * refill_pads)
        if agreement.terms
        else {},
    )
    parts = attempt.prepared.recipe, verified.corrections, verified.discards, attempt.amplified.hash_seed
    unhashed = [verified.key] if agreement.terms and not verified.discards else []
    return Outcome(report, agreement.seed, agreement.name, *parts, attempt.measured.tally, unhashed)


def _beta(attempt: Attempt, qber: float) -> float | None:
    """Returns the share of the channel's capacity that is left after all that was disclosed."""
    snr, soft = attempt.measured.snr, attempt.prepared.soft
    capacity = gaussian_capacity(snr) if snr else soft.capacity if soft else 1 - binary_entropy(qber)
    kept = max(1 - attempt.account.disclosed_bits / attempt.account.input_bits, 0)
    return kept / capacity if capacity else None


def _secret_fields(attempt: Attempt, terms: Terms, traffic: Traffic, refill_bits: int) -> dict[str, Any]:
    """Returns the fields that only the report of a secret key has."""
    account, protocol, secrecy = attempt.account, attempt.block.protocol, terms.epsilon_pa
    # The feedback bounds how many earlier attempts had a key hash. Sifting may have left them shorter keys.
    least = LEAST_FEEDBACK_BITS if attempt.measured.sifting else 1 + count_bits(account.input_bits)
    most_attempts = account.earlier_feedback_bits // least
    if protocol:
        # Each attempt that drew a subset of the key had its own chance to pass the test.
        elsewhere = sum(each.feedback_bits for each in account.duplicates.values()) // LEAST_FEEDBACK_BITS
        secrecy = protocol.epsilon_sec * (1 + (most_attempts + elsewhere) * bool(protocol.key_bits))
    others = attempt.verifier.epsilon + (traffic.forgery_bound() or 0)
    return {
        "refill_bits": refill_bits,
        "secret_bits": hashed_bits(attempt) - refill_bits,
        "epsilon_total": min(secrecy + others + most_attempts * EPSILON_AN_ATTEMPT, 1.0),
        "authentication": "wegman_carter" if traffic.authenticated else "tls",
        "delivered": attempt.block.deliver,
    }


def _report(attempt: Attempt, traffic: Traffic, **ending: Any) -> Report:
    """Returns a report with the fields that do not depend on how the attempt ended, and those given."""
    block, account = attempt.block, attempt.account
    if terms := attempt.agreement.terms and settled_terms(attempt, attempt.agreement.terms):
        ending |= vars(terms) | {
            "disclosed_bits": account.disclosed_bits,
            "variable_length_bits": terms.variable_length_bits,
            "hashing_bits": terms.hashing_bits,
        }
    return (SecretReport if terms else Report)(
        **ending,
        round_trips=traffic.round_trips,
        messages=traffic.messages,
        wire_bytes=traffic.wire_bytes,
        block_id=block.id,
        method=block.options.method,
        input_bits=account.input_bits,
        sampled_bits=account.sampled_bits,
        discarded_bits=account.discarded_bits,
        leaked_bits=account.leaked_bits,
        feedback_bits=account.feedback_bits,
        epsilon_correct=attempt.verifier.epsilon,
        authentication_bits=PAD_BITS * traffic.authenticated,
        epsilon_forgery=traffic.forgery_bound(),
        kernel=attempt.agreement.kernel if block.method.has_kernel else None,
        seconds=time.monotonic() - attempt.started,
        disclosed_elsewhere_bits=account.elsewhere_bits,
        sample_errors=attempt.sampled.errors,
        sample_error_bits=account.sample_error_bits,
        defect_bits=defect_bits(attempt),
        defect=attempt.findings.in_words(),
        ledger_bits=account.ledger_bits,
        sifting=attempt.measured.sifting,
        estimate=attempt.measured.estimate,
    )
