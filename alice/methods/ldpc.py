"""Alice's side of the LDPC methods: choose a rate, send the syndromes, reveal more on request."""

from __future__ import annotations

import math
import secrets
from abc import abstractmethod
from functools import lru_cache
from typing import ClassVar

import numpy as np

from keymend.alice.forecast import Forecast
from keymend.alice.methods.base import Method
from keymend.common.bits import Bits, BitString, Words, ceil_div
from keymend.common.entropy import qber_with_entropy
from keymend.common.errors import UNRELATED_KEYS_ADVICE, BlockError, Reason, expect
from keymend.common.ldpc import classic, policy, sizes, sketch
from keymend.common.ldpc.code import LANES, Code, CodeShape, shared_code
from keymend.common.ldpc.ensembles import FEWEST_ROWS, fit
from keymend.common.ldpc.layout import PuncturedLayout, WordLayout
from keymend.common.ldpc.policy import Policy, caution_for, need_spread
from keymend.common.ldpc.probe import probe_checks, probe_degrees
from keymend.common.protocol.block import Task
from keymend.common.protocol.wire import bits_message
from keymend.v1 import peer_pb2 as wire

_SMALLEST_PROBED_BITS = 4096
_PROBE_WORTH = 0.6  # of a designed row
_RATE_GRID = 1.03  # between the codes that get built; splitting covers the rest
_TOO_VAGUE = 0.15


