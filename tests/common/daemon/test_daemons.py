"""Blocks through two real daemons, as nodes see them."""

import asyncio
import base64
import json
import sys
import time

import numpy as np
import pytest
import pytest_asyncio

from benchmarks.doubles.nodes import reconcile_at
from keymend import Client, Result
from keymend.common.block.methods import METHODS
from keymend.common.ldpc.decoder import usable_kernels
from keymend.lab.local_pair import LocalPair
from keymend.v1 import peer_pb2
from tests.conversation import keys
from tests.processes.daemons import (
    ALICE,
    BOB,
    key_of,
    metrics,
    new_id,
    new_keys,
    on_disk,
    reason_of,
    submit,
    submit_both,
    until_open,
)
from tests.processes.wiretap import TappedPair, disclosed_in
from tests.recount import recount

pytestmark = [pytest.mark.processes, pytest.mark.asyncio(loop_scope="module")]


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def pair():
    async with TappedPair(wegman_carter=True) as running:
        yield running


@pytest.mark.parametrize("method", METHODS)
async def test_reports_match_a_recount_of_the_wire(pair, method):
    block_id = new_id()
    first, second = await reconcile_at(pair, block_id, *keys(30_001, 0.03), method=method, sample_bits=300)
    assert first.key == second.key and first.reconciled and first.epsilon_correct <= 1e-12
    assert {**first.to_dict(), "seconds": 0} == {**second.to_dict(), "seconds": 0}
    (transcript,) = pair.transcripts(block_id)
    counted = recount([(sender, envelope.message) for sender, envelope in transcript])
    counted["wire_bytes"] += sum(len(envelope.mac) for _, envelope in transcript)
    assert {name: getattr(first, name) for name in counted} == counted
    assert first.kernel == (usable_kernels()[0] if method.startswith(("ldpc", "polar")) else None)
    assert first.authentication_bits == 512 and 0 < first.epsilon_forgery < 1e-25


@pytest.mark.parametrize("method", ["ldpc", "cascade"])
async def test_a_block_takes_at_least_its_round_trips_times_the_delay(pair, method):
    pair.relay.rtt_ms, pair.relay.jitter_ms = 50, 5
    try:
        started = time.monotonic()
        first, second = await reconcile_at(pair, new_id(), *keys(20_000, 0.03), method=method, qber_hint=0.02)
        elapsed = time.monotonic() - started
    finally:
        pair.relay.rtt_ms = pair.relay.jitter_ms = 0
    assert first.key == second.key and second.round_trips >= 3
    assert elapsed >= second.round_trips * 0.050


@pytest.mark.parametrize("method", ["ldpc", "ldpc-classic"])
async def test_a_forced_reveal(pair, method):
    alice, bob = keys(180_000, 0.07)
    first, second = await reconcile_at(pair, new_id(), alice, bob, method=method, qber_hint=0.063)
    assert first.key == second.key == alice.data and second.round_trips > 2


async def test_blocks_in_different_orders(pair):
    blocks = {number: (new_id(), *keys(9000 + number, 0.02, number)) for number in (1, 2, 3)}
    alices = {number: submit(pair, ALICE, *blocks[number][:2]) for number in (1, 2, 3)}
    await until_open(pair, ALICE, 3)
    for number in 3, 1, 2:
        block_id, alice, bob = blocks[number]
        assert not alices[number].done()
        assert (await submit(pair, BOB, block_id, bob)).key == (await alices[number]).key == alice.data


async def test_bob_may_come_first(pair):
    block_id, (alice, bob) = new_id(), keys(5000, 0.02)
    bobs = submit(pair, BOB, block_id, bob)
    await until_open(pair, BOB, 1)
    assert (await submit(pair, ALICE, block_id, alice)).key == (await bobs).key == alice.data


async def test_identical_keys(pair):
    alice, _ = keys(10_000, 0)
    for result in await reconcile_at(pair, new_id(), alice, alice):
        assert (result.key, result.corrected_errors, result.efficiency) == (alice.data, 0, None)


