"""Today's daemons and clients with those of 86adbd6 and e8dd1b8, and their state. .ci/run installs both."""

import asyncio
import shutil
import subprocess
from contextlib import asynccontextmanager

import pytest

from benchmarks.applications import Application, serving
from keymend import KeymendError
from keymend.common.protocol.methods import METHODS
from keymend.protocols import BB84
from tests.conversation import keys
from tests.processes.daemons import (
    ALICE,
    BOB,
    final_pools,
    key_of,
    new_id,
    new_keys,
    pool_bits,
    reason_of,
    report_of,
    restart,
    submit,
    submit_both,
    until,
)
from tests.processes.delivering import DELIVER, refused
from tests.processes.wiretap import TappedPair, disclosed_in, lose_first
from tests.samples import samples
from tests.sifting import record_of

KEYS = keys(30_001, 0.02)
EITHER_SITE = pytest.mark.parametrize("old", [ALICE, BOB], ids=["old Alice", "old Bob"])
FIRST_ONLY, SECOND_ONLY = (pytest.mark.parametrize("release", [name]) for name in ("first", "second"))
ENTROPY = {"entropy_bits": 27_000}
# A released daemon leaves these at their defaults.
NEW_FIELDS = dict.fromkeys(("disclosed_elsewhere_bits", "sample_errors", "sample_error_bits", "seconds"))


class MixedPair(TappedPair):
    """Both folders come from the release's `init`. The sites in `old` run that release."""

    def __init__(self, python, old, **settings):
        super().__init__(**settings)
        self.old, self._old_launcher = old, (python, "-P", "-m", "keymend")

    def start(self, role):
        if not self.processes:
            subprocess.run(
                [*self._old_launcher, "init", self.directory / "old"], check=True, capture_output=True
            )
            settings = shutil.ignore_patterns("keymend.toml")
            shutil.copytree(self.directory / "old", self.directory, ignore=settings, dirs_exist_ok=True)
        self.launcher = self._old_launcher if role in self.old else TappedPair.launcher
        super().start(role)

    async def upgrade(self):
        roles, self.old = self.old, []
        await restart(self, *roles)


@pytest.fixture(params=["first", "second"])
def release(request):
    return request.param


@pytest.fixture
def python(request, release):
    return request.config.getoption(f"--{release}-release") or pytest.skip(
        f"needs --{release}-release, which .ci/run gives"
    )


@pytest.fixture
def mixed(python):
    @asynccontextmanager
    async def running(*old, **settings):
        async with MixedPair(python, old, **settings) as pair:
            yield pair
            assert all('"level": "error"' not in pair.log(role).read_text() for role in (ALICE, BOB))

    return running


async def cut_short(pair, kind, **options):
    block_id = new_id()
    lose_first(pair, kind)
    endings = await submit_both(pair, block_id, KEYS, **options)
    await pair.linked()
    return block_id, endings


async def assert_retry_counts_all(pair, block_id):
    alices, bobs = await submit_both(pair, block_id, KEYS)
    assert alices.key == bobs.key is not None and alices.leaked_bits == bobs.leaked_bits
    assert bobs.leaked_bits + bobs.sampled_bits >= sum(map(disclosed_in, pair.transcripts(block_id)))


@EITHER_SITE
@pytest.mark.parametrize("wegman_carter", [False, True])
async def test_every_method_and_retries(mixed, release, old, wegman_carter):
    async with mixed(old, wegman_carter=wegman_carter) as pair:
        for method in (
            name for name, method in METHODS.items() if method.revision <= (4 if release == "second" else 0)
        ):
            for sample_bits in 0, 300:
                alices, bobs = await pair.reconcile(new_id(), *KEYS, method=method, sample_bits=sample_bits)
                assert alices.key == bobs.key is not None
                assert alices.to_dict() | NEW_FIELDS == bobs.to_dict() | NEW_FIELDS

        # It is Alice who doubts a hint. The old one believes 0, and then may fail with either Bob.
        for both, hint in (keys(100, 0.02), None), (KEYS, 0 if old is BOB else 0.01):
            alices, bobs = await pair.reconcile(new_id(), *both, qber_hint=hint)
            assert alices.key == bobs.key is not None and alices.feedback_bits == bobs.feedback_bits

        block_id, (alices, _) = await cut_short(pair, "close")
        assert (await submit(pair, BOB, block_id, KEYS[1])).key == alices.key is not None
        for kind in "sample", "answer":
            block_id, _ = await cut_short(pair, kind, sample_bits=300)
            await assert_retry_counts_all(pair, block_id)

        block_id, _ = await cut_short(pair, "done")
        if old is ALICE and wegman_carter and release == "first":
            # She cannot vouch that her key is not out, so Bob says no more until she can.
            alices, bobs = await submit_both(pair, block_id, KEYS)
            assert key_of(alices) is None and reason_of(bobs) == "peer_outdated"
            assert "upgrade Alice's site" in bobs.reason and "upgrade Alice's site" in alices.reason
            await pair.upgrade()
        await assert_retry_counts_all(pair, block_id)


