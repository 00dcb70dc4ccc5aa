"""The guards that a session puts round any kind of input, so that a new kind is safe unless it opts out."""

from functools import partial

from keymend.common.checks.defects import Cause, Defect, total_of
from keymend.common.checks.landmarks import Landmarks
from keymend.common.checks.randomness import dependence_of, imbalance_in
from keymend.common.errors import BlockError, Reason
from keymend.common.leakage.account import CAP_ALLOWANCE_BITS, Account
from keymend.common.session.attempt import Attempt
from keymend.common.session.records import Derived
from keymend.common.session.session import Steps
from keymend.v1 import peer_pb2 as wire


def fit_length(attempt: Attempt, done: str = "preparing") -> None:
    """Fits the limits to the prepared bits, and fails the block if its options or terms do not suit them.

    `done` names what made the bits, for the error.
    """
    attempt.account.set_input_bits(size := attempt.prepared.key.size)
    try:
        attempt.agreement.options.check(size)
        if attempt.agreement.terms and not attempt.block.protocol:
            attempt.agreement.terms.check(size)
    except ValueError as error:
        raise BlockError(Reason.OPTION_MISMATCH, f"after {done}, {error}") from None


def keep_to_bobs_cap(account: Account, opening: wire.Open) -> None:
    """Lowers Alice's cap to Bob's, after `fit_length`. His was for all his input, so it shrinks too."""
    if opening.HasField("cap_bits"):
        share = max(opening.cap_bits - CAP_ALLOWANCE_BITS, 0) * account.input_bits // opening.input_bits
        account.cap = min(account.cap, share + CAP_ALLOWANCE_BITS)


def defect_in(bits: Landmarks) -> Defect | None:
    """Tests whether a string of bits is even and independent."""
    tests = partial(imbalance_in, bits.bits, Cause.FEW_ZEROS), partial(dependence_of, bits)
    return total_of(test() for test in tests)  # It stops early if the first fails the block.


def guard_at_alice(attempt: Attempt, opening: wire.Open) -> Steps:
    """Has Alice's ledger look up her prepared bits, and tests them if they are to give a secret key."""
    if attempt.block.data.guards_itself:
        return
    fit_length(attempt)
    keep_to_bobs_cap(attempt.account, opening)
    prepared = attempt.prepared
    yield Derived([*attempt.derived.strings, prepared.key])
    if attempt.block.is_checked:
        yield prepared._replace(defect=total_of([prepared.defect, defect_in(Landmarks(prepared.key))]))


def guard_at_bob(attempt: Attempt) -> None:
    """Fits Bob's limits to his prepared bits. The key is made of Alice's, so she has the other guards."""
    if not attempt.block.data.guards_itself:
        fit_length(attempt)
