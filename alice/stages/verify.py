"""Verify: Bob's Done says that his key has Alice's tag. His counts must be hers."""

from keymend.alice.stages.correct import Correct
from keymend.common.errors import expect
from keymend.common.session.attempt import Attempt
from keymend.common.session.forecast import record, record_snr
from keymend.common.session.session import AliceStage
from keymend.common.wire.fields import MAX_EARLIER_BITS, read_quantised
from keymend.v1 import peer_pb2 as wire


class Verify(AliceStage):
    def __init__(self, attempt: Attempt, correction: Correct) -> None:
        super().__init__(attempt)
        self._correction = correction

    def step(self, message: wire.BobMessage, reply: wire.AliceMessage) -> bool:
        attempt, account, done = self.attempt, self.attempt.account, message.done
        expect(done.corrected_errors <= attempt.key.size, "Bob corrected more bits than there are")
        expect(done.disclosed_elsewhere_bits < MAX_EARLIER_BITS, "the uses under other ids are out of range")
        account.count_elsewhere(done.disclosed_elsewhere_bits)
        counts = f"Alice counts {account.leaked_bits} leaked bits, Bob {done.leaked_bits}"
        expect(done.leaked_bits == account.leaked_bits, counts)
        account.limits.check_qber(done.corrected_errors / attempt.key.size, "correction found a QBER of")
        self._correction.method.learn(done)
        if attempt.block.has_samples:
            attempt.snr = read_quantised(done.quantised_snr)
            record_snr(attempt, attempt.snr)
        elif attempt.capacity is None:
            record(attempt.memory, done.corrected_errors, attempt.key.size)
        attempt.corrected_errors = done.corrected_errors
        return True
