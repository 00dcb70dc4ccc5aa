"""Check: before she says anything of the key, Alice tests her own data, and hears what Bob found in his."""

import math

from keymend.alice.stages.sift import Sift
from keymend.common.checks.defects import DEFECT_BITS, Cause, Defect, total_of
from keymend.common.cv.independence import dependence_in
from keymend.common.cv.mapping import standardised
from keymend.common.cv.numbers import Quadratures
from keymend.common.entropy import binary_entropy
from keymend.common.errors import BlockError, Reason, TooShort
from keymend.common.leakage.account import Disclosed
from keymend.common.session.attempt import Attempt
from keymend.common.session.forecast import forecast_for
from keymend.common.session.session import AliceStage
from keymend.common.sifting.examination import examine_bits, examine_detections
from keymend.common.wire.fields import put_defect, read_defect
from keymend.common.wire.transcript import Role
from keymend.v1 import peer_pb2 as wire

# On a short block of n bits, `ldpc` discloses about so many times the root of n beyond the Shannon limit.
_SHORT_BLOCK_EXCESS = 3


class Check(AliceStage):
    def __init__(self, attempt: Attempt, sifting: Sift) -> None:
        super().__init__(attempt)
        self._sifting = sifting

    def step(self, message: wire.BobMessage, reply: wire.AliceMessage) -> bool:
        attempt, sieve = self.attempt, self._sifting.sieve
        if not attempt.block.is_checked:
            return True
        attempt.findings.add(Role.BOB, read_defect(message), attempt.account)
        if own := self._examine():
            put_defect(own, reply.defect)
            attempt.abort_tells = Disclosed(feedback_bits=DEFECT_BITS)
        attempt.findings.add(Role.ALICE, own, attempt.account)
        attempt.findings.judge(attempt.account)
        if sieve and attempt.block.protocol:
            sieve.accept_test()
        self._require_hope()
        return True

    def _examine(self) -> Defect | None:
        block, sieve = self.attempt.block, self._sifting.sieve
        if not isinstance(block.bits, Quadratures):
            return examine_detections(self.attempt, sieve) if sieve else examine_bits(block)
        found = dependence_in(block.bits, standardised(block.bits))
        if found.fault:
            unfit = "nothing was disclosed, for the mapping would leak the key: Alice's samples"
            vague = "are correlated, repeated, constant or in bursts; her report has the cause"
            raise BlockError(Reason.MAPPING_FAILED, f"{unfit} {found.fault}", f"{unfit} {vague}")
        return total_of([Defect(Cause.SAMPLES_CORRELATED, found.leaked_bits / block.bits.size)])

    def _require_hope(self) -> None:
        """Ends a block that correction would leave no key, while it can still be joined to others."""
        attempt, size = self.attempt, self.attempt.key.size
        if attempt.block.has_samples or attempt.capacity:
            return  # the first answer shows what these cost
        # The key basis may be far cleaner than the test basis, so the lowest of what is known is taken.
        known = [forecast_for(attempt).qber, self._sifting.test_qber]
        qber = min((each for each in known if each is not None), default=0)
        attempt.hashed_bits()
        try:
            attempt.hashed_bits(math.floor(size * binary_entropy(qber) + _SHORT_BLOCK_EXCESS * size**0.5))
        except TooShort as error:
            at = f", at a QBER of {qber:.1%}; if its key's is lower, give that as qber_hint" * bool(qber)
            raise TooShort(f"{error.detail}, once it is corrected{at}") from None