@EITHER_SITE
@FIRST_ONLY
async def test_a_method_that_the_old_site_lacks(mixed, old):
    async with mixed(old) as pair:
        result = await submit(pair, old.peer, new_id(), KEYS[0], method="polar")
        assert reason_of(result) == "peer_outdated" and f"upgrade {old.title()}'s site" in result.reason
        assert result.leaked_bits == 0
        secret = await submit(pair, old.peer, new_id(), KEYS[0], entropy_bits=30_000)
        assert f"lacks distil; upgrade {old.title()}'s site" in secret.report.reason and secret.key is None
        assert reason_of(await submit(pair, old, new_id(), KEYS[0], entropy_bits=30_000)) == "daemon_outdated"
        alices, bobs = await asyncio.gather(
            submit(pair, ALICE, "labelled", KEYS[0]),
            submit(pair, BOB, "labelled", KEYS[1], classes=KEYS[1].unpack()),
        )
        assert reason_of(bobs) == "daemon_outdated" if old is BOB else bobs.key == alices.key is not None
        with pytest.raises(KeymendError, match=r"daemon_outdated.*upgrade this site"):
            await anext(pair.clients[old].reconcile_many([(new_id(), [0, 1])]))


@EITHER_SITE
async def test_delivery_names_the_old_site(python, old):
    del (pair := serving(MixedPair(python, [old]))).settings[old]["etsi_listen"]
    async with pair, Application(pair, old.peer) as application:
        advice = f"upgrade {old.title()}'s site"
        statuses = [await pair.clients[role].status() for role in (old, old.peer)]
        assert [(each.version, each.peer_version) for each in statuses] == [
            ("0.1.0", None),
            ("0.2.0", "0.1.0"),
        ]
        secret = await submit(pair, old.peer, new_id(), KEYS[0], **DELIVER)
        assert (reason_of(secret), secret.report.leaked_bits) == ("peer_outdated", 0)
        assert advice in secret.report.reason
        for call in "status", "enc_keys":
            await refused(application.call("GET", f"{old}-app/{call}"), f"503 .*{advice}")
        assert reason_of(await submit(pair, old, new_id(), KEYS[0], **DELIVER)) == "daemon_outdated"
        with pytest.raises(KeymendError, match=r"daemon_outdated.*upgrade this site"):
            await anext(pair.clients[old].distil_many([(new_id(), [0, 1])], 1))
        alices, bobs = await pair.reconcile(new_id(), *KEYS)
        assert alices.key == bobs.key is not None


@EITHER_SITE
@FIRST_ONLY
async def test_an_old_site_that_has_forgotten_a_leak(mixed, old):
    async with mixed(old) as pair:
        pair.settings[old] |= {"result_seconds": 0.2, "ledger_seconds": 0.2, "partner_seconds": 2}
        await restart(pair, old)
        block_id = new_id()
        failed, _ = await submit_both(pair, block_id, KEYS, qber_hint=0.005, max_reveals=0)
        assert reason_of(failed) == "reveal_limit"

        async def forgotten():
            return reason_of(await submit(pair, old, block_id, keys(8, 0)[0])) != "id_reused"

        await until(forgotten)
        if old is BOB:
            await assert_retry_counts_all(pair, block_id)
        else:
            for _ in range(3):
                alices, bobs = await submit_both(pair, block_id, KEYS)
                assert key_of(alices) is None and "upgrade Alice's site" in bobs.reason


async def test_todays_daemons_carry_on_from_the_old_state(mixed):
    async with mixed(ALICE, BOB, wegman_carter=True) as pair:
        before = await pair.reconcile("done", *KEYS, method="winnow", sample_bits=100)
        unclosed, (alices, _) = await cut_short(pair, "close")
        unfinished = [(await cut_short(pair, kind))[0] for kind in ("done", "answer")]
        pools = await pool_bits(pair)
        await pair.upgrade()
        assert pools == await pool_bits(pair)
        assert await pair.reconcile("done", *KEYS) == before
        assert (await submit(pair, BOB, unclosed, KEYS[1])).key == alices.key
        for block_id in unfinished:
            await assert_retry_counts_all(pair, block_id)
        assert [(await client.status()).restore_problem for client in pair.clients.values()] == [None] * 2


