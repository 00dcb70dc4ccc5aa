"""Runs Bob's side of Cascade, in which he searches for errors by asking Alice for parities.

Each *pass* puts a frame's bits in a new order and cuts them into blocks. Where a block's parity differs from
Alice's, a binary search finds an error. To save round trips, the questions of all searches that can run at
once, in all frames, go in one message.
"""

from itertools import pairwise

import numpy as np

from keymend.bob.methods.base import Method
from keymend.bob.workers import Workers
from keymend.common import _native
from keymend.common.bits import Bits, BitString, Indices
from keymend.common.cascade.schedule import MAX_PASSES, Schedule
from keymend.common.errors import expect, from_the_peer
from keymend.common.session.attempt import Attempt
from keymend.common.wire.fields import read_bits, read_qber
from keymend.v1 import peer_pb2 as wire

# This stands for a parity that Alice does not tell, since earlier passes imply that it equals Bob's.
_SAME_AS_BOBS = 2
# So many more passes follow when the key hash shows that errors remain.
_PASSES_AFTER_MISMATCH = 3
# Once a message has so many questions, further frames wait for the next, which keeps it within its size cap.
_QUESTIONS_A_MESSAGE = 1 << 21


class Cascade(Method):
    """Runs the searches of every frame, and asks for a new pass when they have no questions left."""

    optimised = False

    def __init__(self, attempt: Attempt, workers: Workers) -> None:
        super().__init__(attempt, workers)
        self._passes = 0
        self._asked: list[Indices] = []

    def receive(self, answer: wire.Answer) -> wire.Ask | BitString:
        expect(answer.HasField("cascade"), "expected a Cascade answer")
        if self._passes == 0:
            self._begin(read_qber(answer.cascade.qber))
        if self._asked:
            parts = self._read(answer, [asked.size for asked in self._asked])
            for search, parities in zip(self._searches, parts, strict=True):
                search.answer(parities)
        else:
            self._add_pass(answer)
        with from_the_peer():
            self._asked = self._next_questions()
        if any(asked.size for asked in self._asked):
            if self._passes == 1:
                for cuts, asked in zip(self._first_pass_cuts, self._asked, strict=True):
                    cuts.append(asked)
            return wire.Ask(cascade=wire.CascadeAsk(questions=[asked.tobytes() for asked in self._asked]))
        self._asked = []
        if self._passes < self._last_pass:
            return wire.Ask(cascade=wire.CascadeAsk())
        return self._schedule.join([search.bits() for search in self._searches]) ^ self.key

    def try_again(self) -> wire.Ask:
        self._last_pass = self._passes + _PASSES_AFTER_MISMATCH
        return wire.Ask(cascade=wire.CascadeAsk())

    def _next_questions(self) -> list[Indices]:
        """Returns each frame's next questions. A frame gets none if the message is already full."""
        asked, total = [], 0
        for search in self._searches:
            asked.append(search.questions() if total < _QUESTIONS_A_MESSAGE else np.empty(0, np.uint32))
            total += asked[-1].size
        return asked

    def _begin(self, qber: float) -> None:
        """Derives the same schedule as Alice from her QBER, and starts a search in each frame."""
        schedule = self._schedule = Schedule(self.key.size, self.seed, qber, self.optimised)
        self._searches = [
            _native.CascadeSearch(bits, schedule.optimised) for bits in schedule.split(self.key)
        ]
        self._first_pass_cuts: list[list[Indices]] = [[] for _ in self._searches]
        self._last_pass = schedule.least_passes

    def _add_pass(self, answer: wire.Answer) -> None:
        """Hands each frame's search the parities with which Alice opens a new pass."""
        expect(self._passes < MAX_PASSES, f"Cascade has at most {MAX_PASSES} passes")
        plans = self._schedule.passes(self._passes, self._first_pass_cuts)
        orders = {plan: _native.PassOrder(plan.order, self._schedule.frame_bits) for plan in set(plans)}
        parts = self._read(answer, [int(plan.told.sum()) for plan in plans])
        for frame, (plan, told) in enumerate(zip(plans, parts, strict=True)):
            parities = np.full(plan.cuts.size, _SAME_AS_BOBS, np.uint8)
            parities[plan.told] = told
            self._searches[frame].add_pass(orders[plan], plan.cuts, parities)
            if self._passes == 0:
                self._first_pass_cuts[frame].append(plan.cuts)
        self._passes += 1

    def _read(self, answer: wire.Answer, counts: list[int]) -> list[Bits]:
        """Charges for an answer's parities, and returns them by frame. `counts` says how many each has."""
        parities = read_bits(answer.cascade.parities, sum(counts), "parities").unpack()
        self.account.charge(leaked=parities.size, feedback=parities.size)
        return [parities[start:end] for start, end in pairwise(np.cumsum([0, *counts]))]


class OptimisedCascade(Cascade):
    """Runs Cascade with the schedule and the searches of `cascade-optimised`."""

    optimised = True
