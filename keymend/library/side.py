"""The public classes with which a caller runs one side of a block over a channel of their own."""

from numpy.typing import ArrayLike

from keymend.common.amplify.length import DEFAULT_EPSILON_PA
from keymend.common.amplify.protocols import QkdProtocol
from keymend.common.leakage.account import Limits
from keymend.common.session.attempt import Context, Memory
from keymend.common.wire.transcript import Role
from keymend.descriptions import described
from keymend.inputs.arguments import BlockId, Rate, Submitted, checked_id, input_of, rate_of, wishes_of
from keymend.library.endpoint import Endpoint


class History:
    """What a link's earlier blocks say of its errors or its SNR. Give the same one to each of its blocks.

    Each site keeps its own. It holds counts of errors and no key bits, and can be pickled.

    Example:
        >>> import numpy as np, keymend
        >>> random, history = np.random.default_rng(), keymend.History()
        >>> for block in range(3):
        ...     bits = random.integers(0, 2, 50_000)
        ...     noisy = bits ^ (random.random(50_000) < 0.02)
        ...     _, bob = keymend.reconcile(bits, noisy, method="cascade", history=history)
        ...     print("needed a sample:", bob.sampled_bits > 0)
        needed a sample: True
        needed a sample: False
        needed a sample: False
    """

    def __init__(self) -> None:
        self._memory: Memory = {}


def context_of(history: History | None, qber_limit: Rate, leak_cap: Rate) -> Context:
    """Reads the arguments of a call that stand for a daemon's settings, and for its memory of the link."""
    if not isinstance(history, History | None):
        raise ValueError("history is a keymend.History")
    limits = Limits(rate_of(leak_cap, "leak_cap"), rate_of(qber_limit, "qber_limit"))
    if not (0 < limits.leak_cap <= 1 and 0 < limits.qber_limit <= 0.5):
        raise ValueError("leak_cap is above 0 and at most 1, and qber_limit above 0 and at most 0.5")
    return Context(limits, history._memory if history else {})


@described
class Side(Endpoint):
    """One site's side of one block, over your own channel. It turns each message into the next.

    Pass on whatever `start` and `receive` return, whole, once and in order, also when `result` has just been
    set. **Authenticate the whole conversation, and use no key before that check.** Bits that come again
    pay for what earlier sides disclosed, but only within one process: after a restart, discard the bits of
    a block that failed or was cut off.

    Args:
        role: "alice" or "bob". The key is made of Alice's bits.
        bits: This site's `Detections`, 1 to 2^28 of them, its `Samples`, or at Bob `Soft`. Or its sifted
            bits: zeros and ones, as an array, a list or a str; or packed bytes, most significant bit first.
        entropy_bits: Give it or a `protocol` at both sites for a secret key, as to `distil`; the lower figure
            wins. With neither, the bits are only reconciled.
        (keymend/descriptions.py has the arguments that several calls share.)

    Attributes:
        result: None until the block ends; then a `Result`, or for a secret key a `Secret`.

    Raises:
        ValueError: An argument is bad; the message names it. Nothing has been disclosed.

    Example:
        >>> import os, numpy as np, keymend
        >>> alices = np.unpackbits(np.frombuffer(os.urandom(12_500), np.uint8))  # for sifted bits
        >>> bobs = alices ^ (np.random.default_rng().random(100_000) < 0.02)
        >>> alice = keymend.Side("alice", alices, entropy_bits=70_000)
        >>> bob = keymend.Side("bob", bobs, entropy_bits=70_000)
        >>> message = bob.start()
        >>> while message and (message := alice.receive(message)):
        ...     message = bob.receive(message)
        >>> alice.result.key == bob.result.key, bob.result.secret_bits > 50_000
        (True, True)
    """

    def __init__(
        self,
        role: str,
        bits: Submitted,
        *,
        entropy_bits: float | None = None,
        epsilon_pa: float = DEFAULT_EPSILON_PA,
        leak_budget: int | None = None,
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
    ) -> None:
        if not (isinstance(role, str) and role.lower() in tuple(Role)):
            raise ValueError('role is "alice" or "bob"')
        wishes = wishes_of(method, qber_hint, snr_hint, sample_bits, max_reveals)
        if entropy_bits is not None or protocol is not None:
            wishes = wishes.secret(entropy_bits, epsilon_pa, leak_budget, protocol)
        elif (epsilon_pa, leak_budget) != (DEFAULT_EPSILON_PA, None):
            raise ValueError("epsilon_pa and leak_budget are for a secret key, which needs entropy_bits too")
        block = wishes.block(checked_id(block_id), input_of(bits, key_bits, f"{role.title()}'s key"), classes)
        super().__init__(Role(role.lower()), block, context_of(history, qber_limit, leak_cap), seed, True)
