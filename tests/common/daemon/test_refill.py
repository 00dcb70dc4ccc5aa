"""Both daemons in memory, distilling through faults: one key or none, and pools that agree in the end."""

from dataclasses import replace

import hypothesis
import pytest
from hypothesis import strategies as st
from hypothesis.stateful import initialize, invariant, rule, run_state_machine_as_test

from keymend.common.amplify.length import Terms
from keymend.common.wire.transcript import Role
from keymend.inputs.keys import data_of
from tests.common.state.pools import pads_in
from tests.conversation import block_from, keys
from tests.model.history import ALICE, BOB, ROLES, STEPS, History

BITS = 6000
TERMS = Terms(BITS)
MOCK_BOBS_PAD = "model", 50  # Alice spends it on his forged Done, and Bob only when he gets that far


class DistillingHistory(History):
    """The tests of the count stay with `History`, whose blocks are short enough for them."""

    @initialize(
        method=st.sampled_from(["ldpc-fast", "cascade", "winnow"]),
        sample_bits=st.sampled_from([0, 30]),
        seed=st.integers(0, 1 << 32),
    )
    def start(self, method="ldpc-fast", sample_bits=30, seed=0):
        super().start(method, sample_bits=sample_bits, qber_hint=0.003, seed=seed)
        for role, bits in zip(Role, keys(BITS, 0.005, seed), strict=True):
            self.blocks[role] = replace(self.blocks[role], data=data_of(bits), terms=TERMS)

    @rule(role=ROLES, step=STEPS, writes=st.integers(0, 4))
    def crash_between_writes(self, role, step, writes):
        self.hold_up(role, "disk", step)
        for _ in range(writes):
            self.sites[role].disk.release(1)
            self.link.flow()
        self.crash(role)

    @rule(roles=st.sets(ROLES))
    def try_to_reconcile(self, roles):
        for role in Role:
            self.cancel(role)
            self.sites[role].submit(replace(self.blocks[role], terms=None if role in roles else TERMS))
        self.link.flow()

    @invariant()
    def no_key_has_had_more_said_about_it_than_its_report_shows(self):
        assert not self._errors.lines, self._errors.lines[0]
        assert len(self.keys()) <= 1, "a block gave two keys"
        alices, bobs = self.pools()
        assert all(alices.get(name, pad) == pad for name, pad in bobs.items())
        assert not any(pad in key.data for key in self.keys() for pad in alices.values())

    def keys(self):
        return {key for site in self.sites.values() for key in site.given_keys()}

    def pools(self):
        pools = [pads_in(site.disk.database) for site in self.sites.values()]
        return [{name: pad for name, pad in pool.items() if name != MOCK_BOBS_PAD} for pool in pools]

    def end_in_peace(self):
        for role in Role:
            self.resume(role)
        self.cut()
        self.retry()
        self.no_key_has_had_more_said_about_it_than_its_report_shows()
        self.holders = sum(bool(site.outcomes) for site in self.sites.values())
        # Each pad that a forger has made Alice spend costs a block, until Bob is past them.
        for number in range(20):
            for role, bits in zip(Role, keys(BITS, 0.005, (1 << 33) + number), strict=True):
                self.cancel(role)
                self.sites[role].submit(block_from(f"next-{number}", bits, terms=TERMS))
            self.link.flow()
            if self.pools()[0] == self.pools()[1]:
                break
        self.blocks_to_agree = number + 1
        alices, bobs = self.pools()
        assert alices == bobs
        for site in self.sites.values():
            assert site.daemon.site.pool.bits_left == 512 * len(pads_in(site.disk.database))
        spent = [letter.message.done.pad for letter in self.link.sent if letter.kind == "done"]
        names = {(pad.key_id, pad.index) for pad in spent}
        assert len(names) == len(spent) and not names & set(bobs), "a pad was used twice"


@pytest.mark.parametrize("role", [ALICE, BOB])
@pytest.mark.parametrize("step", ["open", "accept", "sample", "answer", "ask", "done", "close"])
def test_the_pools_agree_after_a_crash_at_any_step(role, step):
    for writes in range(8):
        history = DistillingHistory()
        history.start()
        try:
            history.crash_between_writes(role, step, writes)
        finally:
            history.teardown()
        assert (history.holders, history.blocks_to_agree) == (2, 1)
        assert any(key_id != "model" for key_id, _ in history.pools()[1])


def test_random_histories():
    plan = hypothesis.settings(max_examples=100, stateful_step_count=6, phases=[hypothesis.Phase.generate])
    run_state_machine_as_test(DistillingHistory, settings=plan)
