"""Runs Alice's side of Cascade, in which she only serves parities.

Each *pass* puts a frame's bits in a new order. Alice tells the parity of any *prefix* of that order, which
means of its first so many bits, and each such parity leaks one bit. A *cut* is a position at which a prefix
ends.
"""

import numpy as np

from keymend.alice.methods.base import Method
from keymend.common.bits import Bits, BitString, Indices
from keymend.common.cascade.schedule import MAX_PASSES, POSITION_BITS, Schedule
from keymend.common.errors import expect
from keymend.common.session.attempt import Attempt
from keymend.common.wire.fields import bits_message
from keymend.v1 import peer_pb2 as wire


class Cascade(Method):
    """Tells the parities that open each pass, and those that Bob asks for as he searches for errors."""

    optimised = False

    def __init__(self, attempt: Attempt) -> None:
        super().__init__(attempt)
        self._schedule = Schedule(attempt.prepared.key.size, self.seed, self.qber, self.optimised)
        self._frames = self._schedule.split(attempt.prepared.key)
        self._passes = 0
        # Each frame has an array with a row for each pass. The row holds the packed parities of all prefixes.
        self._prefixes = [np.empty((0, self._schedule.frame_bits // 8 + 1), np.uint8) for _ in self._frames]
        # The optimised schedule plans its second pass from where the first pass was cut.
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
        """Starts the next pass, and returns for each frame the parities that open it."""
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
        """Returns the parities that Bob has asked for in one frame.

        Each question is a 32-bit number, with the pass in its high bits and the prefix's length in its low
        bits.
        """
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
        """Charges for the parities of all frames, and returns the answer that holds them."""
        told = BitString.pack(np.concatenate(parities))
        # Each parity also costs a bit of feedback, since Bob's next questions show whether his own agrees.
        self.account.charge(leaked=told.size, feedback=told.size)
        return wire.Answer(cascade=wire.CascadeAnswer(parities=bits_message(told)))


class OptimisedCascade(Cascade):
    """Runs Cascade with the schedule of `cascade-optimised`."""

    optimised = True
