"""What `pair` says of two keys that did not reconcile."""

import numpy as np
import pytest

from keymend.common.bits import BitString
from keymend.keyfiles.mismatch import diagnose, diagnose_pulses
from tests.conversation import keys

ALICES, BOBS = (key.unpack() for key in keys(20_000, 0.03))
RATE = f"{np.mean(ALICES != BOBS):.1%}"


@pytest.mark.parametrize(
    ("bobs", "said"),
    [
        (1 - BOBS, f"{RATE}; give --invert"),
        (1 - BOBS[:-8], "give --invert --bits 19992"),
        (BOBS[100:], "Alice's is shifted by an offset of 100 bits; give --skip 100 --skip 0 --bits 19900"),
        (np.r_[BOBS[-5:], 1 - BOBS], "give --skip 0 --skip 5 --bits 20000 --invert"),
        (BOBS.reshape(-1, 8)[:, ::-1], f"{RATE} once rearranged, so their bit orders differ"),
        (BOBS.reshape(-1, 4, 8)[:, ::-1], "bytes are swapped in words of 32 bits"),
        (np.delete(BOBS, 12_000), "then slip"),
        (keys(20_000, 0, seed=9)[0].unpack(), "no shift, inversion or bit order"),
        (BOBS[:1], "first 1 places"),
    ],
    ids=range(9),
)
def test_the_cause_and_its_remedy(bobs, said):
    assert said in diagnose(BitString.pack(ALICES), BitString.pack(bobs.ravel()), 0.15, (0, 0, False))


@pytest.mark.parametrize(("ahead", "said"), [(1, "subtract 1,"), (-40, "add 40,"), (0, None)])
def test_shifted_pulse_numbers_are_found(ahead, said):
    random = np.random.default_rng(2)
    bits, hers, his, coins = random.integers(0, 2, (4, 5000)).astype(bool)
    clicks = np.flatnonzero(random.random(4900) < 0.2) + 100
    bobs = {
        "bits": np.where(hers == his, bits, coins)[clicks],
        "bases": his[clicks],
        "pulses": clicks + ahead,
    }
    found = diagnose_pulses({"bits": bits, "bases": hers}, bobs)
    assert said in found if said else not found
