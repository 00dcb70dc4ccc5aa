"""The public sample: some key bits that are compared in the open to estimate the QBER, and then dropped."""

from keymend.common.amplify.length import sample_error_bits
from keymend.common.bits import BitString
from keymend.common.block.seeds import sample_mask
from keymend.common.errors import expect
from keymend.common.leakage.account import Account
from keymend.common.session.attempt import Attempt
from keymend.common.session.records import Prepared, Sampled
from keymend.common.session.session import Steps


def split_off_sample(attempt: Attempt) -> tuple[BitString, Prepared]:
    """Returns this site's bits of the sample, and the prepared block without them."""
    key, classes = attempt.prepared.key, attempt.prepared.classes
    rest = ~(mask := sample_mask(attempt.agreement.seed, key.size, attempt.account.sampled_bits))
    return key.where(mask), attempt.prepared._replace(
        key=key.where(rest), classes=classes and classes.where(rest)
    )


def count_sample_errors(account: Account, errors: int) -> Steps:
    """Records how many errors the sample had, and charges for that count and for where they were.

    A sample shows Bob's bits, and drops Alice's from the key. The two are the same loss only to someone who
    knows where they differ, so their places are charged as if they had been told.
    """
    expect(errors <= (size := account.sampled_bits), "the sample has more errors than bits")
    if size:
        yield Sampled(errors)
        account.charge(sample_errors=sample_error_bits(size, errors))
