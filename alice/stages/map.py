"""Map: Alice draws a bit for each sample, and tells Bob how to find them in his. She does so only once."""

from keymend.common import _native
from keymend.common.bits import BitString
from keymend.common.cv.mapping import Commitment, signs_heard, standardised, tell
from keymend.common.cv.numbers import QUANTISED_BITS, Quadratures
from keymend.common.errors import BlockError, Reason
from keymend.common.session.forecast import snr_for
from keymend.common.session.session import AliceStage
from keymend.v1 import peer_pb2 as wire


class Map(AliceStage):
    def step(self, message: wire.BobMessage, reply: wire.AliceMessage) -> bool:
        attempt, samples = self.attempt, self.attempt.block.bits
        if not isinstance(samples, Quadratures):
            return True
        attempt.repeats_mapping = attempt.mapping is not None
        mapping = attempt.mapping = (
            self._recall(samples, attempt.mapping) if attempt.mapping else self._draw(samples)
        )
        attempt.account.charge(feedback=QUANTISED_BITS)  # for the SNR, at the end
        attempt.kept = reply.mapping = mapping.message
        attempt.corrections = mapping.corrections
        return True

    def _draw(self, samples: Quadratures) -> Commitment:
        attempt = self.attempt
        if attempt.agreed.told_bits or any(duplicate.told_bits for duplicate in attempt.duplicates.values()):
            raise BlockError(
                Reason.ID_REUSED,
                "these samples were mapped before, under another id or over result_seconds ago, and a second "
                "mapping would give both away; discard the block",
            )
        snr_for(attempt)  # or ask for a hint, while nothing is lost
        standard = standardised(samples)
        attempt.key, message = tell(standard, samples.size)
        # Her own samples bring the key back from the message, but for what Gaussianising them changed.
        changed = attempt.key ^ signs_heard(message, standard, samples.size)
        return Commitment(message, samples.seal(_native.shrink_mask(changed.data)))

    def _recall(self, samples: Quadratures, mapping: Commitment) -> Commitment:
        signs = signs_heard(mapping.message, standardised(samples), samples.size)
        self.attempt.key = BitString(
            _native.flip_marked(signs.data, samples.unseal(mapping.corrections)), signs.size
        )
        return mapping
