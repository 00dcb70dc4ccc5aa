"""A daemon whose state folder is on a small disk of its own."""

import asyncio
import os
import random
import shutil
import subprocess
from contextlib import asynccontextmanager, suppress

import pytest

from keymend.common import _native
from keymend.common.wire.transcript import Role
from tests.common.state.test_state_folder import survivors
from tests.processes.daemons import (
    key_of,
    kill,
    new_id,
    new_keys,
    reason_of,
    restart,
    submit,
    submit_both,
    until,
)
from tests.processes.wiretap import TappedPair, disclosed_in

pytestmark = pytest.mark.processes

BITS = 1 << 23
OPTIONS = {"method": "polar", "qber_hint": 0.02, "entropy_bits": 0.8 * BITS}


@asynccontextmanager
async def on_a_small_disk(folder, role, **settings):
    if subprocess.run(
        ["mount", "-t", "tmpfs", "-o", "size=48m", "tmpfs", folder], capture_output=True
    ).returncode:
        pytest.skip("needs the right to mount a tmpfs")
    try:
        pair = TappedPair(**settings)
        pair.settings[role]["state_dir"] = folder / "state"
        async with pair:
            for client in pair.clients.values():  # The pool of `init` stayed in the other state folder.
                await client.add_authentication_key("new", random.Random(0).randbytes(64 * 500))
            await pair.linked()
            yield pair
    finally:
        subprocess.run(["umount", "-l", folder], check=True)


async def is_well(pair, role):
    return (await pair.clients[role].status()).state_problem is None


async def assert_refused_unheard(pair, role, block_id, endings):
    assert [reason_of(each) for each in endings] == ["internal"] * 2
    assert all("free some space" in str(each) for each in endings) and not await is_well(pair, role)
    assert sum(map(disclosed_in, pair.transcripts(block_id))) == 0


@pytest.mark.parametrize("role", Role)
async def test_a_daemon_that_fills_its_disk_refuses_in_time_and_recovers(tmp_path, role):
    async with on_a_small_disk(tmp_path, role) as pair:
        masks = []
        for _ in range(48):
            block_id, both = new_id(), new_keys(BITS)
            if not all(map(key_of, endings := await submit_both(pair, block_id, both, **OPTIONS))):
                break
            masks.append(_native.shrink_mask((both[0] ^ both[1]).data)[-2000:])
        assert len(masks) > 15
        await asyncio.sleep(2.5)  # housekeeping must find no room that the block was not offered
        await assert_refused_unheard(pair, role, block_id, endings)

        pair.settings[role]["result_seconds"] = 1
        await restart(pair, role)

        async def wiped():
            await asyncio.sleep(0.5)
            return not survivors(masks, tmp_path / "state") and await is_well(pair, role)

        await until(wiped)
        await asyncio.sleep(1.5)
        assert all(map(key_of, await submit_both(pair, block_id, both, **OPTIONS)))

        # This one fits only once the file has given its unused pages back.
        block_id, both = new_id(), new_keys(5 * BITS // 2)

        async def distilled():
            await asyncio.sleep(0.3)
            return all(map(key_of, await submit_both(pair, block_id, both, **OPTIONS)))

        await until(distilled)
        assert "ledger_error" not in pair.log(role).read_text()


async def test_blocks_that_do_not_fit_together_are_told_to_come_back(tmp_path):
    async with on_a_small_disk(tmp_path, Role.BOB, partner_seconds=10) as pair:
        blocks = {new_id(): new_keys(BITS) for _ in range(10)}
        bobs = {name: submit(pair, Role.BOB, name, both[1], **OPTIONS) for name, both in blocks.items()}
        refused = await next(asyncio.as_completed(bobs.values()))
        assert reason_of(refused) == "busy" and "disk" in str(refused) and await is_well(pair, Role.BOB)
        await asyncio.gather(
            *(submit(pair, Role.ALICE, name, both[0], **OPTIONS) for name, both in blocks.items())
        )
        assert {reason_of(await each) for each in bobs.values()} == {"busy", "reconciled"}


@pytest.mark.parametrize("restarts", [False, True])
async def test_results_expire_on_a_disk_that_someone_else_has_filled(tmp_path, restarts):
    async with on_a_small_disk(tmp_path, Role.BOB, result_seconds=4) as pair:
        blocks = [new_keys(BITS) for _ in range(8)]
        for both in blocks:
            assert all(map(key_of, await submit_both(pair, new_id(), both, **OPTIONS)))
        masks = [_native.shrink_mask((first ^ second).data)[-2000:] for first, second in blocks]
        if restarts:
            kill(pair, Role.BOB)
        with suppress(OSError), (tmp_path / "filler").open("wb") as filler:
            os.posix_fallocate(filler.fileno(), 0, shutil.disk_usage(tmp_path).free)
        if restarts:
            pair.start(Role.BOB)
            await pair.linked()
        block_id, both = new_id(), new_keys(BITS)
        await assert_refused_unheard(
            pair, Role.BOB, block_id, await submit_both(pair, block_id, both, **OPTIONS)
        )

        async def wiped():
            await asyncio.sleep(0.5)
            return not survivors(masks, tmp_path / "state")

        await until(wiped)
        (tmp_path / "filler").unlink()
        assert all(map(key_of, await submit_both(pair, block_id, both, **OPTIONS)))
