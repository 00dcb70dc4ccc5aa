"""One block's history at two sites, as a state machine, and the guarantee that must hold at every step."""

import asyncio
import copy
import logging
import random
import sys
from collections import Counter, defaultdict
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from functools import cache
from unittest import mock

import hypothesis
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)

from keymend.common.block.methods import METHODS
from keymend.common.block.options import Options
from keymend.common.wire.transcript import Role
from keymend.v1 import peer_pb2 as wire
from tests.conversation import block_from, keys, tree_from
from tests.model.forgers import FORGERIES, STYLES, MockAlice, MockBob, Style
from tests.model.forms import Reader, Said, information
from tests.model.link import Letter, Link
from tests.model.sites import Loop, Site

ALICE, BOB = Role.ALICE, Role.BOB
ROLES = st.sampled_from([ALICE, BOB])
STEPS = st.sampled_from(["close", "done", "ask", "answer", "sample", "accept", "open"])
# Long enough that three attempts do not give the whole block away; an LDPC frame needs more for that.
BITS = {"ldpc": 1000, "ldpc-fast": 1000, "ldpc-classic": 1000, "polar": 1000, "ldpc-soft": 1400, "tree": 6000}
OTHER_BITS = 400
STARTS = {
    "method": st.sampled_from([*METHODS, "tree"]),
    "wegman_carter": st.sampled_from([True, True, True, False]),
    "sample_bits": st.sampled_from([0, 30, None]),
    "qber_hint": st.sampled_from([0.01, 0.001, None]),
    "qber": st.sampled_from([0.005, 0.02]),
    "seed": st.integers(0, 1 << 32),
}
_FORGED_MAC = bytes(16)
_MOST_STEPS = 8
_HISTORIES_A_ROUND = 1000

shared_loop = cache(Loop)


class Undercount(AssertionError):
    pass


class SecondKey(AssertionError):
    pass


class ReusedPad(AssertionError):
    pass


def forging(history):
    """Without Wegman-Carter tags, TLS is all that stands in a forger's way."""
    return history.wegman_carter and history.meets_forgers


class _Errors(logging.Handler):
    def __init__(self):
        super().__init__(logging.ERROR)
        self.lines = []

    def emit(self, record):
        self.lines.append(self.format(record))


class Forgeries:
    """The rules of a `History` in which someone inside TLS forges messages, or plays a whole site."""

    @precondition(forging)
    @rule(step=STEPS, which=st.integers(0, 19))
    def forge(self, step, which):
        self.retry(step)
        if self.link.on_the_way:
            letter = self.link.on_the_way.popleft()
            forged, changes = copy.deepcopy(letter.message), FORGERIES[letter.kind]
            changes[which % len(changes)](forged)
            self.link.deliver(replace(letter, message=forged))
            self.link.flow()

    @precondition(forging)
    @rule(step=STEPS, which=st.integers(0, 5))
    def replay(self, step, which):
        self.retry(step)
        if self.link.on_the_way:
            letter = self.link.on_the_way.popleft()
            alike = [old for old in self.link.sent if (old.sender, old.kind) == (letter.sender, letter.kind)]
            self.link.deliver(replace(alike[which % len(alike)], session=letter.session))
            self.link.flow()

    @precondition(forging)
    @rule(style=STYLES, power_cut=st.sampled_from([False, False, False, True]))
    def mock_alice(self, style, power_cut=False):
        with self._meeting_a_mock(BOB, power_cut):
            if (letter := self.link.intercept(BOB)) and letter.kind == "open":
                self._play(MockAlice(self.blocks[BOB], style, self.random), letter, style.rounds)

    @precondition(forging)
    @rule(style=STYLES, power_cut=st.sampled_from([False, False, False, True]))
    def mock_bob(self, style, power_cut=False):
        with self._meeting_a_mock(ALICE, power_cut):
            forger, session = MockBob(self.blocks[BOB], style, self.random), self.link.new_session()
            attempts = [old.message.open.attempt for old in self.link.sent if old.kind == "open"]
            self.link.deliver(Letter(BOB, session, forger.open(attempts[-1] if attempts else b"")))
            self._play(forger, self.link.intercept(ALICE, session), style.rounds - 1)

    @contextmanager
    def _meeting_a_mock(self, role, power_cut):
        """With `power_cut`, nothing that the site writes meanwhile reaches its disk."""
        self.cancel(role)
        self.submit(role)
        self.sites[role].disk.held |= power_cut
        yield
        self.crash(role) if power_cut else self.cancel(role)

    def _play(self, forger, letter, rounds):
        for _ in range(rounds):
            reply = letter and letter.kind != "abort" and forger.reply(copy.deepcopy(letter.message))
            if not reply:
                return
            mac = _FORGED_MAC if reply.WhichOneof("body") in ("done", "close") else b""
            self.link.deliver(Letter(letter.sender.peer, letter.session, reply, mac))
            letter = self.link.intercept(letter.sender, letter.session)


