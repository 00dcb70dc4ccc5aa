"""Link cuts, stalls and kill -9 at every protocol step, on a low pool that distilled blocks refill.

The blocks are of bits, detections and samples, and applications take the keys of some.
`--fault-blocks 2700` is the long run.
"""

import asyncio
import random
from collections import Counter
from contextlib import suppress
from itertools import count, product

import aiohttp
import pytest

from benchmarks.doubles.applications import Refused
from keymend import Secret
from keymend.common.amplify.protocols import BB84
from keymend.common.bits import BitString
from keymend.common.wire.transcript import Role
from tests.conversation import keys
from tests.processes.daemons import (
    ALICE,
    BOB,
    final_pools,
    keep_pads,
    key_of,
    kill,
    pool_now,
    reason_of,
    report_of,
    submit,
    submit_both,
)
from tests.processes.delivering import served
from tests.processes.pad_audit import audit
from tests.processes.wiretap import TappedPair, disclosed_in, kind_of, parse
from tests.samples import samples
from tests.sifting import record_of

pytestmark = pytest.mark.processes

STEPS = ["open", "accept", "sample", "answer", "ask", "done", "close"]
SIFTING_STEPS = ["bases", "sifted", "test"]
TRANSIENT = {"daemon_unreachable", "peer_unreachable", "peer_timeout", "partner_timeout", "cancelled"}
FIRST_PADS = 40
METHODS = ["ldpc"] * 6 + ["ldpc-fast", "ldpc-classic", "cascade", "winnow"]


