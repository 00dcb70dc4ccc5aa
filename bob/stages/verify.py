"""Verify: Bob's corrected key must have Alice's tag. If it has not, correction goes on, under a new one."""

from keymend.bob.stages.correct import Correct
from keymend.common import _native
from keymend.common.cv.mapping import snr_of
from keymend.common.cv.numbers import Symbols, dequantise, quantise
from keymend.common.session.attempt import Attempt
from keymend.common.session.session import BobStage
from keymend.v1 import peer_pb2 as wire


class Verify(BobStage):
    def __init__(self, attempt: Attempt, correction: Correct) -> None:
        super().__init__(attempt)
        self._correction = correction

    def step(self, message: wire.AliceMessage, reply: wire.BobMessage) -> bool:
        attempt, account, correction = self.attempt, self.attempt.account, self._correction
        if correction.errors is None and not correction.step(message, reply):
            return False
        errors, key_hash = correction.errors, correction.key_hash
        assert errors is not None and key_hash is not None
        correction.errors = correction.key_hash = None  # a tag is tried on one pattern only
        if not attempt.verifier.matches(corrected := attempt.key ^ errors, key_hash):
            reply.ask.CopyFrom(correction.active.try_again())
            reply.ask.fresh_hash = True
            return False
        done, count = reply.done, errors.count()
        account.limits.check_qber(count / errors.size, "correction found a QBER of")
        done.corrected_errors = attempt.corrected_errors = count
        done.leaked_bits, done.disclosed_elsewhere_bits = account.leaked_bits, account.elsewhere_bits
        attempt.corrected_key = corrected
        correction.method.learn(errors, done)
        if attempt.sifting and attempt.classes:
            attempt.tally = attempt.classes.tally(errors)
        attempt.corrections, attempt.discards = _native.shrink_mask(errors.data), correction.active.discards()
        if isinstance(held := attempt.block.bits, Symbols):
            attempt.corrections = held.seal(attempt.corrections)
        if attempt.block.has_samples and attempt.llrs is not None:
            done.quantised_snr = quantise(snr_of(attempt.llrs, corrected))
            attempt.snr = dequantise(done.quantised_snr)
        return True
