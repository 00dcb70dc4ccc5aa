"""Both sides of one block, in one process."""

from typing import Any

from numpy.typing import ArrayLike

from keymend.common.amplify.length import DEFAULT_EPSILON_PA
from keymend.common.protocol.leakage import Limits
from keymend.common.protocol.methods import DEFAULT_METHOD
from keymend.inputs.arguments import BlockId, Rate
from keymend.inputs.keys import Key
from keymend.library.side import History, Side
from keymend.results import Result, Secret


def reconcile(
    alice: Key,
    bob: Key,
    *,
    key_bits: int | None = None,
    method: str = DEFAULT_METHOD,
    qber_hint: Rate | None = None,
    sample_bits: int | None = None,
    max_reveals: int | None = None,
    classes: ArrayLike | None = None,
    history: History | None = None,
    block_id: BlockId = "block",
    qber_limit: Rate = Limits.qber_limit,
    leak_cap: Rate = Limits.leak_cap,
    seed: int | None = None,
) -> tuple[Result, Result]:
    """Corrects Bob's bits to Alice's, in one process, and counts what that discloses.

    It sends the daemons' own messages, so the count is theirs. The key is not yet secret: for one that is,
    call `distil` instead, never as well.

    Args:
        alice: Alice's sifted bits, which become the key. Zeros and ones, as an array, a list or a str; or
            packed bytes, most significant bit first.
        bob: Bob's, as many, in any of those forms.
        key_bits: The length of packed bits that end in padding.
        method: "ldpc" for a low leak, "ldpc-fast" or "polar" for speed, or "ldpc-classic", "cascade",
            "cascade-optimised" or "winnow". The same at both sites.
        qber_hint: The expected quantum bit error rate (QBER), as 0.03 or "3%". By default it is learnt from
            the link. Too high a hint wastes key.
        sample_bits: Bits to compare in public and drop, up to half the block. By default none, unless the
            method needs them to find the QBER. They are not fit for parameter estimation.
        max_reveals: How many times Bob may ask for more parities, with the LDPC methods and polar. Below 2,
            more is disclosed in the rounds that are left.
        classes: At Bob only: a label for each bit, such as its basis or detector, of up to 16 kinds. Where
            their error rates differ, ldpc and ldpc-fast disclose less.
        history: The link's `History`, which spares later blocks the search for the QBER.
        block_id: The block's name in the report; the same at both sites.
        qber_limit: A block with a higher QBER fails.
        leak_cap: A block fails rather than disclose more than this share of its bits, plus 512.
        seed: Makes a simulation repeatable, by fixing Alice's public choices. It never fixes the seed of a
            secret key's hash.

    Returns:
        Alice's result and Bob's. A block that fails gives results too, with a `reason` and no key.

    Raises:
        ValueError: An argument is bad; the message names it. Nothing has been disclosed.

    Example:
        >>> import numpy as np, keymend
        >>> random = np.random.default_rng()
        >>> alices = random.integers(0, 2, 100_000)
        >>> bobs = alices ^ (random.random(100_000) < 0.02)
        >>> alice, bob = keymend.reconcile(alices, bobs)
        >>> bob.status, bob.key == alice.key, 13_000 < bob.leaked_bits < 18_000
        ('reconciled', True, True)
    """
    return _converse(**locals())


def distil(
    alice: Key,
    bob: Key,
    entropy_bits: float,
    epsilon_pa: float = DEFAULT_EPSILON_PA,
    leak_budget: int | None = None,
    *,
    key_bits: int | None = None,
    method: str = DEFAULT_METHOD,
    qber_hint: Rate | None = None,
    sample_bits: int | None = None,
    max_reveals: int | None = None,
    classes: ArrayLike | None = None,
    history: History | None = None,
    block_id: BlockId = "block",
    qber_limit: Rate = Limits.qber_limit,
    leak_cap: Rate = Limits.leak_cap,
    seed: int | None = None,
) -> tuple[Secret, Secret]:
    """Makes a secret key of Alice's and Bob's bits, in one process.

    It reconciles them, subtracts all that was disclosed from `entropy_bits`, and hashes the bits down to
    what is left. The library keeps no ledger, so **give any bits to one call only**, even if that fails: a
    second would not pay for what the first disclosed.

    Args:
        alice: Alice's sifted bits, which become the key. Zeros and ones, as an array, a list or a str; or
            packed bytes, most significant bit first.
        bob: Bob's, as many, in any of those forms.
        entropy_bits: Your bound on the smooth min-entropy of all of Alice's bits, given all that an
            eavesdropper holds before keymend says anything. `keymend.bounds` works it out for BB84 and decoy
            states.
        epsilon_pa: What hashing adds to your proof's failure chance.
        leak_budget: A limit on all that the block discloses, in bits. It is charged in full, so the key's
            length is fixed. Choose it before the block is made, and never raise it for one that failed.
        key_bits: The length of packed bits that end in padding.
        method: "ldpc" for a low leak, "ldpc-fast" or "polar" for speed, or "ldpc-classic", "cascade",
            "cascade-optimised" or "winnow". The same at both sites.
        qber_hint: The expected quantum bit error rate (QBER), as 0.03 or "3%". By default it is learnt from
            the link. Too high a hint wastes key.
        sample_bits: Bits to compare in public and drop, up to half the block. By default none, unless the
            method needs them to find the QBER. They are not fit for parameter estimation.
        max_reveals: How many times Bob may ask for more parities, with the LDPC methods and polar. Below 2,
            more is disclosed in the rounds that are left.
        classes: At Bob only: a label for each bit, such as its basis or detector, of up to 16 kinds. Where
            their error rates differ, ldpc and ldpc-fast disclose less.
        history: The link's `History`, which spares later blocks the search for the QBER.
        block_id: The block's name in the report; the same at both sites.
        qber_limit: A block with a higher QBER fails.
        leak_cap: A block fails rather than disclose more than this share of its bits, plus 512.
        seed: Makes a simulation repeatable, by fixing Alice's public choices. It never fixes the seed of a
            secret key's hash.

    Returns:
        Alice's secret and Bob's. If the block fails, as when nothing is left, they have no key, and
        `report.reason` says why.

    Raises:
        ValueError: An argument is bad; the message names it. Nothing has been disclosed.

    Example:
        >>> import os, numpy as np, keymend
        >>> alices = np.unpackbits(np.frombuffer(os.urandom(12_500), np.uint8))  # for sifted bits
        >>> bobs = alices ^ (np.random.default_rng().random(100_000) < 0.02)
        >>> bound = keymend.bounds.bb84(100_000, 20_000, tolerated_qber=0.025, test_errors=410)
        >>> alice, bob = keymend.distil(alices, bobs, bound.entropy_bits, bound.epsilon_pa)
        >>> alice.key == bob.key, 45_000 < bob.secret_bits < 55_000
        (True, True)
    """
    if entropy_bits is None:
        raise ValueError("entropy_bits is a number, not None; a secret key needs your bound on the entropy")
    return _converse(**locals())


def _converse(alice: Key, bob: Key, classes: ArrayLike | None, **options: Any) -> tuple[Any, Any]:
    first, second = Side("alice", alice, **options), Side("bob", bob, classes=classes, **options)
    message = second.start()
    while message is not None and (message := first.receive(message)) is not None:
        message = second.receive(message)
    return first.result, second.result
