"""Data that show a key not to be secret, through daemons with the settings of `init`."""

import asyncio
import json

import numpy as np
import pytest
import pytest_asyncio

from benchmarks.doubles.nodes import distil_at, reconcile_at
from keymend import Samples
from keymend.common.amplify.protocols import BB84
from keymend.common.bits import BitString
from keymend.common.wire.transcript import Role
from tests.common.checks.links import Rows, coins, decoy_link, looped, noisy, stating
from tests.processes.daemons import ALICE, BOB, key_of, keymend, new_id, reason_of, submit_both
from tests.processes.delivering import refused, served, stored_bytes
from tests.processes.wiretap import TappedPair, disclosed_in
from tests.samples import arrays

pytestmark = [
    pytest.mark.processes,
    pytest.mark.asyncio(loop_scope="module"),
    pytest.mark.filterwarnings("ignore:the key's bits"),
]

SIZE = 200_000
ROWS = np.arange(SIZE)


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def link():
    async with served(TappedPair()) as running:
        yield running


@pytest.fixture
def random(request):
    return np.random.default_rng([*request.node.name.encode()])


def sifted(random, bits):
    return BitString.pack(bits), BitString.pack(noisy(bits, random))


def own_bases(random):
    bases = coins(random, SIZE, 0.3)
    return Rows.of(random, SIZE, sent=bases, hers=bases)


def like_detectors_only(random):
    rows = Rows.of(random, 20_000)
    return rows[(rows.hers == rows.his) | (random.random(20_000) < 0.02)]


FAULTY_ROWS = {
    "Alice's detector is dead": (
        lambda random: Rows.of(random, SIZE).with_weak_detector(random, 0, "alice"),
        "detector for bit 1 in the key basis is weak or dead, most likely at Alice's",
    ),
    "Bob's is": (lambda random: Rows.of(random, SIZE).with_weak_detector(random, 0), "most likely at Bob's"),
    "or at a tenth": (lambda random: Rows.of(random, SIZE).with_weak_detector(random, 0.1, bit=0), "bit 0"),
    "a loop": (lambda random: Rows.of(random, SIZE, sent=looped(random, SIZE, 32_767)), "repeat themselves"),
    "bits that equal their basis": (own_bases, "too few"),
    "wave plates set by hand": (
        lambda random: Rows.of(random, SIZE, hers=ROWS > 140_000, his=ROWS > 140_000),
        "bases are not random",
    ),
    "alternating bases": (lambda random: Rows.of(random, SIZE, hers=ROWS % 2), "bases are not random"),
    "uncalibrated delays": (like_detectors_only, "delays are not calibrated"),
}


async def assert_fails_unheard(pair, held, cause, reason="check_failed", **terms):
    before = await stored_bytes(pair)
    for ending in await submit_both(pair, block_id := new_id(), held, **terms, deliver=True):
        assert reason_of(ending) == reason and cause in ending.report.reason and not ending.report.delivered
    assert sum(map(disclosed_in, pair.transcripts(block_id))) == 0 and await stored_bytes(pair) == before


@pytest.mark.parametrize("fault", FAULTY_ROWS)
async def test_faulty_detections_give_applications_nothing(link, random, fault):
    (pair, alice, bob), (make, cause) = link, FAULTY_ROWS[fault]
    await assert_fails_unheard(pair, make(random).detections(), cause, protocol=BB84())
    await refused(alice.ask(bob), "503")


async def test_wrong_decoy_probabilities(link, random):
    held = decoy_link(random, 2_000_000)
    await assert_fails_unheard(link[0], held, "probabilities", protocol=stating(0.65, 0.25, 0.1))


async def test_a_dataset_that_was_written_only_in_part(link, random):
    bits = np.append(coins(random, 1 << 18), np.zeros(3 << 18, np.uint8))
    await assert_fails_unheard(
        link[0], sifted(random, bits), "too few of the bits are 1", entropy_bits=900_000
    )


async def test_samples_that_loop_at_the_sender_or_come_twice_at_the_receiver(link, random):
    terms = {"entropy_bits": 120_000, "snr_hint": 0.5}
    sent = np.tile(random.normal(size=1 << 16), 2)
    held = Samples(0.7 * sent + random.normal(size=sent.size)), Samples(sent)
    await assert_fails_unheard(link[0], held, "Bob's samples repeat", **terms)
    measured, sent = arrays(1 << 17, 0.5, 77)
    measured = np.concatenate((measured[:70_001], measured[3001:7001], measured[74_001:]))
    await assert_fails_unheard(
        link[0], (Samples(measured), Samples(sent)), "repeat", "mapping_failed", **terms
    )


async def test_bases_that_an_earlier_block_announced(link, random):
    pair, bases = link[0], coins(random, SIZE, 0.3)
    first, again = (Rows.of(random, SIZE, his=bases).detections() for _ in range(2))
    assert all(map(key_of, await submit_both(pair, new_id(), first, protocol=BB84())))
    await assert_fails_unheard(pair, again, "Bob's bases are not random", protocol=BB84())


async def test_a_weak_detector_is_charged_alike_at_both_sites_and_logged(link, random):
    pair, rows = link[0], Rows.of(random, SIZE).with_weak_detector(random, 0.85)
    alices, bobs = await distil_at(pair, block_id := new_id(), *rows.detections(), protocol=BB84())
    assert alices.key == bobs.key and alices.report.defect_bits == bobs.report.defect_bits > 5000
    assert bobs.report.entropy_bits == bobs.report.estimate.entropy_bits - bobs.report.defect_bits
    for role in Role:
        lines = map(json.loads, pair.log(role).read_text().splitlines())
        (line,) = (each for each in lines if each["event"] == "defect" and each["block_id"] == block_id)
        assert "detector for bit 1" in line["defect"]


async def test_reconcile_still_takes_any_bits(link):
    zeros = BitString(bytes(5000), 40_000)
    with pytest.warns(UserWarning, match="not random"):
        _, bobs = await reconcile_at(link[0], new_id(), zeros, zeros)
    assert (bobs.key, bobs.defect) == (zeros.data, None)


async def test_the_command_names_the_detector_and_writes_nothing(tmp_path, random):
    rows = Rows.of(random, 50_000).with_weak_detector(random, 0)
    for name, columns in ("a", (rows.sent, rows.hers)), ("b", (rows.seen, rows.his)):
        np.savetxt(
            tmp_path / f"{name}.csv", np.transpose(columns), "%d", ",", header="bit,basis", comments=""
        )
    (tmp_path / "link.toml").write_text('name = "bb84"')
    arguments = "pair", "a.csv", "b.csv", "--protocol", "link.toml", "--out", "out"
    run = await asyncio.to_thread(keymend, *arguments, cwd=tmp_path)
    assert run.returncode == 1 and "detector for bit 1" in run.stderr and not [*tmp_path.glob("out/*")]


async def test_a_source_that_sticks_for_one_block_of_a_stream(link, random):
    pair, alice, bob = link
    bits = [coins(random, 60_000) * (number != 2) for number in range(5)]
    blocks = [(new_id(), each, noisy(each, random)) for each in bits]

    async def stream(role):
        items = [(name, held[role is BOB]) for name, *held in blocks]
        return [each async for each in pair.clients[role].distil_many(items, 50_000, deliver=True)]

    for secrets in await asyncio.gather(stream(ALICE), stream(BOB)):
        assert [*map(reason_of, secrets)] == ["reconciled"] * 2 + ["check_failed"] + ["reconciled"] * 2
    keys = await alice.ask(bob, await alice.stored_keys(bob))
    assert len({*keys.values()}) == len(keys) > 500
