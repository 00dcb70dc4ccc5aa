"""`reconcile_many` and the RPC under it, through real daemons."""

import asyncio
import itertools
import queue

import grpc
import pytest
import pytest_asyncio

from keymend import Client, KeymendError
from keymend.common.block.methods import METHODS
from keymend.common.daemon.block_stream import MAX_STREAMS
from keymend.lab.local_pair import LocalPair
from keymend.v1 import node_pb2 as api
from keymend.v1.node_pb2_grpc import NodeServiceStub
from tests.processes.daemons import ALICE, BOB, kill, new_id, new_keys, submit, until, until_open
from tests.processes.wiretap import channel_to, credentials

pytestmark = [pytest.mark.processes, pytest.mark.asyncio(loop_scope="module")]


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def pair():
    async with LocalPair(max_open_blocks=16, wegman_carter=True) as running:
        yield running


def blocks_of(count, bits=3001):
    """Each site's (id, bits) pairs."""
    made = [(new_id(), new_keys(bits + number)) for number in range(count)]
    return [[(block_id, pair[site].unpack()) for block_id, pair in made] for site in (0, 1)]


async def gathered(results):
    async with asyncio.timeout(60):
        return [result async for result in results]


async def both(pair, alices, bobs, **options):
    streams = (pair.clients[r].reconcile_many(each, **options) for r, each in ((ALICE, alices), (BOB, bobs)))
    return await asyncio.gather(*map(gathered, streams))


def assert_alices_keys(results, alices):
    assert [(each.block_id, each.bits().tolist()) for each in results] == [(i, b.tolist()) for i, b in alices]


def stream_channel(pair):
    return channel_to(pair.ports.bob_node, BOB, credentials(pair.directory / "bob" / "node", "node"))


async def test_far_more_blocks_than_a_daemon_holds_come_back_in_order(pair):
    alices, bobs = blocks_of(150)
    for results in await both(pair, alices, bobs, method="ldpc-fast", in_flight=1000):
        assert_alices_keys(results, alices)


async def test_a_stream_of_secret_keys_from_either_client(pair):
    blocks = [(new_id(), new_keys(3000 if number == 0 else 30_000, 0.04)) for number in range(20)]
    alices, bobs = ([(name, both[site].data) for name, both in blocks] for site in (0, 1))
    with Client(pair.config(ALICE)) as client:
        with pytest.raises(ValueError, match="entropy_bits"):
            client.distil_many(alices)
        first, second = await asyncio.gather(
            asyncio.to_thread(list, client.distil_many(alices[1:], 25_000, refill=False)),
            gathered(pair.clients[BOB].distil_many(bobs[1:], 24_000, leak_budget=12_000)),
        )
        with pytest.raises(ValueError, match=f"{alices[0][0]}.*3000 bits"):
            next(client.distil_many(iter(alices), 25_000))
    assert [each.report.block_id for each in first] == [name for name, _ in blocks[1:]]
    assert [each.key for each in first] == [each.key for each in second]
    assert {(each.secret_bits, each.report.refill_bits) for each in first} == {(24_000 - 12_000 - 65, 0)}


@pytest.mark.parametrize("sample_bits", [0, 50])
@pytest.mark.parametrize("method", METHODS)
async def test_a_stream_gives_what_single_calls_give(pair, method, sample_bits):
    sites = blocks_of(2)
    options = {"method": method, "sample_bits": sample_bits, "qber_hint": 0.02}
    streamed = await both(pair, *sites, **options)
    assert [each.key for each in streamed[0]] == [each.key for each in streamed[1]] != [None, None]
    for client, blocks, results in zip(pair.clients.values(), sites, streamed, strict=True):
        assert results == [await client.reconcile(*block, **options) for block in blocks]


async def test_one_thread_can_follow_both_sites_with_packed_keys_and_one_in_flight(pair):
    made = [(new_id(), *new_keys(999)) for _ in range(5)]

    def run():
        with Client(pair.config(ALICE)) as alice, Client(pair.config(BOB)) as bob:
            alices = alice.reconcile_many(((i, a.data, 999) for i, a, _ in made), in_flight=1)
            bobs = bob.reconcile_many([(i, b.data, 999) for i, _, b in made], in_flight=1)
            assert list(alice.reconcile_many([])) == []
            return [(first.key, second.key) for first, second in zip(alices, bobs, strict=True)]

    assert await asyncio.to_thread(run) == [(a.data, a.data) for _, a, _ in made]


async def test_a_source_that_waits_holds_back_no_result(pair):
    alices, bobs = blocks_of(3)
    blocking, waiting = queue.Queue(), asyncio.Queue()

    async def source():
        while block := await waiting.get():
            yield block

    with Client(pair.config(ALICE)) as client:
        first, second = (
            client.reconcile_many(iter(blocking.get, None)),
            pair.clients[BOB].reconcile_many(source()),
        )
        for ours, theirs in zip(alices, bobs, strict=True):
            blocking.put(ours)
            waiting.put_nowait(theirs)
            assert (await anext(second)).key == (await asyncio.to_thread(next, first)).key is not None
        blocking.put(None)
        waiting.put_nowait(None)
        assert await gathered(second) == await asyncio.to_thread(list, first) == []