async def test_unrelated_keys_fail_on_both_sides(pair):
    for result in await reconcile_at(pair, new_id(), *keys(50_000, 0.5)):
        assert (result.status, result.key, result.key_bits) == (
            "failed",
            None,
            0,
        ) and "bit order" in result.reason
        assert result.leaked_bits > 0
        with pytest.raises(ValueError, match="no key"):
            result.bits()


async def test_lengths_that_differ_leave_the_id_free(pair):
    block_id, (alice, bob) = new_id(), new_keys(5000)
    for result in await reconcile_at(pair, block_id, alice, new_keys(4992)[0]):
        assert (result.reason, result.leaked_bits) == ("length_mismatch: Alice holds 5000 bits, Bob 4992", 0)
    assert (await reconcile_at(pair, block_id, alice, bob))[1].key == alice.data


WRONG_DECODER = """
import numpy as np
from keymend.cli.main import main
from keymend.common.ldpc.decoder import BitDecoder, Run
BitDecoder.run = lambda self, *_: Run(np.zeros(64, np.uint64), 1, 0, 0)
main()
"""


async def test_a_decoder_that_converges_on_a_wrong_word_gets_no_key():
    class Misled(LocalPair):
        launcher = (sys.executable, "-P", "-c", WRONG_DECODER)

    async with Misled() as misled:
        for result in await reconcile_at(misled, "b", *keys(4096, 0.05), qber_hint=0.05):
            assert result.key is None and result.round_trips > 1


async def test_a_block_over_grpcs_default_message_size(pair):
    alice, bob = keys(40_000_001, 0.01)
    first, second = await reconcile_at(pair, new_id(), alice, bob, method="ldpc-fast", qber_hint=0.01)
    assert first.key == second.key == alice.data


async def test_the_blocking_client_takes_arrays_and_bytes(pair):
    block_id, (alice, bob) = new_id(), keys(1001, 0.02)
    with (
        Client(pair.config(ALICE)) as first,
        Client(pair.directory / "bob" / "node" / "keymend.toml") as second,
    ):
        results = await asyncio.gather(
            asyncio.to_thread(first.reconcile, block_id, alice.unpack().astype(bool)),
            asyncio.to_thread(second.reconcile, block_id, bob.data, key_bits=1001),
        )
        assert (first.status().role, second.status().linked) == ("alice", True)
        for bad in np.array([0, 2]), np.zeros((2, 2)), np.array([0.5]), b"", "01x1", [1, float("nan")]:
            with pytest.raises(ValueError):
                first.reconcile("bad", bad)
    assert all(
        isinstance(result, Result) and np.array_equal(result.bits(), alice.unpack()) for result in results
    )
    assert repr(alice.data)[2:20] not in repr(results[0])


async def test_ids_stay_text(pair):
    for block_id in "'; DROP TABLE blocks; --", "../../etc/passwd", '"} %s {0} é', "007", "7":
        first, second = await reconcile_at(pair, block_id, *keys(2000, 0.02, len(block_id)))
        assert first.block_id == second.block_id == block_id and first.reconciled
        assert block_id in [
            json.loads(line).get("block_id") for line in pair.log(BOB).read_text().splitlines()
        ]


async def test_a_retry_fetches_the_same_result_and_other_bits_are_refused(pair):
    block_id, pair_of_keys = new_id(), keys(8000, 0.03)
    results = await reconcile_at(pair, block_id, *pair_of_keys, method="winnow", sample_bits=100)
    for role, bits, result in zip((ALICE, BOB), pair_of_keys, results, strict=True):
        assert await submit(pair, role, block_id, bits) == result
        assert reason_of(await submit(pair, role, block_id, keys(8000, 0, seed=2)[0])) == "id_reused"
    assert len(pair.transcripts(block_id)) == 1


