"""The Cascade server: Alice tells the parity of any prefix of any pass, one bit of leak each."""

import numpy as np

from keymend.alice.methods.base import Method
from keymend.common.bits import Bits, BitString, Indices
from keymend.common.cascade.schedule import MAX_PASSES, POSITION_BITS, Schedule
from keymend.common.errors import expect
from keymend.common.session.attempt import Attempt
from keymend.common.wire.fields import bits_message
from keymend.v1 import peer_pb2 as wire


class Cascade(Method):
    optimised = False

    def __init__(self, attempt: Attempt) -> None:
        super().__init__(attempt)
        self._schedule = Schedule(attempt.prepared.key.size, self.seed, self.qber, self.optimised)
        self._frames = self._schedule.split(attempt.prepared.key)
        self._passes = 0
        # For each frame, a row a pass: the parities of its prefixes, packed.
        self._prefixes = [np.empty((0, self._schedule.frame_bits // 8 + 1), np.uint8) for _ in self._frames]
        self._first_pass_cuts: list[list[Indices]] = [[] for _ in self._frames]

    def begin(self) -> wire.Answer:
        answer = self._tell(self._next_pass())
        answer.cascade.qber = self.qber
        return answer

    def answer(self, ask: wire.Ask) -> wire.Answer:
        expect(ask.HasField("cascade"), "expected a Cascade request")
        questions = ask.cascade.questions
        if not questions:
            return self._tell(self._next_pass())
        expect(len(questions) == len(self._frames) and any(questions), "questions come frame by frame")
        if sum(map(len, questions)) // 4 > self.account.room():
            raise self.account.cap_reached()
        return self._tell([self._look_up(frame, asked) for frame, asked in enumerate(questions)])

    def _next_pass(self) -> list[Bits]:
        expect(self._passes < MAX_PASSES, f"Cascade has at most {MAX_PASSES} passes")
        told = []
        for frame, plan in enumerate(self._schedule.passes(self._passes, self._first_pass_cuts)):
            prefixes = np.zeros(self._schedule.frame_bits + 1, np.uint8)
            np.bitwise_xor.accumulate(
                self._frames[frame].take(plan.order), out=prefixes[1 : plan.order.size + 1]
            )
            self._prefixes[frame] = np.vstack(
                (self._prefixes[frame], np.packbits(prefixes, bitorder="little"))
            )
            told.append(prefixes[plan.cuts[plan.told]])
            if self._passes == 0:
                self._first_pass_cuts[frame].append(plan.cuts)
        self._passes += 1
        return told

    def _look_up(self, frame: int, asked: bytes) -> Bits:
        expect(
            len(asked) % 4 == 0 and len(asked) <= 4 * self._schedule.frame_bits, "the questions are malformed"
        )
        questions = np.frombuffer(asked, np.uint32)
        passes, positions = questions >> POSITION_BITS, questions & np.uint32((1 << POSITION_BITS) - 1)
        expect(
            ((passes < self._passes) & (positions - 1 < self._schedule.frame_bits)).all(),
            "a question lies outside the passes so far",
        )
        if self._passes == 1:
            self._first_pass_cuts[frame].append(positions)
        return np.asarray(self._prefixes[frame][passes, positions >> 3] >> (positions & 7) & 1, np.uint8)

    def _tell(self, parities: list[Bits]) -> wire.Answer:
        told = BitString.pack(np.concatenate(parities))
        # Bob's next questions betray his own parity of each.
        self.account.charge(leaked=told.size, feedback=told.size)
        return wire.Answer(cascade=wire.CascadeAnswer(parities=bits_message(told)))


class OptimisedCascade(Cascade):
    optimised = True
