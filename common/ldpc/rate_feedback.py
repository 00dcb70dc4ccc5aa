"""The *grades* in which Bob sums up how a block's errors were spread: a byte each, charged as feedback."""

from keymend.common.session.attempt import Attempt

EVEN_SHARE_LEVEL = 255  # Alice's, for an entropy share of 1


def charge_for_rate_feedback(attempt: Attempt) -> None:
    """Charges one for Alice, and one that Bob keeps for each group, on which his later requests depend."""
    attempt.account.charge(feedback=8 * (1 + (2 << attempt.prepared.class_bits)))