async def test_two_calls_for_one_block_share_it(pair):
    block_id, (alice, bob) = new_id(), keys(3000, 0.02)
    twins = [submit(pair, ALICE, block_id, alice) for _ in range(2)]
    await until_open(pair, ALICE, 1)
    assert reason_of(await submit(pair, ALICE, block_id, bob)) == "id_reused"
    assert {key_of(ending) for ending in await asyncio.gather(*twins, submit(pair, BOB, block_id, bob))} == {
        alice.data
    }


async def test_a_failed_attempt_counts_towards_the_next(pair):
    block_id, pair_of_keys = new_id(), new_keys(40_000, 0.04)
    failed, _ = await submit_both(
        pair, block_id, pair_of_keys, qber_hint=0.025, sample_bits=500, max_reveals=0
    )
    retried, _ = await submit_both(pair, block_id, pair_of_keys, qber_hint=0.04)
    again = recount([(sender, envelope.message) for sender, envelope in pair.transcripts(block_id)[1]])
    earlier = peer_pb2.AliceMessage.FromString(
        pair.transcripts(block_id)[1][1][1].message
    ).accept.earlier_leaked_bits
    assert reason_of(failed) == "reveal_limit" and retried.reconciled
    # Alice's choice of rate showed the sample's error count, a number of nine bits.
    assert earlier == failed.leaked_bits + failed.feedback_bits + 500 + 9
    assert retried.leaked_bits == again["leaked_bits"] > earlier + 9000


async def test_alice_learns_from_the_blocks_that_bob_gives_up():
    async with LocalPair() as pair:
        for _ in range(3):
            await submit_both(pair, new_id(), new_keys(100_000, 0.01))
        # With no reveal allowed even a trial may fail, so there are blocks enough for several.
        noisier = [new_keys(100_000, 0.06) for _ in range(18)]
        reasons = [reason_of((await submit_both(pair, new_id(), both, max_reveals=0))[1]) for both in noisier]
    assert reasons[:2] == ["reveal_limit"] * 2 and "reconciled" in reasons


async def test_the_cap_applies_to_the_sum_of_attempts(pair):
    block_id, pair_of_keys = new_id(), keys(40_000, 0.12)
    endings = [
        (await submit_both(pair, block_id, pair_of_keys, qber_hint=0.05, max_reveals=0))[0] for _ in range(5)
    ]
    told = sum(map(disclosed_in, pair.transcripts(block_id)))
    assert reason_of(endings[-1]) == "leak_cap" and told <= min(endings[-1].leaked_bits, 0.8 * 40_000 + 512)


async def test_counters_start_at_zero_and_rise(pair):
    await reconcile_at(pair, new_id(), *new_keys(20_000, 0.03))
    found = metrics(pair.ports.bob_metrics)
    assert found["keymend_decoder_cpu_seconds_total"] > 0
    assert found['keymend_blocks_total{outcome="code_mismatch"}'] == 0


async def test_metrics_count_and_no_key_bit_is_logged_or_stored(pair):
    alice, bob = keys(16_000, 0.001, seed=99)
    before = metrics(pair.ports.bob_metrics)
    _, result = await reconcile_at(pair, new_id(), alice, bob)
    after = metrics(pair.ports.bob_metrics)
    assert (
        after["keymend_leaked_bits_total"] - before.get("keymend_leaked_bits_total", 0) == result.leaked_bits
    )
    assert after["keymend_block_qber_sum"] - before["keymend_block_qber_sum"] == pytest.approx(result.qber)
    assert before["keymend_authentication_bits_left"] - after["keymend_authentication_bits_left"] == 512
    assert (after["keymend_linked"], after["keymend_open_blocks"]) == (1, 0)
    written = on_disk(pair.directory)
    for piece in alice.data[:9], bob.data[999:1008]:
        assert not any(form in written for form in (piece, piece.hex().encode(), base64.b64encode(piece)))
