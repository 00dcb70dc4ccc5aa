"""The library beside the daemons."""

import pytest

import keymend
from benchmarks.doubles.nodes import reconcile_at
from keymend.common.block.methods import METHODS
from tests.conversation import keys
from tests.processes.daemons import ALICE, new_id
from tests.processes.wiretap import TappedPair, parse

pytestmark = pytest.mark.processes

OWN_FIELDS = dict.fromkeys(["seconds", "ledger_bits", "wire_bytes"])


async def test_its_report_is_the_daemons_for_the_same_seed():
    history = keymend.History()
    async with TappedPair() as pair:
        for number, method in enumerate(METHODS):
            block_id, both = new_id(), keys(100_000 if method == "ldpc" else 20_001, 0.03, number)
            theirs = await reconcile_at(pair, block_id, *both, method=method)
            seed = parse(ALICE, pair.transcripts(block_id)[0][1][1].message).accept.seed
            ours = keymend.reconcile(
                *(key.unpack() for key in both), method=method, block_id=block_id, seed=seed, history=history
            )
            for own, daemons in zip(ours, theirs, strict=True):
                assert own.key == daemons.key is not None
                assert 0 < daemons.wire_bytes - own.wire_bytes < 8, "only they tell their ledgers' bits"
                assert own.to_dict() | OWN_FIELDS == daemons.to_dict() | OWN_FIELDS

        bits, client = both[0].unpack(), pair.clients[ALICE]
        with pytest.raises(ValueError, match="one bit a byte"):
            await client.reconcile("bytes", bits.tobytes())
        with pytest.raises(ValueError, match="int64"):
            await anext(client.reconcile_many([(1, bits.astype("int64").tobytes())]))
        with (
            pytest.warns(UserWarning, match="not random"),
            pytest.raises(keymend.KeymendError, match="timeout"),
        ):
            await client.reconcile(7, "0110" * 999, qber_hint="3%", sample_bits=800.0, timeout=0.05)
