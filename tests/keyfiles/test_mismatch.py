"""What `pair` says of two keys that did not reconcile."""

from types import SimpleNamespace

import numpy as np
import pytest

from keymend.common.bits import BitString
from keymend.common.errors import Reason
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


@pytest.mark.parametrize("sites", [1, 2])
def test_only_a_pair_is_told_to_try_its_bits_again_with_pulse_numbers(job_with, tmp_path, sites):
    for name, seed in ("a.csv", 1), ("b.csv", 2):
        rows = np.c_[7 * np.arange(400), np.random.default_rng(seed).integers(0, 2, (400, 2))]
        np.savetxt(tmp_path / name, rows, "%d", ",", header="slot,basis,bit", comments="")
    job = job_with(["--basis-column=basis"])
    found = job.reader.read([tmp_path / "a.csv", tmp_path / "b.csv"])
    found = found._replace(data=found.data[:sites], records=found.records[:sites])
    report = SimpleNamespace(reason="too noisy", reason_code=Reason.LEAK_CAP, method="ldpc")
    advice = job.explanation(report, found).partition("give --pulse-column slot")
    assert advice[1] and ("for later blocks" in advice[2]) == (sites == 1)
