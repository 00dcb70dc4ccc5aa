"""Histories in which the same bits come again under other ids, and people and clocks go wrong.

What docs/security.md lists as not covered is left out: bits changed at both sites, and a restored
site that also meets a forger, changed bits, or a peer that has forgotten.
"""

import time
from collections import Counter
from dataclasses import replace
from unittest import mock

import numpy as np
from hypothesis import strategies as st
from hypothesis.stateful import initialize, invariant, precondition, rule

from keymend.common.amplify.length import Terms
from keymend.common.bits import BitString
from keymend.common.wire.transcript import Role
from keymend.inputs.keys import data_of
from tests.model.history import ALICE, BOB, ROLES, STARTS, STEPS, History, SecondKey
from tests.model.sites import first_image

RIGHT, NOISIER, INVERTED = range(3)
VERSIONS = st.sampled_from([RIGHT, NOISIER, INVERTED])
MOSTLY = st.sampled_from([True, True, False])
DAY = 86_400


def mending(history):
    return history.mishap == "mend"


def restoring(history):
    return history.mishap == "restore"


class Mishaps(History):
    mishaps = "mend", "restore", "clock"

    @initialize(
        **STARTS,
        mishap=st.integers(0, 5),
        victim=ROLES,
        version=VERSIONS,
        secret=MOSTLY,
        steps=st.none() | st.tuples(STEPS, STEPS),
    )
    def start(self, method, mishap=0, victim=BOB, version=RIGHT, secret=True, steps=None, **link):
        """Only the victim has its bits changed, or its state restored."""
        super().start(method, **link)
        self.mishap, self.victim = self.mishaps[mishap % len(self.mishaps)], victim
        self.meets_forgers = not restoring(self)
        self._right, self._submissions, self._backup = self.blocks, [], first_image()
        self._has_forgotten, self._remembered = False, {}
        self._choose("b", secret, version)
        if steps:
            self._begin_with_the_mishap(*steps)

    def _begin_with_the_mishap(self, first, second):
        """Most rules soon give a key, after which little can go wrong."""
        if restoring(self):
            self.back_up(first)
            self.restore(second)
        elif mending(self):
            self.fail_and_take_another_id(first, "cut", RIGHT, second)
        else:
            self.retry(first)
            self.take_another_id(give_up=False, until=second)

    def _choose(self, block_id, secret, version):
        bits = self._right[self.victim].data.bits
        flips = (
            np.arange(bits.size) % 199 == 0 if version == NOISIER else np.full(bits.size, version == INVERTED)
        )
        terms = Terms(bits.size) if secret else None
        self.blocks = {role: replace(block, id=block_id, terms=terms) for role, block in self._right.items()}
        if mending(self):
            self.blocks[self.victim] = replace(
                self.blocks[self.victim], data=data_of(bits ^ BitString.pack(flips))
            )
        self._submissions.append(self.blocks)

    @rule(secret=MOSTLY, version=VERSIONS, give_up=MOSTLY, until=st.none() | STEPS)
    def take_another_id(self, secret=True, version=RIGHT, give_up=True, until=None):
        for role in Role if give_up else ():
            self.cancel(role)
        self._choose(f"b{len(self._submissions)}", secret, version)
        self.retry(until)

    @rule(step=STEPS, fault=st.sampled_from(["cut", ALICE, BOB]), version=VERSIONS, until=st.none() | STEPS)
    def fail_and_take_another_id(self, step, fault, version, until):
        self.fail_at(step, fault)
        self.take_another_id(version=version, until=until)

    @precondition(mending)
    @rule(version=VERSIONS, step=STEPS, secret=MOSTLY)
    def fail_and_mend(self, version=RIGHT, step="done", secret=True):
        """First under the same id, and then under another."""
        self.fail_at(step)
        self._choose(self.blocks[BOB].id, self.blocks[BOB].terms is not None, version)
        self.retry()
        self.take_another_id(secret, version)

    @rule(which=st.integers(0, 8), until=st.none() | STEPS)
    def go_back(self, which, until=None):
        self.blocks = self._submissions[which % len(self._submissions)]
        self.retry(until)

    @rule(
        roles=st.sampled_from([[ALICE, BOB], [ALICE], [BOB]]),
        days=st.sampled_from([2, -2, 9999]),
        restart=st.booleans(),
    )
    def move_clocks(self, roles=(ALICE, BOB), days=2, restart=False):
        with mock.patch("time.time", return_value=time.time() + days * DAY):
            self.retry()
            self._tidy(roles, restart)
        self._tidy(roles, restart=False)

    def _tidy(self, roles, restart):
        for role in roles:
            self.crash(role) if restart else self.resume(role)
            self.sites[role].finished(self.sites[role].daemon.site.results.expire(300, DAY))

    @rule(role=ROLES, whole_ledger=st.booleans())
    def expire(self, role, whole_ledger):
        whole_ledger &= not restoring(self)
        self._has_forgotten |= whole_ledger
        super().expire(role, whole_ledger)

    @precondition(restoring)
    @rule(step=st.none() | STEPS)
    def back_up(self, step=None):
        self.retry(step)
        # A copy of Alice from the midst of an attempt cannot be told from a crash there.
        if self.victim is ALICE:
            self.crash(ALICE)
        self._backup = self.sites[self.victim].disk.database.serialize()

    @precondition(restoring)
    @rule(step=st.none() | STEPS)
    def restore(self, step=None):
        self.retry(step)
        self.sites[self.victim].crash(self._backup)
        self.cut()
        self.tally["restores"] += 1
        # What she told, and Bob never answered, no one remembers.
        for session in self.link.sessions if self.victim is ALICE else ():
            answered = (
                sum(each.session is session and each.kind != "abort" for each in self._said_by(BOB)) - 1
            )
            self._remembered.setdefault((session, ALICE), max(answered, 0))

    def _said_by(self, role, letters=None):
        return [each for each in (self.link.sent if letters is None else letters) if each.sender is role]

    def were_changed(self, bits, others):
        return bits != others

    def due(self, outcome):
        """A secret key answers for all time. Any other does so for its own id, and for what went before."""
        sent, steady = self.link.sent, self.victim.peer
        at = next(
            at
            for at, each in enumerate(sent)
            if each.kind == "open" and each.message.open.attempt == outcome.attempt
        )
        key, before = sent[at].session.blocks, Counter((each.session, each.sender) for each in sent[:at])
        # Changed bits are found through the ids that the other site spoke under.
        known = {
            each.session.blocks[steady].id
            for each in self._said_by(steady, sent[:at])
            if each.kind != "abort" and steady in each.session.blocks and not self._has_forgotten
        }
        for session, role, count in super().due(outcome):
            if not (block := session.blocks.get(role)):
                continue
            versions = {each[role].data.bits for each in self._submissions if each[role].id == block.id}
            if self._has_forgotten and len(versions) > 1:
                continue  # a lapsed id was free for the other bits
            if self.were_changed(block.data.bits, key[role].data.bits):
                count = before[session, role] * (block.id in known)
            elif block.id != key[role].id and not hasattr(outcome.report, "secret_bits"):
                count = before[session, role]
            yield session, role, min(count, self._remembered.get((session, role), count))

    @invariant()
    def a_secret_key_is_the_only_key(self):
        outcomes = [outcome for site in self.sites.values() for outcome in site.outcomes]
        if any(hasattr(outcome.report, "secret_bits") for outcome in outcomes):
            self.require(
                len({outcome.attempt for outcome in outcomes}) == 1, SecondKey("two attempts gave keys")
            )

    def end_in_peace(self):
        """Someone tries the bits once more, as they should be, in either way."""
        for role in Role:
            self.resume(role)
        self.cut()
        self.retry()
        for secret in True, False:
            self.take_another_id(secret)
        self.a_secret_key_is_the_only_key()
        super().end_in_peace()
        reports = [outcome.report for outcome in self.sites[BOB].outcomes]
        secrets = [report for report in reports if hasattr(report, "secret_bits")]
        self.tally[self.mishap] += 1
        self.tally["with a secret key"] += bool(secrets)
        self.tally["with a secret key that paid for another id"] += any(
            report.disclosed_elsewhere_bits for report in secrets
        )
