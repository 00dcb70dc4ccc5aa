"""Amplify: Alice checks Bob's length for the secret key against her own, and takes his seed for the hash."""

from dataclasses import replace

from keymend.common.amplify.estimation import needs_key_errors
from keymend.common.errors import expect
from keymend.common.session.refill import most_refill_pads
from keymend.common.session.session import AliceStage
from keymend.common.wire.fields import read_bits
from keymend.common.wire.transcript import PAD_BITS
from keymend.v1 import peer_pb2 as wire


class Amplify(AliceStage):
    def step(self, message: wire.BobMessage, reply: wire.AliceMessage) -> bool:
        attempt, done = self.attempt, message.done
        if (sifting := attempt.sifting) and needs_key_errors(attempt.block.protocol):
            errors = done.corrected_errors - done.decoy_errors, done.decoy_errors
            possible = all(
                0 <= each <= bits for each, bits in zip(errors, sifting.key_detections, strict=True)
            )
            expect(possible, "the errors by intensity are out of range")
            attempt.take_counts(replace(sifting, key_errors=errors))
        if attempt.terms:
            attempt.account.charge()  # the budget must hold with what Bob's ledger has added
        bits = attempt.hashed_bits()
        expect(done.hashed_bits == bits, f"Alice makes the secret key {bits} bits, Bob {done.hashed_bits}")
        most_pads = min(most_refill_pads(bits), attempt.pool_level_bits // PAD_BITS)
        expect(done.refill_pads <= most_pads, f"the pool may take {most_pads} pads, not {done.refill_pads}")
        attempt.hash_seed = read_bits(done.hash_seed, attempt.key_bits - 1 if bits else 0, "hash seed").data
        return True
