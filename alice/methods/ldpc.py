"""Alice's side of the LDPC methods: choose a rate, send the syndromes, reveal more on request."""

import math
from abc import abstractmethod
from functools import lru_cache
from typing import ClassVar

import numpy as np

from keymend.alice.methods.base import Method
from keymend.common.bits import Bits, BitString, Words, ceil_div
from keymend.common.entropy import qber_with_entropy
from keymend.common.errors import Reason, TooDifferent, expect
from keymend.common.ldpc import classic, rate, sizes, sketch
from keymend.common.ldpc.code import LANES, Code, CodeShape, shared_code
from keymend.common.ldpc.ensembles import FEWEST_ROWS, fit
from keymend.common.ldpc.layout import PuncturedLayout, WordLayout
from keymend.common.ldpc.probe import MAX_PROBES, probe_checks
from keymend.common.ldpc.rate_feedback import EVEN_SHARE_LEVEL, charge_for_rate_feedback
from keymend.common.session.attempt import Attempt
from keymend.common.session.forecast import VAGUE, Forecast
from keymend.common.wire.fields import bits_message
from keymend.v1 import peer_pb2 as wire


class SyndromeSender(Method):
    """What the LDPC methods share. They differ in how a frame is laid out and what a reveal is."""

    _code: Code
    _words: Words  # a row a frame: all that power sums may mend

    def _frame(self, frames: int, columns: int) -> None:
        self._framing = wire.LdpcFraming(frames=frames, columns=columns)
        self._frame_bits = ceil_div(self.key.size, frames)
        self._cuts_told = [0] * frames
        self._sums_told = [0] * frames
        self._feedback_bits = 8 * frames

    @abstractmethod
    def _lower_rate(self, frame: int, rows: int) -> wire.LdpcReveal | None:
        """Up to 64 more bits for each row; None when there is nothing more to give."""

    def answer(self, ask: wire.Ask) -> wire.Answer:
        asked = self._sizes(ask)
        self.attempt.count_reveal()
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
            self.account.charge(leaked=count * sketch.sum_bits(self._words[frame].size))
            return wire.LdpcReveal(frame=frame, power_sums=sketch.power_sums(self._words[frame], told, count))
        # Whatever room the cap leaves is worth a last try.
        rows = min(sizes.rows_asked(size), self._room // LANES)
        if rows <= 0:
            raise self.account.cap_reached()
        if (reveal := self._lower_rate(frame, rows)) is None:
            raise TooDifferent(Reason.REVEAL_LIMIT, "not decoded, and nothing is left to reveal")
        return reveal

    def _parities(self, frame: int, count: int) -> wire.LdpcReveal:
        parities = self._code.running_parities(self._words[frame], self._cuts_told[frame], count)
        self._cuts_told[frame] += parities.size
        self.account.charge(leaked=LANES * parities.size)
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
        return self.account.room(self._feedback_bits)

    def _send(self, answer: wire.LdpcAnswer) -> wire.Answer:
        self.account.charge(feedback=self._feedback_bits)
        return wire.Answer(ldpc=answer)


class Ldpc(SyndromeSender):
    """A code fitted to the block, whose checks are split on request."""

    policy: ClassVar[rate.Policy] = rate.LEAN

    def __init__(self, attempt: Attempt) -> None:
        words = ceil_div(attempt.prepared.key.size, LANES)
        frames = ceil_div(words, self.policy.max_columns)
        # Lengths that are nearly the same share a code; the rest is shortened.
        grain = rate.grain(ceil_div(words, frames))
        super().__init__(attempt)
        self._frame(frames, ceil_div(words, frames * grain) * grain)
        self._layout = WordLayout(attempt.prepared.key.size, frames, self._framing.columns, self.seed)
        self._words = self._layout.spread(attempt.prepared.key)
        self._probe_degrees: list[int] = []
        self._probes_left = MAX_PROBES
        charge_for_rate_feedback(attempt)
        # Below 1 where Bob knows which bits are likelier to be wrong.
        shares = {width: share for width, share, _ in attempt.context.memory.get("shares", ())}
        self.entropy_share: float = shares.get(attempt.prepared.class_bits, 1)

    def learn(self, done: wire.Done) -> None:
        """Keeps the entropy share that Bob reports, for each width of his labels."""
        level, memory, width = (
            done.quantised_entropy,
            self.attempt.context.memory,
            self.attempt.prepared.class_bits,
        )
        expect(0 < level <= EVEN_SHARE_LEVEL, "the entropy grade is out of range")
        others = [each for each in memory.get("shares", ()) if each[0] != width]
        memory["shares"] = [*others, (width, level / EVEN_SHARE_LEVEL, 1)]

    def begin(self) -> wire.Answer:
        forecast, reveals = self.forecast, self.attempt.reveals_left
        unhurried = reveals is None or reveals > 1
        unproven = forecast.on_trust and self.qber < rate.SAFE_HINT and unhurried
        vague = forecast.qber is None or forecast.spread > VAGUE
        if (vague or unproven) and self._frame_bits >= rate.SMALLEST_PROBED_BITS:
            # Rows cost most where the QBER is lowest. If it is higher, a second probe may follow.
            least = forecast.lowest if self._probes_left > 1 and unhurried else forecast.highest
            answer = self._probe(rate.probe_rows(self.key.size, least), forecast.lowest, forecast.highest)
        else:
            answer = self._as_forecast()
        answer.framing.CopyFrom(self._framing)
        return self._send(answer)

    def answer(self, ask: wire.Ask) -> wire.Answer:
        if self._cuts_told[0]:
            return super().answer(ask)
        # To a probe, Bob answers with the rows that the Shannon limit would need.
        shown = qber_with_entropy(sizes.rows_asked(self._sizes(ask)[0]) / self._layout.key_columns)
        told = len(self._probe_degrees)
        spread = rate.PROBE_SPREAD / math.sqrt(told)
        if self.forecast.on_trust and shown < self.qber:
            return self._send(self._as_forecast())
        if self._probes_left and (rows := rate.probe_rows(self.key.size, shown)) > told + min(told, 3):
            return self._send(
                self._probe(rows - told, shown * math.exp(spread), shown * math.exp(5 * spread))
            )
        self.qber = shown
        # He aims low, so the rows will be split.
        return self._send(self._fitted_syndromes(1, math.exp(spread)))

    def _as_forecast(self) -> wire.LdpcAnswer:
        aim = rate.aim(rate.FIRST_AIM, self.attempt.reveals_left, self._framing.frames)
        return self._fitted_syndromes(
            math.exp(aim * rate.spread(self.qber, self._frame_bits, self.forecast.spread))
        )

    def _probe(self, rows: int, lowest: float, highest: float) -> wire.LdpcAnswer:
        degrees = rate.probe_degrees(rows, self._frame_bits, lowest, highest)
        self._probe_degrees += degrees
        self._probes_left -= 1
        checks = probe_checks(self.seed, self._probe_degrees, self._layout.key_columns)
        self.account.charge(leaked=LANES * rows)
        parities = checks.syndrome(self._words[0])[-rows:]
        return wire.LdpcAnswer(probe=wire.LdpcProbe(row_degrees=degrees, parities=parities.tobytes()))

    def _fitted_syndromes(self, factor: float, growth: float = 1) -> wire.LdpcAnswer:
        frames, columns = self._framing.frames, self._framing.columns
        # The link's unevenness may have changed, which only a reveal could make good.
        share = self.entropy_share if self.attempt.reveals_left != 0 else 1
        wanted, bend = factor * self.policy.need(self.qber, self._frame_bits, share), rate.bend(share)
        final = growth * wanted * bend**2
        family = self.policy.family(self.qber, self._frame_bits)
        degree_two = (rate.DEGREE_TWO if growth > 1 or (family, bend) == ("long", 1) else 1) / bend
        if growth > 1:
            wanted = max(wanted, min(self.policy.need(Forecast.lowest, self._frame_bits), rate.SOUND_ROWS))
        wanted -= len(self._probe_degrees) * (frames == 1)
        rows = min(max(round(wanted), FEWEST_ROWS), columns, self._room // (LANES * frames))
        if rows <= 0:
            raise self.account.cap_reached()
        shape = fit(family, columns, rate.on_the_grid(rows), degree_two, rate.on_the_grid(max(final, rows)))
        return self._syndromes(shape, rows)

    def _lower_rate(self, frame: int, rows: int) -> wire.LdpcReveal | None:
        reveal = self._parities(frame, rows)
        return reveal if reveal.parities else None


class LdpcFast(Ldpc):
    policy = rate.FAST


class LdpcClassic(SyndromeSender):
    """A code from the paper's pool, punctured and shortened; a reveal shortens punctured bits."""

    def __init__(self, attempt: Attempt) -> None:
        super().__init__(attempt)
        self._frame(*classic.framing(attempt.prepared.key.size))
        self._hidden: list[Bits] = []  # for each frame, the punctured values not yet revealed

    def begin(self) -> wire.Answer:
        frames, columns = self._framing.frames, self._framing.columns
        shape = self._choose_code()
        punctured = classic.punctured_bits(
            shape, self._frame_bits, classic.syndrome_target(self.qber, self._frame_bits)
        )
        order = classic.hiding_columns(shape)
        layout = PuncturedLayout(self.key.size, frames, order, columns, punctured, self.seed)
        self._words = layout.spread(self.key)
        for frame in self._words:
            # The credit below holds only because these values are private and their columns independent.
            fill = np.frombuffer(self.attempt.context.random(ceil_div(punctured, 8)), np.uint8)
            self._hidden.append(np.unpackbits(fill, count=punctured))
            frame |= layout.place(layout.punctured, self._hidden[-1])
        self.account.charge(leaked=-punctured * frames)
        answer = self._syndromes(shape, shape.rows)
        answer.code.punctured_bits = punctured
        answer.framing.CopyFrom(self._framing)
        return self._send(answer)

    def _choose_code(self) -> CodeShape:
        """The highest rate that suffices, with punctured bits to spare if they may be revealed."""
        needed = classic.syndrome_target(self.qber, self._frame_bits)
        if self.attempt.reveals_left != 0:
            needed *= math.exp(rate.SAFE_AIM * rate.spread(self.qber, self._frame_bits, self.forecast.spread))
        pool = classic.pool(self._framing.columns)
        # Caution must not choose a code whose reveals the cap would never allow.
        most_rows = self._room // (LANES * self._framing.frames)
        pool = [shape for shape in pool if shape.rows <= most_rows] or pool[:1]
        return next((shape for shape in pool if LANES * shape.rows >= needed), pool[-1])

    def _lower_rate(self, frame: int, rows: int) -> wire.LdpcReveal | None:
        hidden = self._hidden[frame]
        self._hidden[frame], values = np.split(hidden, [max(hidden.size - LANES * rows, 0)])
        self.account.charge(leaked=values.size)
        return (
            wire.LdpcReveal(frame=frame, punctured_values=bits_message(BitString.pack(values)))
            if values.size
            else None
        )


@lru_cache(maxsize=256)
def _name_of(shape: CodeShape) -> bytes:
    degrees, counts = zip(*shape.columns_by_degree, strict=True)
    return wire.LdpcCode(degrees=degrees, counts=counts, rows=shape.rows).SerializeToString()
