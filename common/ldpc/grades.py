"""The *grades* in which Bob sums up how a block's errors were spread: a byte each, charged as feedback."""

from keymend.common.protocol.attempt import Attempt

EVEN_GRADE = 255  # Alice's, for an entropy share of 1


def charge_for_grades(attempt: Attempt) -> bool:
    """One for Alice, and one that Bob keeps for each group, since his later requests depend on those.

    False if the peer cannot count them; the link then learns nothing from this block.
    """
    if attempt.peer.pays_for_grades:
        attempt.account.charge(feedback=8 * (1 + (2 << attempt.class_bits)))
    return attempt.peer.pays_for_grades