class _SyndromeSender(Method):
    """What the LDPC methods share. They differ in how a frame is laid out and what a reveal is."""

    _code: Code
    _words: Words  # a row a frame

    def __init__(self, task: Task, forecast: Forecast, frames: int, columns: int) -> None:
        super().__init__(task, forecast)
        self._framing = wire.LdpcFraming(frames=frames, columns=columns)
        self._frame_bits = ceil_div(task.key.size, frames)
        self._cuts_told = [0] * frames
        self._sums_told = [0] * frames
        self._reveals = 0
        self._feedback_bits = 8 * frames

    @abstractmethod
    def _lower_rate(self, frame: int, rows: int) -> wire.LdpcReveal | None:
        """Up to 64 more bits for each row; None when there is nothing more to give."""

    def answer(self, ask: wire.Ask) -> wire.Answer:
        asked = self._sizes(ask)
        self._reveals += 1
        if self.task.max_reveals is not None and self._reveals > self.task.max_reveals:
            raise BlockError(Reason.REVEAL_LIMIT, f"not decoded after {self.task.max_reveals} reveals")
        reveals = [self._reveal(frame, size) for frame, size in enumerate(asked) if size != sizes.ACK]
        return self._send(wire.LdpcAnswer(reveals=reveals))

    def _sizes(self, ask: wire.Ask) -> bytes:
        asked = ask.ldpc.sizes
        expect(
            len(asked) == self._framing.frames and any(asked), "expected a size for each frame, and a NACK"
        )
        return asked

    def _reveal(self, frame: int, size: int) -> wire.LdpcReveal:
        if count := sizes.sums_asked(size):
            told = self._sums_told[frame]
            expect(told + count <= sketch.MAX_SUMS, f"a frame has at most {sketch.MAX_SUMS} power sums")
            self._sums_told[frame] += count
            self.task.account.charge(leaked=count * sketch.sum_bits(self._framing.columns))
            return wire.LdpcReveal(frame=frame, power_sums=sketch.power_sums(self._words[frame], told, count))
        # Whatever room the cap leaves is worth a last try.
        rows = min(sizes.rows_asked(size), self._room // LANES)
        if rows <= 0:
            raise self.task.account.cap_reached()
        if (reveal := self._lower_rate(frame, rows)) is None:
            raise BlockError(
                Reason.REVEAL_LIMIT, f"not decoded, and nothing is left to reveal; {UNRELATED_KEYS_ADVICE}"
            )
        return reveal

    def _parities(self, frame: int, count: int) -> wire.LdpcReveal:
        parities = self._code.running_parities(self._words[frame], self._cuts_told[frame], count)
        self._cuts_told[frame] += parities.size
        self.task.account.charge(leaked=LANES * parities.size)
        return wire.LdpcReveal(frame=frame, parities=parities.tobytes())

    def _syndromes(self, shape: CodeShape, rows: int) -> wire.LdpcAnswer:
        self._code = shared_code(shape)
        named = wire.LdpcCode.FromString(_name_of(shape))
        named.fingerprint, named.qber = self._code.fingerprint, self.qber
        return wire.LdpcAnswer(
            code=named, reveals=[self._parities(frame, rows) for frame in range(len(self._words))]
        )

    @property
    def _room(self) -> int:
        return self.task.account.room(self._feedback_bits)

    def _send(self, answer: wire.LdpcAnswer) -> wire.Answer:
        self.task.account.charge(feedback=self._feedback_bits)
        return wire.Answer(ldpc=answer)


class Ldpc(_SyndromeSender):
    """A code fitted to the block, whose checks are split on request."""

    policy: ClassVar[Policy] = policy.LEAN

    def __init__(self, task: Task, forecast: Forecast) -> None:
        words = ceil_div(task.key.size, LANES)
        frames = ceil_div(words, self.policy.max_columns)
        # Lengths share a code when they agree in their leading seven bits; the rest is shortened.
        grain = 1 << max(ceil_div(words, frames).bit_length() - 7, 0)
        super().__init__(task, forecast, frames, ceil_div(words, frames * grain) * grain)
        self._layout = WordLayout(task.key.size, frames, self._framing.columns, task.seed)
        self._words = self._layout.spread(task.key)
        self._probe_rows = 0

    def begin(self) -> wire.Answer:
        forecast = self.forecast
        if (
            forecast.qber is None or forecast.spread > _TOO_VAGUE
        ) and self._frame_bits >= _SMALLEST_PROBED_BITS:
            answer = wire.LdpcAnswer(probe=self._probe())
        else:
            aim = self.policy.deviations(self._framing.frames, self.task.max_reveals)
            answer = self._fitted_syndromes(
                math.exp(aim * need_spread(self.qber, self._frame_bits, forecast.spread))
            )
        answer.framing.CopyFrom(self._framing)
        return self._send(answer)

    def answer(self, ask: wire.Ask) -> wire.Answer:
        if self._cuts_told[0]:
            return super().answer(ask)
        # To a probe, Bob answers with the rows that the Shannon limit would need.
        self.qber = qber_with_entropy(sizes.rows_asked(self._sizes(ask)[0]) / self._layout.key_columns)
        aim = caution_for(self._framing.frames) * need_spread(self.qber, self._frame_bits, 0)
        return self._send(self._fitted_syndromes(math.exp(aim)))

    def _probe(self) -> wire.LdpcProbe:
        degrees = probe_degrees(
            self.task.key.size, self._frame_bits, self.forecast.lowest, self.forecast.highest
        )
        self._probe_rows = len(degrees)
        parities = probe_checks(self.task.seed, degrees, self._layout.key_columns).syndrome(self._words[0])
        self.task.account.charge(leaked=LANES * parities.size)
        return wire.LdpcProbe(row_degrees=degrees, parities=parities.tobytes())

    def _fitted_syndromes(self, factor: float) -> wire.LdpcAnswer:
        frames, columns = self._framing.frames, self._framing.columns
        wanted = factor * self.policy.first_rows(self.qber, self._frame_bits)
        if frames == 1:
            wanted -= _PROBE_WORTH * self._probe_rows
        rows = min(max(round(wanted), FEWEST_ROWS), columns, self._room // (LANES * frames))
        if rows <= 0:
            raise self.task.account.cap_reached()
        built = min(math.ceil(_RATE_GRID ** math.floor(math.log(rows, _RATE_GRID))), rows)
        return self._syndromes(fit(self.policy.family_for(self.qber, self._frame_bits), columns, built), rows)

    def _lower_rate(self, frame: int, rows: int) -> wire.LdpcReveal | None:
        reveal = self._parities(frame, rows)
        return reveal if reveal.parities else None


class LdpcFast(Ldpc):
    policy = policy.FAST


class LdpcClassic(_SyndromeSender):
    """A code from the paper's pool, punctured and shortened; a reveal shortens punctured bits."""

    def __init__(self, task: Task, forecast: Forecast) -> None:
        super().__init__(task, forecast, *classic.framing(task.key.size))
        self._hidden: list[Bits] = []  # for each frame, the punctured values not yet revealed

    def begin(self) -> wire.Answer:
        frames, columns = self._framing.frames, self._framing.columns
        shape = self._choose_code()
        punctured = classic.punctured_bits(
            shape, self._frame_bits, classic.syndrome_target(self.qber, self._frame_bits)
        )
        order = classic.hiding_columns(shape)
        layout = PuncturedLayout(self.task.key.size, frames, order, columns, punctured, self.task.seed)
        self._words = layout.spread(self.task.key)
        for frame in self._words:
            # The credit below holds only because these values are private and their columns independent.
            fill = np.frombuffer(secrets.token_bytes(ceil_div(punctured, 8)), np.uint8)
            self._hidden.append(np.unpackbits(fill, count=punctured))
            frame |= layout.place(layout.punctured, self._hidden[-1])
        self.task.account.charge(leaked=-punctured * frames)
        answer = self._syndromes(shape, shape.rows)
        answer.code.punctured_bits = punctured
        answer.framing.CopyFrom(self._framing)
        return self._send(answer)

    def _choose_code(self) -> CodeShape:
        """The highest rate that suffices, with punctured bits to spare if they may be revealed."""
        needed = classic.syndrome_target(self.qber, self._frame_bits)
        if self.task.max_reveals != 0:
            needed *= math.exp(3 * need_spread(self.qber, self._frame_bits, self.forecast.spread))
        pool = classic.pool(self._framing.columns)
        # Caution must not choose a code whose reveals the cap would never allow.
        most_rows = self._room // (LANES * self._framing.frames)
        pool = [shape for shape in pool if shape.rows <= most_rows] or pool[:1]
        return next((shape for shape in pool if LANES * shape.rows >= needed), pool[-1])

    def _lower_rate(self, frame: int, rows: int) -> wire.LdpcReveal | None:
        hidden = self._hidden[frame]
        self._hidden[frame], values = np.split(hidden, [max(hidden.size - LANES * rows, 0)])
        self.task.account.charge(leaked=values.size)
        return (
            wire.LdpcReveal(frame=frame, punctured_values=bits_message(BitString.pack(values)))
            if values.size
            else None
        )


@lru_cache(maxsize=256)
def _name_of(shape: CodeShape) -> bytes:
    degrees, counts = zip(*shape.columns_by_degree, strict=True)
    return wire.LdpcCode(degrees=degrees, counts=counts, rows=shape.rows).SerializeToString()