@pytest.mark.parametrize("blocking", [False, True])
async def test_an_endless_source_is_read_only_so_far_ahead_and_closing_cancels(pair, blocking):
    taken = itertools.count()
    endless = ((f"endless-{blocking}-{next(taken)}", [0, 1]) for _ in itertools.count())
    with Client(pair.config(ALICE)) as client:
        results = (client if blocking else pair.clients[ALICE]).reconcile_many(
            endless, in_flight=5, qber_hint=0
        )
        await until_open(pair, ALICE, 5)
        assert [block_id for block_id, _ in results.close()] == [f"endless-{blocking}-{n}" for n in range(5)]
        await until_open(pair, ALICE, 0)
    assert next(taken) == 5


async def test_a_failed_block_is_a_result_and_the_stream_goes_on(pair):
    alices, bobs = blocks_of(3)
    bobs[1] = bobs[1][0], bobs[1][1][:-1]
    for results in await both(pair, alices, bobs):
        assert [each.reconciled for each in results] == [True, False, True]
        assert results[1].key is None and results[1].reason.startswith("length_mismatch")


@pytest.mark.parametrize("blocking", [False, True])
@pytest.mark.parametrize(
    ("bad", "text"), [(("x", [0, 2]), "block 'x'"), ([0, 1], "a block is"), (None, "a block is")]
)
async def test_bad_input_is_raised_after_the_results_before_it(pair, blocking, bad, text):
    alices, bobs = blocks_of(2)
    partner = pair.clients[BOB].reconcile_many(bobs)
    with Client(pair.config(ALICE)) as client:
        results = (client if blocking else pair.clients[ALICE]).reconcile_many([*alices, bad])

        def following():
            return asyncio.to_thread(next, results) if blocking else anext(results)

        assert_alices_keys([await following(), await following()], alices)
        with pytest.raises(ValueError, match=text):
            await following()
    assert_alices_keys(await gathered(partner), alices)


async def test_an_error_names_the_blocks_that_got_no_result(pair):
    alices, bobs = blocks_of(3)
    await both(pair, alices, bobs)
    alices[1] = alices[1][0], 1 - alices[1][1]
    results = pair.clients[ALICE].reconcile_many(alices)
    assert (await anext(results)).reconciled
    with pytest.raises(KeymendError, match="id_reused") as raised:
        await anext(results)
    assert [block_id for block_id, _ in raised.value.unanswered] == [block_id for block_id, _ in alices[1:]]


async def test_a_plain_grpc_node_gets_whole_keys_and_an_error_for_each_bad_block(pair):
    block_id, (alices, bobs) = new_id(), new_keys(4000)
    blocks = [api.ReconcileRequest(block_id="empty"), api.ReconcileRequest(block_id=block_id, key=bobs.data)]
    partner = submit(pair, ALICE, block_id, alices)
    async with stream_channel(pair) as channel:
        call = NodeServiceStub(channel).ReconcileMany([api.ReconcileManyRequest(blocks=blocks)])
        refused, answered = [result async for response in call for result in response.results]
    assert (
        refused.error.reason == "invalid_request"
        and answered.response.key == (await partner).key == alices.data
    )


@pytest.mark.parametrize(
    "junk", [b"\xff" * 9, b"\x0a\x00" * 1_000_000], ids=["no protobuf", "a million blocks"]
)
async def test_a_malformed_request_ends_the_stream_with_its_reason(pair, junk):
    async with stream_channel(pair) as channel:
        with pytest.raises(grpc.RpcError) as raised:
            await gathered(channel.stream_stream("/keymend.v1.NodeService/ReconcileMany")([junk]))
    assert raised.value.code() is grpc.StatusCode.INVALID_ARGUMENT


async def test_streams_past_the_cap_are_refused(pair):
    client = pair.clients[ALICE]
    held = [client.reconcile_many([(new_id(), [0, 1])]) for _ in range(MAX_STREAMS)]
    await until_open(pair, ALICE, MAX_STREAMS)
    for _ in range(200):  # a write that races with the refusal must not hide its reason
        with pytest.raises(KeymendError, match="busy"):
            await anext(client.reconcile_many((new_id(), bytes(1 << 20)) for _ in range(2)))
    del held
    await until_open(pair, ALICE, 0)


@pytest.mark.parametrize("victim", [ALICE, BOB])
async def test_after_a_kill_in_mid_stream_both_nodes_carry_on_to_the_same_keys(victim):
    sites = blocks_of(300)
    found = {ALICE: [], BOB: []}

    async def node(role, blocks):
        source = iter(blocks)
        while True:
            try:
                async for result in pair.clients[role].reconcile_many(source, method="polar"):
                    found[role].append(result)
                return
            except KeymendError as error:
                source = itertools.chain(error.unanswered, source)
                await asyncio.sleep(0.2)

    async def under_way():
        return len(found[victim]) > 20

    async with LocalPair() as pair, asyncio.timeout(90), asyncio.TaskGroup() as nodes:
        for role, blocks in zip(found, sites, strict=True):
            nodes.create_task(node(role, blocks))
        await until(under_way)
        kill(pair, victim)
        assert len(found[victim]) < 300
        pair.start(victim)
    for results in found.values():
        assert_alices_keys(results, sites[0])
    assert [each.leaked_bits for each in found[ALICE]] == [each.leaked_bits for each in found[BOB]]
