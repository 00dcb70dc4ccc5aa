"""The amplifying stage: Alice checks Bob's length for the secret key, and takes his seed for its hash."""

from keymend.common.errors import expect
from keymend.common.session.attempt import Attempt
from keymend.common.session.key_length import hashed_bits
from keymend.common.session.records import Amplified
from keymend.common.session.refill import most_refill_pads
from keymend.common.session.session import Steps
from keymend.common.wire.fields import read_bits
from keymend.common.wire.transcript import PAD_BITS
from keymend.v1 import peer_pb2 as wire


def amplify(attempt: Attempt, done: wire.Done) -> Steps:
    """Fails the block unless Bob's key and his refill of the pad pool are as long as Alice allows."""
    if attempt.agreement.terms:
        attempt.account.charge()  # The budget must still hold, with the duplicates that Bob's Done has added.
    bits = hashed_bits(attempt)
    expect(done.hashed_bits == bits, f"Alice makes the secret key {bits} bits, Bob {done.hashed_bits}")
    most_pads = min(most_refill_pads(bits), attempt.agreement.pool_level_bits // PAD_BITS)
    expect(done.refill_pads <= most_pads, f"the pool may take {most_pads} pads, not {done.refill_pads}")
    seed_bits = attempt.prepared.key.size - attempt.account.discarded_bits - 1 if bits else 0
    yield Amplified(read_bits(done.hash_seed, seed_bits, "hash seed").data)
