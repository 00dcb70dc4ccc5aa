"""The same bits again when they are cut, joined, shifted or corrected, through real daemons."""

import asyncio

import numpy as np
import pytest
import pytest_asyncio

from benchmarks.doubles.nodes import distil_at, reconcile_at
from keymend import Samples
from keymend.common.amplify.protocols import BB84
from keymend.common.bits import BitString
from keymend.lab.exchange import Exchange
from keymend.lab.local_pair import LocalPair
from tests.common.checks.links import DECOY, Rows, coins, noisy
from tests.processes.daemons import ALICE, BOB, key_of, new_id, reason_of, restart, submit_both, until
from tests.processes.wiretap import TappedPair, disclosed_in
from tests.samples import arrays

pytestmark = [pytest.mark.processes, pytest.mark.asyncio(loop_scope="module")]

SIZE = 100_000
# Each is made of a record of 3 * SIZE, whose first SIZE have given a key.
CUTS = {
    "one more": np.r_[0 : SIZE + 1],
    "shifted": np.r_[3 : SIZE + 3],
    "overlapping by half": np.r_[SIZE // 2 : 3 * SIZE // 2],
    "its middle half": np.r_[SIZE // 4 + 1 : 3 * SIZE // 4 + 1],
    "half of it amid others": np.r_[SIZE : 2 * SIZE, 777 : SIZE // 2 + 777, 2 * SIZE : 3 * SIZE],
    "its halves exchanged": np.r_[SIZE // 2 : SIZE, 0 : SIZE // 2],
}


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def pair():
    async with TappedPair() as running:
        yield running


@pytest.fixture
def random(request):
    return np.random.default_rng([*request.node.name.encode()])


class Record:
    """Both sites' data of one kind, to be cut anywhere."""

    def __init__(self, kind, random, size=3 * SIZE):
        self._kind, self._rows = kind, Rows.of(random, size)
        self._noisy, self._samples = (
            noisy(self._rows.sent, random),
            arrays(size, 0.7, random.integers(1 << 30)),
        )

    def distil(self, pair, cut, block_id=None):
        if self._kind == "detections":
            held, terms = self._rows[cut].detections(), {"protocol": BB84()}
        elif self._kind == "samples":
            held = [Samples(each[cut]) for each in self._samples]
            terms = {"entropy_bits": 0.95 * cut.size, "snr_hint": 0.7}
        else:
            held = [BitString.pack(each[cut]) for each in (self._rows.sent, self._noisy)]
            terms = {"entropy_bits": 0.9 * cut.size}
        return submit_both(pair, block_id or new_id(), held, **terms)


def told(pair, block_id):
    return sum(map(disclosed_in, pair.transcripts(block_id)))


@pytest.mark.parametrize("kind", ["bits", "detections", "samples"])
async def test_no_cut_of_a_block_gives_a_second_key_even_after_a_restart(pair, random, kind):
    record = Record(kind, random)
    assert all(map(key_of, await record.distil(pair, np.r_[0:SIZE], first := new_id())))
    for name, cut in CUTS.items():
        await restart(pair, ALICE, BOB) if name in ("shifted", "its middle half") else None
        for ending in await record.distil(pair, cut, again := new_id()):
            assert reason_of(ending) == "id_reused" and repr(first) in str(ending), name
        assert told(pair, again) == 0
    assert all(map(key_of, await Record(kind, random).distil(pair, np.r_[0:SIZE])))


@pytest.mark.parametrize("kind", ["bits", "detections", "samples"])
async def test_neighbouring_stretches_of_one_record_each_give_a_key(pair, random, kind):
    record = Record(kind, random)
    for start in range(0, 3 * SIZE, SIZE):
        _, bobs = await record.distil(pair, np.r_[start : start + SIZE])
        assert bobs.key and not bobs.report.disclosed_elsewhere_bits


async def test_a_short_cut_from_a_long_block(pair, random):
    bits, rows = Record("bits", random), Record("detections", random)
    for record in bits, rows:
        assert all(map(key_of, await record.distil(pair, np.r_[0 : 3 * SIZE])))
    assert [*map(reason_of, await bits.distil(pair, np.r_[123_456:126_456]))] == ["id_reused"] * 2
    await restart(pair, ALICE, BOB)
    for ending in await rows.distil(pair, np.r_[111_111:151_111]):
        assert reason_of(ending) in ("id_reused", "check_failed")


async def test_half_of_a_block_of_a_thousand_bits_is_charged_to_a_long_one(pair, random):
    alices = coins(random, SIZE)
    both = alices, noisy(alices, random)
    short = [BitString.pack(each[4321:5321]) for each in both]
    await submit_both(pair, first := new_id(), short, qber_hint=0.002, max_reveals=0)
    await restart(pair, ALICE, BOB)
    _, bobs = await reconcile_at(pair, new_id(), *(BitString.pack(each[4821:]) for each in both))
    assert bobs.leaked_bits > bobs.disclosed_elsewhere_bits >= told(pair, first) > 0


@pytest.mark.parametrize("kind", ["bits", "detections"])
async def test_epochs_that_are_too_short_disclose_nothing_and_can_be_joined(pair, random, kind):
    record, size, count = Record(kind, random), 600, 100
    for start in range(0, size * count, size):
        for ending in await record.distil(pair, np.r_[start : start + size], epoch := new_id()):
            assert reason_of(ending) == "no_secret_key" and "may be joined" in ending.report.reason
        assert told(pair, epoch) == 0
    _, joined = await record.distil(pair, np.r_[0 : size * count])
    _, fresh = await record.distil(pair, np.r_[SIZE : SIZE + size * count])
    assert joined.secret_bits > 0.85 * fresh.secret_bits > 7000


async def test_epochs_that_failed_after_disclosing_pay_when_they_are_joined(pair, random):
    alices, epochs = coins(random, 60_000), [new_id() for _ in range(12)]
    both = alices, noisy(alices, random)
    for epoch, *parts in zip(epochs, *(np.split(each, 12) for each in both), strict=True):
        endings = await submit_both(pair, epoch, map(BitString.pack, parts), qber_hint=0.002, max_reveals=0)
        assert not any(map(key_of, endings))
    _, bobs = await distil_at(pair, new_id(), *map(BitString.pack, both), entropy_bits=55_000)
    assert (
        bobs.key and bobs.report.disclosed_elsewhere_bits >= sum(told(pair, each) for each in epochs) > 1000
    )


@pytest.mark.parametrize("kind", ["sampled", "winnow", "detections", "samples", "inverted"])
async def test_a_reconciled_key_gives_no_secret_one(pair, random, kind):
    rows = Rows.of(random, SIZE)
    bits = BitString.pack(rows.sent), BitString.pack(noisy(rows.sent, random))
    held, options = {
        "sampled": (bits, {"sample_bits": 5000}),
        "winnow": (bits, {"method": "winnow"}),
        "detections": (rows.detections(), {}),
        "samples": ([*map(Samples, arrays(SIZE, 0.7, 5))], {"snr_hint": 0.7}),
        "inverted": (bits, {}),
    }[kind]
    _, bobs = await reconcile_at(pair, new_id(), *held, **options)
    key = BitString.pack(bobs.bits() ^ (kind == "inverted"))
    await restart(pair, ALICE, BOB)
    endings = await submit_both(pair, new_id(), (key, key), entropy_bits=0.9 * key.size)
    assert [*map(reason_of, endings)] == ["id_reused"] * 2


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("kept", ["both bases", "key basis", "test basis", "signal"])
async def test_detections_and_the_bits_that_a_node_sifted_from_them_give_one_key(pair, random, kept, order):
    record = Exchange(DECOY, 0.005, 0.4).record(5 * SIZE, random)
    matched, in_key = record.alices_bases == record.bobs_bases, record.alices_bases == 0
    masks = {"key basis": in_key, "test basis": ~in_key, "signal": in_key & (record.intensities == 0)}
    bits = [BitString.pack(each[matched & masks.get(kept, True)]) for each in (record.sent, record.seen)]
    forms = [(bits, {"entropy_bits": 0.8 * bits[0].size}), (record.detections(), {"protocol": DECOY})]
    for (held, terms), reason in zip(forms[::order], ["reconciled", "id_reused"], strict=True):
        endings = await submit_both(pair, new_id(), held, **terms, method="polar")
        assert [*map(reason_of, endings)] == [reason] * 2
        await restart(pair, ALICE) if reason == "reconciled" else None


async def test_of_two_overlapping_blocks_at_once_one_gets_the_key(pair, random):
    record = Record("bits", random)
    endings = await asyncio.gather(*(record.distil(pair, np.r_[at : at + SIZE]) for at in (0, 5, 20_000)))
    assert sorted(sum(map(bool, map(key_of, both))) for both in endings) == [0, 0, 2]


async def test_a_repeated_call_is_marked(pair, random):
    record, block_id = Record("bits", random), new_id()
    first, again = [await record.distil(pair, np.r_[0:SIZE], block_id) for _ in range(2)]
    assert [each.report.repeated for each in (*first, *again)] == [False, False, True, True]
    assert again[0].key == first[0].key


async def test_the_next_days_id_gives_no_second_key(random):
    record = Record("bits", random)
    async with LocalPair(result_seconds=0.2, ledger_seconds=0.5) as pair:
        assert all(map(key_of, await record.distil(pair, np.r_[0:SIZE], "monday")))

        async def the_id_is_free():
            return all(map(key_of, await record.distil(pair, np.r_[SIZE : 2 * SIZE], "monday")))

        await asyncio.sleep(2)
        await restart(pair, ALICE, BOB)
        await until(the_id_is_free)
        for cut in np.r_[0:SIZE], np.r_[9:SIZE]:
            assert [*map(reason_of, await record.distil(pair, cut, new_id()))] == ["id_reused"] * 2
