"""Prepare: where one is asked for, or the method needs it, a sample of the bits is compared and dropped."""

import math

from keymend.common.block.methods import METHODS
from keymend.common.leakage.account import Disclosed
from keymend.common.session.forecast import forecast_for
from keymend.common.session.session import AliceStage
from keymend.common.wire.fields import read_bits
from keymend.v1 import peer_pb2 as wire


class Prepare(AliceStage):
    def step(self, message: wire.BobMessage, reply: wire.AliceMessage) -> bool:
        attempt = self.attempt
        if not message.HasField("sample"):
            if not (size := self._sample_bits()):
                return True
            reply.sample_bits = size
            # Charged before Bob sends it, so that a sample lost on the way is still in the ledger.
            attempt.account.charge(sampled=size)
            # Her reply to a sample shows how many errors it had. If the sample was forged, that is news.
            attempt.at_risk = Disclosed(told_bits=size.bit_length())
            return False
        size = attempt.account.sampled_bits
        errors = (read_bits(message.sample, size, "sample") ^ attempt.take_sample()).count()
        fewest = errors - 3 * math.sqrt(errors)
        attempt.account.limits.check_qber(fewest / size, "the sample shows a QBER above")
        attempt.charge_sample_errors(errors)
        reply.sample_errors = errors
        return True

    def _sample_bits(self) -> int:
        options, size = self.attempt.options, self.attempt.key.size
        if self.attempt.block.has_samples or self.attempt.capacity:
            return 0
        if options.sample_bits is not None:
            return options.sample_bits
        blind = METHODS[options.method].needs_estimate and forecast_for(self.attempt).qber is None
        return min(size // 16, 6 * math.isqrt(size)) if blind else 0