class Saboteur:
    """Strikes, evenly through the run, when the message that its next fault waits for passes."""

    def __init__(self, pair, blocks, chance):
        self.plan = [*product(STEPS, [ALICE, BOB, "cut"]), ("answer", "stall"), ("close", "stall")] * (
            1 + blocks // 400
        )
        self.plan += [*product(SIFTING_STEPS, ["cut", *[ALICE, BOB, "cut"] * (blocks // 400)])]
        chance.shuffle(self.plan)
        self.finished = 0
        self._pair, self._chance = pair, chance
        self._spacing, self._due = blocks / len(self.plan), 0

    def __call__(self, sender, envelope):
        due = envelope.session and self.plan and self.finished >= self._due
        if not due or kind_of(sender, envelope) != self.plan[-1][0]:
            return [envelope]
        _, fault = self.plan.pop()
        self._due = max(self._due + self._spacing, self.finished + 1)
        loop, relay = asyncio.get_running_loop(), self._pair.relay
        if fault == "cut":
            relay.cut()
        elif fault == "stall":
            relay.flowing.clear()
            loop.call_later(2.5, relay.flowing.set)
        elif self._chance.random() < 0.5:
            self._restart(fault)
        else:
            # Lets the message land, and catches the daemon at work on it.
            loop.call_later(self._chance.uniform(0, 0.004), self._restart, fault)
        return [envelope]

    def _restart(self, role):
        kill(self._pair, role)
        self._pair.start(role)


async def as_two_nodes(pair, block_id, pair_of_keys, options):
    """Each node retries by itself, and stops only on a report, or when the other has given the block up."""
    endings = {}

    async def node(role, bits):
        for _ in range(400):
            ending = await submit(pair, role, block_id, bits, **options)
            abandoned = role.peer in endings and reason_of(endings[role.peer]) != "reconciled"
            if reason_of(ending) not in TRANSIENT or abandoned:
                endings[role] = ending
                return
            assert reason_of(ending) != "partner_timeout" or role.peer not in endings, (
                "one side has a key for good"
            )
            await asyncio.sleep(0.1)
        raise AssertionError(f"{block_id} never ended at {role}: {ending}")

    await asyncio.gather(*map(node, Role, pair_of_keys))
    return endings[ALICE], endings[BOB]


def block_for(number):
    """What each site holds, Alice's bits unless her daemon draws them, and the options."""
    own, secret = random.Random(number), number % 4
    options = {"method": own.choice(METHODS), "qber_hint": 0.01}
    if number % 7 == 1:
        record = record_of.__wrapped__(BB84(), 60_000, 0.005, number)
        held, bits, entropy = record.detections(), BitString.pack(record.sent), 12_000
        options |= {"protocol": BB84()} if secret else {}
    elif number % 7 == 2:
        held, bits, entropy, options = samples(20_000, 0.7, number), None, 19_000, {"snr_hint": 0.7}
    else:
        long = number % 40 == 3  # its seed goes to a file
        held = keys(600_000 if long else own.randrange(8000, 20_000), 0.015, number)
        bits, entropy = held[0], 0.9 * held[0].size
        options |= {"method": "polar"} if long else {"sample_bits": own.choice([0, 50])}
        options |= {"leak_budget": own.choice([None, None, None, bits.size // 2])} if secret else {}
    return held, bits, options | ({"entropy_bits": entropy, "deliver": own.random() < 0.25} if secret else {})


async def take_keys(master, slave):
    with suppress(Refused, aiohttp.ClientError):
        given = await master.ask(slave, 4)
        with suppress(Refused, aiohttp.ClientError):
            assert await slave.fetch(master, *given) == given
        return given.values()
    return []


async def test_blocks_through_faults(request):
    blocks, chance = request.config.getoption("--fault-blocks"), random.Random(1)
    numbers, endings, alices_bits, taken = count(), {}, {}, []
    settings = {"link_seconds": 2, "partner_seconds": 6, "pool_level_bits": 512 * 2 * FIRST_PADS}
    async with served(TappedPair(wegman_carter=True, **settings)) as (pair, alice, bob):
        seen_pads = await keep_pads(pair, FIRST_PADS)
        saboteur = pair.meddle = Saboteur(pair, blocks, chance)

        async def keep_one_in_flight():
            while (number := next(numbers)) < blocks or saboteur.plan:
                held, alices_bits[f"b{number}"], options = block_for(number)
                endings[f"b{number}"] = await as_two_nodes(pair, f"b{number}", held, options)
                saboteur.finished += 1
                if alices_bits[f"b{number}"] is None or options["method"] == "winnow":
                    seen_pads.update(pool_now(pair, ALICE))  # The audit cannot follow such a block's refill.
                if options.get("deliver"):
                    taken.extend(await take_keys(*chance.sample([alice, bob], 2)))

        await asyncio.gather(*(keep_one_in_flight() for _ in range(4)))
        # A block in peace lets Bob report the last unacknowledged pads.
        await pair.linked()
        assert all(map(key_of, await submit_both(pair, "last", keys(8000, 0.015))))
        alices_pool, bobs_pool = final_pools(pair)
        logs = "".join(pair.log(role).read_text() for role in Role)

    attempts = {}
    sessions = [transcript for (_, number), transcript in pair.sessions.items() if number]
    for transcript in sessions:
        attempts.setdefault(parse(BOB, transcript[0][1].message).open.block_id, []).append(transcript)
    for block_id, (alices, bobs) in endings.items():
        assert key_of(alices) == key_of(bobs), block_id
        assert (reason_of(alices) == "reconciled") == (reason_of(bobs) == "reconciled"), block_id
        if reason_of(alices) == "reconciled":
            report = report_of(alices)
            assert report.leaked_bits == report_of(bobs).leaked_bits
            counted = report.leaked_bits + report.sampled_bits + report.discarded_bits
            assert counted >= sum(map(disclosed_in, attempts[block_id])), block_id
    secrets = {
        name: alices
        for name, (alices, _) in endings.items()
        if isinstance(alices, Secret) and alices.report.reconciled
    }
    pads = audit(attempts, alices_bits, secrets, taken, seen_pads, bobs_pool)
    assert alices_pool == bobs_pool and len(pads) > 2 * FIRST_PADS
    assert all(sum(sender is ALICE and bool(e.mac) for sender, e in each) <= 1 for each in sessions)
    assert '"level": "error"' not in logs and "Traceback" not in logs

    outcomes = Counter(reason_of(alices) for alices, _ in endings.values())
    retried = sum(len(each) > 1 for each in attempts.values())
    reports = [each.report for each in secrets.values()]
    kinds = {
        name: sum(bool(getattr(each, name)) for each in reports) for name in ("sifting", "snr", "delivered")
    }
    print(f"{len(endings)} blocks, {retried} retried, {len(pads)} pads: {dict(outcomes)}")
    print(f"{len(secrets)} secret: {kinds}; applications took {len(taken)} keys")
    assert all(kinds.values())
    assert outcomes["reconciled"] > 0.75 * len(endings) and retried >= 10
