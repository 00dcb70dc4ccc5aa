"""The amplifying stage: Bob sizes the secret key, if one is wanted, and draws the seed of its hash."""

from keymend.common.amplify.toeplitz import fresh_seed
from keymend.common.session.attempt import Attempt
from keymend.common.session.key_length import hashed_bits
from keymend.common.session.records import Amplified
from keymend.common.session.session import Steps
from keymend.common.wire.fields import bits_message
from keymend.v1 import peer_pb2 as wire


def amplify(attempt: Attempt, done: wire.Done) -> Steps:
    """Adds the length and the seed of the hash to Bob's Done."""
    if attempt.agreement.terms:
        done.hashed_bits = hashed_bits(attempt)
        # The seed is drawn last, so that nothing that was said about the key can depend on it.
        seed = fresh_seed(attempt.prepared.key.size - attempt.account.discarded_bits, attempt.context.random)
        bits_message(seed, done.hash_seed)
        yield Amplified(seed.data)
