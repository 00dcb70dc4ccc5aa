"""A program tells failures apart, and finds what to do, by fields and not by their text."""

import grpc
import numpy as np
import pytest

import keymend
from keymend.client.messages import error_of
from keymend.common.errors import RETRY_ADVICE, UNRELATED_KEYS_ADVICE
from keymend.lab.local_pair import LocalPair
from keymend.v1 import node_pb2, node_pb2_grpc
from tests.conversation import keys
from tests.processes.daemons import ALICE, new_id, new_keys, submit, submit_both
from tests.processes.wiretap import channel_to, credentials


def test_the_library_reports_the_reason_and_the_remedy_at_both_sites():
    unrelated = np.random.default_rng(1).integers(0, 2, (2, 20_000))
    for result in keymend.reconcile(*unrelated):
        assert (result.reason_code, result.remedy) == ("qber_limit", UNRELATED_KEYS_ADVICE)
        assert result.reason.startswith("qber_limit: ") and result.reason.endswith(result.remedy)


def test_a_key_has_neither():
    for result in keymend.reconcile(*(bits.unpack() for bits in keys(5000, 0.02, 1))):
        assert (result.reason_code, result.remedy) == (None, None) and result.key


@pytest.mark.parametrize(("said", "due"), [(None, True), (True, True), (False, False)])
def test_a_retry_is_due_unless_the_daemon_says_that_it_is_not(said, due):
    error = error_of(node_pb2.BlockError(reason="peer_timeout", detail="late", peer_may_hold_key=said))
    assert error.peer_may_hold_key == due


@pytest.mark.processes
async def test_the_daemons_give_the_same_fields():
    async with LocalPair() as pair:
        for result in await submit_both(pair, new_id(), new_keys(qber=0.5)):
            assert (result.reason_code, result.remedy) == ("qber_limit", UNRELATED_KEYS_ADVICE)
        await submit_both(pair, block_id := new_id(), new_keys())
        error = await submit(pair, ALICE, block_id, new_keys()[0])
        assert (error.reason, error.peer_may_hold_key) == ("id_reused", False)
        assert error.remedy and error.detail.endswith(error.remedy)

        # A client in another language reads the same from the trailer.
        node = credentials(pair.directory / "alice" / "node", "node")
        async with channel_to(pair.ports.alice_node, ALICE, node) as channel:
            request = node_pb2.ReconcileRequest(block_id=block_id, key=new_keys()[0].data)
            with pytest.raises(grpc.RpcError) as raised:
                await node_pb2_grpc.NodeServiceStub(channel).Reconcile(request)
        fields = node_pb2.BlockError.FromString(raised.value.trailing_metadata()["keymend-error-bin"])
        assert (fields.reason, fields.remedy) == ("id_reused", error.remedy)
        assert fields.HasField("peer_may_hold_key") and not fields.peer_may_hold_key

        pair.processes[ALICE].kill()
        error = await submit(pair, ALICE, new_id(), new_keys()[0])
        assert (error.reason, error.peer_may_hold_key) == ("daemon_unreachable", True)
        assert error.remedy == RETRY_ADVICE and error.detail.endswith(RETRY_ADVICE)
        with pytest.raises(keymend.KeymendError) as unanswered:
            await pair.clients[ALICE].status()
        assert unanswered.value.remedy is None