class History(Forgeries, RuleBasedStateMachine):
    tally = Counter()  # noqa: RUF012, over all histories
    meets_forgers, serves_applications = True, False

    def __init__(self):
        super().__init__()
        self.loop, self.sites, self._exit = shared_loop(), {}, ExitStack()

    @initialize(**STARTS)
    def start(self, method, wegman_carter=True, sample_bits=0, qber_hint=0.01, qber=0.005, seed=0):
        self.random, self._errors = random.Random(seed).randbytes, _Errors()
        self._exit.enter_context(mock.patch.object(logging.root, "handlers", [self._errors]))
        alices, bobs = keys(BITS.get(method, OTHER_BITS), qber, seed)
        if method == "tree":
            method = "ldpc-fast"
            self._exit.enter_context(tree_from(1))
        self.wegman_carter = wegman_carter
        self.blocks = {
            ALICE: block_from("b", alices, Options(method, qber_hint, sample_bits=sample_bits)),
            BOB: block_from("b", bobs, Options(method)),
        }
        self.sites = {
            role: Site(self.loop, role, wegman_carter, self.serves_applications, self.random) for role in Role
        }
        self.link = Link(self.loop, self.sites)
        self._reader, self._read, self._checked = Reader(method, alices.size), {}, None

    @rule(role=ROLES)
    def submit(self, role):
        self.sites[role].submit(self.blocks[role])
        self.loop.run_forever()

    @rule(until=STEPS)
    def retry(self, until=None):
        self.submit(ALICE)
        self.submit(BOB)
        self.link.flow(until)

    @rule(step=STEPS, fault=st.sampled_from(["cut", "timeout", ALICE, BOB]))
    def fail_at(self, step, fault="cut"):
        self.retry(step)
        self.crash(fault) if fault in (ALICE, BOB) else self.wait() if fault == "timeout" else self.cut()

    @rule()
    def let_through(self):
        self.link.flow()

    @rule()
    def cut(self):
        self.link.cut()

    @rule()
    def wait(self):
        """Until every time limit has passed."""
        self.loop.now += 1000
        self.loop.run_forever()

    @rule(role=ROLES)
    def crash(self, role):
        self.sites[role].crash()
        self.cut()

    @rule(role=ROLES)
    def cancel(self, role):
        self.sites[role].cancel()
        self.loop.run_forever()

    @rule(role=ROLES, part=st.sampled_from(["disk", "threads"]), step=STEPS)
    def hold_up(self, role, part, step):
        self.retry(step)
        getattr(self.sites[role], part).held = True
        self.link.flow()

    @rule(role=ROLES)
    def resume(self, role):
        self.sites[role].resume()
        self.loop.run_forever()

    @rule(role=ROLES, whole_ledger=st.booleans())
    def expire(self, role, whole_ledger):
        site = self.sites[role]
        self.resume(role)
        site.finished(site.daemon.site.results.expire(-1, -1 if whole_ledger else 1e9))

    @rule(step=STEPS, fate=st.sampled_from(["lost", "doubled", "overtaken"]))
    def mishandle(self, step, fate):
        self.retry(step)
        if waiting := self.link.on_the_way:
            letter = waiting.popleft()
            if fate == "doubled":
                waiting.extendleft([letter, letter])
            elif fate == "overtaken":
                self.cancel(letter.sender)
                self.link.intercept(letter.sender)
                self.retry("done")
                waiting.append(letter)
            self.link.flow()

    @invariant()
    def no_key_has_had_more_said_about_it_than_its_report_shows(self):
        assert not self._errors.lines, self._errors.lines[0]
        held = [
            (role, outcome, block)
            for role, site in self.sites.items()
            for outcome, block in zip(site.outcomes, site.blocks, strict=True)
        ]
        progress = len(held), len(self.link.sent)
        if not held or progress == self._checked:
            return
        self._checked = progress
        keys = {(block.id, outcome.key(block.data)) for _, outcome, block in held}
        self.require(len(keys) == len(dict(keys)), SecondKey("the keys of one id differ"))
        for role, outcome, _ in held:
            report, said = outcome.report, self._said(self.due(outcome))
            # A proof that grants Eve the error positions may skip the feedback, so it can excuse no parity.
            counted = report.leaked_bits + report.sampled_bits + report.discarded_bits
            room = counted - said.other_bits - max(said.coarse_bits - report.feedback_bits, 0)
            forms = self.about_the_key(said.forms, outcome)
            # A rank is at most the number of forms, and costs far more to find.
            if len(forms) > room:
                rank = information(frozenset(forms), self._reader.size)
                figures = (
                    f"{rank + said.other_bits} + {said.coarse_bits} bits were said, "
                    f"and {role}'s report shows {counted} + {report.feedback_bits}"
                )
                self.require(rank <= room, Undercount(figures))

    def about_the_key(self, forms, outcome):
        return forms

    def require(self, holds, fault):
        if not holds:
            raise fault

    def due(self, outcome):
        """The sessions that its report must cover, each with a site and how many of its messages."""
        return [(session, role, len(session.said[role])) for session in self.link.sessions for role in Role]

    def _said(self, views):
        total = Said()
        for view in views:
            session, role, count = view
            if view not in self._read:
                self._read[view] = getattr(self._reader, role)(session.up_to(role, count))
            total.update(self._read[view])
        return total

    def no_pad_has_made_two_tags(self):
        tags = defaultdict(set)
        for letter in self.link.sent:
            if letter.mac:
                raw = (letter.session.heard if letter.sender is ALICE else letter.session.said)[letter.sender]
                pad = next(
                    each.done.pad for each in map(wire.BobMessage.FromString, raw) if each.HasField("done")
                )
                tags[letter.sender, pad.key_id, pad.index].add(letter.mac)
        self.require(all(len(made) == 1 for made in tags.values()), ReusedPad())

    def end_in_peace(self):
        """Whatever went before shows only if a key comes of it, and someone then asks for more."""
        for role in Role:
            self.resume(role)
        self.cut()
        self.retry()
        if forging(self):
            self.mock_alice(Style(sample_share=0.5))
            self.mock_bob(Style(qber_hint=0.14))
        self.no_key_has_had_more_said_about_it_than_its_report_shows()
        self.no_pad_has_made_two_tags()
        holders = sum(bool(site.outcomes) for site in self.sites.values())
        self.tally.update(["histories", f"with a key at {holders} sites"])
        self.tally["with a key after a retry"] += holders > 0 and len(self.link.sessions) > 1
        self.tally["messages"] += len(self.link.sent)

    def teardown(self):
        with self._exit:
            try:
                if self.sites and sys.exception() is None:
                    self.end_in_peace()
            finally:
                for site in self.sites.values():
                    site.resume()
                while tasks := asyncio.all_tasks(self.loop):
                    for task in tasks:
                        task.cancel()
                    self.loop.run_forever()


def explore(machine, histories, seed=0, shrink=True):
    """In rounds, since hypothesis slows down as it remembers more."""
    for number, first in enumerate(range(0, histories, _HISTORIES_A_ROUND)):
        plan = hypothesis.settings(
            max_examples=min(histories - first, _HISTORIES_A_ROUND),
            stateful_step_count=_MOST_STEPS,
            phases=[hypothesis.Phase.generate, *[hypothesis.Phase.shrink] * shrink],
            report_multiple_bugs=False,
            derandomize=False,
            database=None,
            deadline=None,
            suppress_health_check=list(hypothesis.HealthCheck),
        )
        run_state_machine_as_test(hypothesis.seed(f"{seed} {number}")(lambda: machine()), settings=plan)
