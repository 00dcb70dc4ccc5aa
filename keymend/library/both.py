"""Runs both sides of one block in one process."""

from dataclasses import replace
from typing import Any

from numpy.typing import ArrayLike

from keymend.common.amplify.length import DEFAULT_EPSILON_PA
from keymend.common.amplify.protocols import QkdProtocol
from keymend.common.block.block import Block
from keymend.common.block.methods import DEFAULT_METHOD
from keymend.common.leakage.account import Limits
from keymend.common.session.attempt import Context
from keymend.common.wire.transcript import Role
from keymend.descriptions import described
from keymend.inputs.arguments import BlockId, Rate, Submitted, Wishes, checked_id, input_of, wishes_of
from keymend.inputs.symbols import Samples
from keymend.library.endpoint import Endpoint
from keymend.library.side import History, context_of
from keymend.results import Result, Secret


@described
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
        (keymend/descriptions.py has the arguments that several calls share.)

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
    blocks = _blocks(
        wishes_of(method, qber_hint, snr_hint, sample_bits, max_reveals),
        block_id,
        alice,
        bob,
        key_bits,
        classes,
    )
    return _converse(*blocks, context_of(history, qber_limit, leak_cap), seed)


@described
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
        (keymend/descriptions.py has the arguments that several calls share.)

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
    wishes = wishes_of(method, qber_hint, snr_hint, sample_bits, max_reveals)
    wishes = wishes.secret(entropy_bits, epsilon_pa, leak_budget, protocol)
    blocks = _blocks(wishes, block_id, alice, bob, key_bits, classes)
    return _converse(*blocks, context_of(history, qber_limit, leak_cap), seed)


def _blocks(
    wishes: Wishes, block_id: BlockId, alice: Submitted, bob: Submitted, key_bits: int | None, classes: object
) -> tuple[Block, Block]:
    """Returns Alice's block and Bob's. If either input needs a method of its own, both have it."""
    if isinstance(alice, Samples) != isinstance(bob, Samples):
        raise ValueError("give Samples for both sites, or for neither")
    name, hers, his = (
        checked_id(block_id),
        input_of(alice, key_bits, "Alice's key"),
        input_of(bob, key_bits, "Bob's key"),
    )
    default = his.default_method if hers.default_method == DEFAULT_METHOD else hers.default_method
    wishes = wishes._replace(options=replace(wishes.options, method=wishes.options.method or default))
    return wishes.block(name, hers), wishes.block(name, his, classes)


def _converse(alices: Block, bobs: Block, context: Context, seed: int | None) -> tuple[Any, Any]:
    alice = Endpoint(Role.ALICE, alices, context, seed, is_public=False)
    bob = Endpoint(Role.BOB, bobs, context, seed, is_public=False)
    message = bob.start()
    while message is not None and (message := alice.receive(message)) is not None:
        message = bob.receive(message)
    return alice.result, bob.result
