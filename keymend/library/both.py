"""Both sides of one block, in one process."""

from typing import Any

from numpy.typing import ArrayLike

from keymend.common.amplify.estimation import NO_ENTROPY
from keymend.common.amplify.length import DEFAULT_EPSILON_PA
from keymend.common.amplify.protocols import QkdProtocol
from keymend.common.leakage.account import Limits
from keymend.inputs.arguments import BlockId, Rate, Submitted, method_for
from keymend.inputs.symbols import Samples
from keymend.library.side import History, Side
from keymend.results import Result, Secret


class _LocalSide(Side):
    _crosses_a_channel = False


def reconcile(
    alice: Submitted,
    bob: Submitted,
    *,
    key_bits: int | None = None,
    method: str | None = None,
    qber_hint: Rate | None = None,
    snr_hint: float | None = None,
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
    call `distil` instead, which refuses bits that were reconciled.

    Args:
        alice: Alice's `Detections`, whose bits become the key, or the receiver's `Samples`. Or her sifted
            bits: zeros and ones, as an array, a list or a str; or packed bytes, most significant bit first.
        bob: Bob's, of the same kind; or `Soft`, for her bits.
        key_bits: The length of packed bits that end in padding.
        method: "ldpc" for a low leak, "ldpc-fast" or "polar" for speed, "ldpc-soft" for samples, LLRs and
            very high QBERs; or "ldpc-classic", "cascade", "cascade-optimised" or "winnow". The same at both
            sites. By default "ldpc-soft" for `Samples` and `Soft`, and otherwise "ldpc".
        qber_hint: The expected quantum bit error rate (QBER), as 0.03 or "3%". By default it is learnt from
            the link. Too high a hint wastes key.
        snr_hint: For `Samples`: the expected signal-to-noise ratio, not in decibels. A link needs one at
            first, and then learns it; a hint counts only while it is new.
        sample_bits: Bits to compare in public and drop, up to half the block. By default none, unless the
            method needs them to find the QBER. They are not fit for parameter estimation.
        max_reveals: How many times Bob may ask for more parities, with the LDPC methods and polar. Below 2,
            more is disclosed in the rounds that are left.
        classes: At Bob only: a label for each bit, such as its basis or detector, of up to 16 kinds. Where
            their error rates differ, ldpc and ldpc-fast disclose less.
        history: The link's `History`, which spares later blocks the search for the QBER.
        block_id: The block's name in the report; the same at both sites.
        qber_limit: A block with a higher QBER fails. Like `leak_cap`, it is not for ldpc-soft.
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
    alice: Submitted,
    bob: Submitted,
    entropy_bits: float | None = None,
    epsilon_pa: float = DEFAULT_EPSILON_PA,
    leak_budget: int | None = None,
    *,
    protocol: QkdProtocol | None = None,
    key_bits: int | None = None,
    method: str | None = None,
    qber_hint: Rate | None = None,
    snr_hint: float | None = None,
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

    It sifts and tests detections, checks that the data are random, reconciles the bits, subtracts all that
    was disclosed from their entropy, and hashes them down to what is left. Within one process the same bits
    give one key at most, and pay for earlier calls. Another process cannot know of them.

    Args:
        alice: Alice's `Detections`, whose bits become the key, or the receiver's `Samples`. Or her sifted
            bits: zeros and ones, as an array, a list or a str; or packed bytes, most significant bit first.
        bob: Bob's, of the same kind; or `Soft`, for her bits.
        entropy_bits: With a `protocol`, an optional threshold: the block fails unless the estimate reaches
            it, and just so much is used. Without one, your bound on the smooth min-entropy of all of Alice's
            sifted bits, given all that an eavesdropper holds before they are corrected. For `Samples`,
            docs/samples.md says what to bound.
        epsilon_pa: What hashing adds to your proof's failure chance. A `protocol` sets it itself.
        leak_budget: A limit on all that the block discloses, in bits. It is charged in full, so with
            `entropy_bits` the key's length is fixed. Choose both before the block is made.
        protocol: For `Detections`: a `protocols.BB84` or `protocols.Decoy`, the same at both sites. The test
            basis is compared, and the entropy estimated from that.
        key_bits: The length of packed bits that end in padding.
        method: "ldpc" for a low leak, "ldpc-fast" or "polar" for speed, "ldpc-soft" for samples, LLRs and
            very high QBERs; or "ldpc-classic", "cascade", "cascade-optimised" or "winnow". The same at both
            sites. By default "ldpc-soft" for `Samples` and `Soft`, and otherwise "ldpc".
        qber_hint: The expected quantum bit error rate (QBER), as 0.03 or "3%". By default it is learnt from
            the link. Too high a hint wastes key.
        snr_hint: For `Samples`: the expected signal-to-noise ratio, not in decibels. A link needs one at
            first, and then learns it; a hint counts only while it is new.
        sample_bits: Bits to compare in public and drop, up to half the block. By default none, unless the
            method needs them to find the QBER. They are not fit for parameter estimation.
        max_reveals: How many times Bob may ask for more parities, with the LDPC methods and polar. Below 2,
            more is disclosed in the rounds that are left.
        classes: At Bob only: a label for each bit, such as its basis or detector, of up to 16 kinds. Where
            their error rates differ, ldpc and ldpc-fast disclose less.
        history: The link's `History`, which spares later blocks the search for the QBER.
        block_id: The block's name in the report; the same at both sites.
        qber_limit: A block with a higher QBER fails. Like `leak_cap`, it is not for ldpc-soft.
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
        >>> bits, hers, his, coins = np.frombuffer(os.urandom(1_600_000), np.uint8).reshape(4, -1) & 1
        >>> seen = np.where(hers == his, bits ^ (np.random.default_rng().random(400_000) < 0.02), coins)
        >>> detections = keymend.Detections(bits, bases=hers), keymend.Detections(seen, bases=his)
        >>> alice, bob = keymend.distil(*detections, protocol=keymend.protocols.BB84())
        >>> alice.key == bob.key, 50_000 < bob.secret_bits < 65_000
        (True, True)
    """
    if entropy_bits is None and protocol is None:
        raise ValueError(NO_ENTROPY)
    return _converse(**locals())


def _converse(alice: Submitted, bob: Submitted, classes: ArrayLike | None, **options: Any) -> tuple[Any, Any]:
    options["method"] = method_for(options["method"], alice, bob)
    if isinstance(alice, Samples) != isinstance(bob, Samples):
        raise ValueError("give Samples for both sites, or for neither")
    first, second = _LocalSide("alice", alice, **options), _LocalSide("bob", bob, classes=classes, **options)
    message = second.start()
    while message is not None and (message := first.receive(message)) is not None:
        message = second.receive(message)
    return first.result, second.result