@SECOND_ONLY
@EITHER_SITE
async def test_secret_keys_before_during_and_after_an_upgrade(mixed, old):
    async with mixed(ALICE, BOB, wegman_carter=True) as pair:
        given = {}

        async def distil():
            block_id, both = new_id(), new_keys()
            alices, bobs = await pair.distil(block_id, *both, **ENTROPY, sample_bits=200)
            assert alices.key == bobs.key is not None and bobs.report.refill_bits == 512
            given[block_id] = both, bobs.key

        for pair.old in [ALICE, BOB], [old], []:
            await restart(pair, ALICE, BOB)
            for _ in range(2):
                await distil()
        await restart(pair, ALICE, BOB)
        for block_id, (both, key) in given.items():
            assert [each.key for each in await pair.distil(block_id, *both, **ENTROPY)] == [key] * 2
        assert [(await client.status()).restore_problem for client in pair.clients.values()] == [None] * 2
        alices_pool, bobs_pool = final_pools(pair)
    assert alices_pool == bobs_pool and len(bobs_pool) == 16_384


@SECOND_ONLY
@EITHER_SITE
async def test_one_upgraded_site_guards_its_bits_and_the_pool(mixed, old):
    async with mixed(old, wegman_carter=True) as pair:
        both = new_keys()
        failed, _ = await submit_both(pair, new_id(), both, qber_hint=0.005, max_reveals=0)
        alices, bobs = await submit_both(pair, new_id(), both, **ENTROPY)
        if old is ALICE:
            assert reason_of(bobs) == "peer_outdated" and "upgrade Alice's site" in bobs.report.reason
            assert key_of(alices) is None
        else:
            assert alices.key == bobs.key is not None and bobs.report.leaked_bits > failed.leaked_bits + 4000

        await submit_both(pair, new_id(), both := new_keys(), **ENTROPY)
        for terms in ENTROPY, {}:
            assert [*map(reason_of, await submit_both(pair, new_id(), both, **terms))] == ["id_reused"] * 2

        block_id, both = new_id(), dict(zip((ALICE, BOB), new_keys(), strict=True))
        assert (
            reason_of(await submit(pair, old, block_id, both[old], **ENTROPY, refill=False))
            == "daemon_outdated"
        )
        secrets = await asyncio.gather(
            *(
                submit(pair, role, block_id, bits, **ENTROPY, refill=role is old)
                for role, bits in both.items()
            )
        )
        assert secrets[0].key == secrets[1].key is not None and secrets[0].report.refill_bits == 0


@EITHER_SITE
async def test_detections_name_the_site_to_upgrade(mixed, old):
    detections = dict(zip((ALICE, BOB), record_of(BB84(), 30_000).detections(), strict=True))
    async with mixed(old) as pair:
        for terms in {}, {"protocol": BB84()}, {"entropy_bits": 9000}:
            assert reason_of(await submit(pair, old, new_id(), detections[old], **terms)) == "daemon_outdated"
            ending = report_of(await submit(pair, old.peer, new_id(), detections[old.peer], **terms))
            assert reason_of(ending) == "peer_outdated" and f"upgrade {old.title()}'s site" in ending.reason


@EITHER_SITE
async def test_samples_and_ldpc_soft_name_the_site_to_upgrade(mixed, old):
    async with mixed(old) as pair:
        for both, options in (samples(9000, 0.3), {"snr_hint": 0.3}), (KEYS, {"method": "ldpc-soft"}):
            assert (
                reason_of(await submit(pair, old, new_id(), both[old is BOB], **options)) == "daemon_outdated"
            )
            ending = await submit(pair, old.peer, new_id(), both[old is ALICE], **options)
            assert reason_of(ending) == "peer_outdated" and f"upgrade {old.title()}'s site" in ending.reason


RELEASED_NODE = """
import sys, numpy, keymend
with keymend.Client(sys.argv[1]) as client:
    bits = numpy.random.default_rng(1).integers(0, 2, (2, 30_000))
    print(client.status().linked, end=" ")
    print(*((client.reconcile(name, bits[0]).bits() == bits[0]).all() for name in "ab"))
    if hasattr(client, "distil"):
        print(next(client.reconcile_many([("c", bits[0])])).key.hex())
        print(client.distil("d", bits[1], 20_000).key.hex())
"""


async def test_released_clients_call_todays_daemons(mixed, python):
    async with mixed(wegman_carter=True) as pair:
        printed = await asyncio.gather(
            *(
                asyncio.to_thread(
                    subprocess.check_output, [python, "-P", "-c", RELEASED_NODE, pair.config(role)], text=True
                )
                for role in (ALICE, BOB)
            )
        )
    assert printed[0] == printed[1] and printed[0].startswith("True True True")
