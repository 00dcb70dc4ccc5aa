"""Works out how long an attempt's secret key may be, from its terms, its estimate and its account."""

from dataclasses import replace

from keymend.common.amplify.estimation import Estimate
from keymend.common.amplify.length import NO_THRESHOLD, Terms, VariableTerms
from keymend.common.errors import BlockError, Reason, TooShort
from keymend.common.session.attempt import Attempt
from keymend.common.session.refill import FEWEST_PADS
from keymend.common.wire.transcript import PAD_BITS


def defect_bits(attempt: Attempt) -> int:
    """Returns what the sites' checks take from the entropy."""
    terms, estimate, findings = attempt.agreement.terms, attempt.measured.estimate, attempt.findings
    if not (findings.alices or findings.bobs):
        return 0
    given = terms.entropy_bits if terms and not attempt.block.protocol else 0
    return findings.lost_bits(attempt.account.input_bits, estimate.entropy_bits if estimate else given)


def settled_terms(attempt: Attempt, terms: Terms) -> Terms:
    """Returns the agreed terms with the entropy that is really used.

    The key's length counts as fixed only if nothing about it has followed from the data or an earlier try.
    """
    lost, estimate = defect_bits(attempt), attempt.measured.estimate
    if terms.entropy_bits == NO_THRESHOLD:
        terms = replace(terms, entropy_bits=estimate.entropy_bits if estimate else 0.0)
    elif attempt.block.protocol or not lost:  # A threshold stays, and the estimate must pay for the defects.
        tried_otherwise = attempt.agreement.terms_changed or attempt.account.elsewhere_bits
        return (
            VariableTerms(terms.entropy_bits, terms.epsilon_pa, terms.leak_budget)
            if tried_otherwise
            else terms
        )
    return VariableTerms(max(terms.entropy_bits - lost, 0.0), terms.epsilon_pa, terms.leak_budget)


def hashed_bits(attempt: Attempt, expected_leak: int = 0) -> int:
    """Returns the length of the hash that makes the secret key, or 0 if no secret key is wanted.

    It fails a block that would have no key left once `expected_leak` more bits are disclosed.
    """
    if attempt.agreement.terms is None:
        return 0
    terms, account = settled_terms(attempt, attempt.agreement.terms), attempt.account
    if attempt.measured.estimate:
        _require_entropy(attempt, attempt.measured.estimate, terms.entropy_bits)
    disclosed = account.disclosed_bits + expected_leak
    if (bits := terms.hashed_bits(disclosed)) <= 0:
        elsewhere = f" ({account.elsewhere_bits} bits were disclosed under other ids)"
        raise _too_short(attempt, terms.sums(disclosed) + elsewhere * bool(account.elsewhere_bits))
    if attempt.agreement.must_refill and bits <= FEWEST_PADS * PAD_BITS:
        needed = f"keeps its last pads for blocks of over {FEWEST_PADS * PAD_BITS}"
        raise TooShort(f"{bits} secret bits are left, and the authentication pool {needed}")
    return bits


def _require_entropy(attempt: Attempt, found: Estimate, threshold: float) -> None:
    if problem := attempt.measured.estimate_problem:
        raise BlockError(Reason.NO_SECRET_KEY, problem)
    if not found.entropy_bits - defect_bits(attempt) >= threshold > 0:
        phase = f"the test bounds the phase error rate by {found.phase_error_rate:.1%}"
        short = f"under the threshold of {threshold:.10g}" if threshold else "as it is too noisy or too short"
        raise _too_short(attempt, f"{phase}, and the entropy by {found.entropy_bits:.0f} bits, {short}")


def _too_short(attempt: Attempt, problem: str) -> TooShort:
    """Returns the error, with any defect at its start, since the peer may get only the start."""
    lost = defect_bits(attempt)
    return TooShort(f"{attempt.findings.in_words()}, which costs {lost} bits; " * bool(lost) + problem)
