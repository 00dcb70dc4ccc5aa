"""Check: before anything is said of the key, Bob tests his own data, and hears what Alice found in hers."""

from keymend.bob.stages.sift import Sift
from keymend.common.checks.defects import Cause, Defect
from keymend.common.cv.numbers import Llrs, Quadratures
from keymend.common.cv.repetition import repetition_in
from keymend.common.session.attempt import Attempt
from keymend.common.session.session import BobStage
from keymend.common.sifting.examination import examine_bits, examine_detections
from keymend.common.wire.fields import put_defect, read_defect
from keymend.common.wire.transcript import Role
from keymend.v1 import peer_pb2 as wire


class Check(BobStage):
    def __init__(self, attempt: Attempt, sifting: Sift) -> None:
        super().__init__(attempt)
        self._sifting = sifting

    def open(self, opening: wire.BobMessage) -> None:
        """Checks a block that needs no sifting, so that what he finds goes with his Open."""
        block = self.attempt.block
        if isinstance(block.bits, Quadratures):
            self._tell(Defect(Cause.SAMPLES_REPEAT, 1) if repetition_in(block.bits) else None, opening)
        elif block.is_checked and not (block.announcement or isinstance(block.bits, Llrs)):
            self._tell(examine_bits(block), opening)

    def step(self, message: wire.AliceMessage, reply: wire.BobMessage) -> bool:
        attempt, sieve = self.attempt, self._sifting.sieve
        if not attempt.block.is_checked:
            return True
        if sieve and message.HasField("sifted"):
            reply.test.SetInParent()
            self._tell(examine_detections(attempt, sieve), reply)
            return False
        attempt.findings.add(Role.ALICE, read_defect(message), attempt.account)
        attempt.findings.judge(attempt.account)
        if sieve and attempt.block.protocol:
            sieve.accept_test()
            attempt.hashed_bits()
        return True

    def _tell(self, defect: Defect | None, message: wire.BobMessage) -> None:
        self.attempt.findings.add(Role.BOB, defect, self.attempt.account)
        if defect:
            put_defect(defect, message.defect)
