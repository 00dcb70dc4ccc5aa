"""Amplify: Bob sizes the secret key, if one is wanted, and draws the seed of its hash."""

from dataclasses import replace

from keymend.common.amplify.estimation import needs_key_errors
from keymend.common.amplify.toeplitz import fresh_seed
from keymend.common.session.session import BobStage
from keymend.v1 import peer_pb2 as wire


class Amplify(BobStage):
    def step(self, message: wire.AliceMessage, reply: wire.BobMessage) -> bool:
        attempt, done = self.attempt, reply.done
        if attempt.sifting and attempt.tally and needs_key_errors(attempt.block.protocol):
            _, errors = attempt.tally
            done.decoy_errors = errors[1]
            attempt.take_counts(replace(attempt.sifting, key_errors=errors))
        if attempt.terms:
            done.hashed_bits = attempt.hashed_bits()
            # Drawn last, so that nothing that was said about the key can depend on it.
            seed = fresh_seed(attempt.key_bits)
            attempt.hash_seed = done.hash_seed.data = seed.data
            done.hash_seed.size = seed.size
        return True
