"""Runs Alice's side of the LDPC methods: she chooses a code, sends syndromes, and reveals more on request.

A block is cut into *frames*, which are corrected separately. A frame is made of 64-bit words, called
*columns*. A *code* lists the parities to tell of a frame, in *rows* of 64, and their values are the frame's
*syndrome*. Where Bob's decoder *stalls*, which means that it gets no further, he asks for a *reveal* of more
bits. That may hold *power sums*, from which algebra locates a few wrong bits exactly.

A *probe* is a few rows of short parities that are sent before any code is chosen, so that Bob can estimate
the QBER. docs/rate-control.md explains how the number of rows is chosen.
"""

import math
from abc import abstractmethod
from functools import lru_cache
from typing import ClassVar

import numpy as np

from keymend.alice.methods.base import Method
from keymend.alice.methods.tree import FAST_TREE, LEAN_TREE, Tree
from keymend.common.bits import Bits, BitString, Words, ceil_div
from keymend.common.entropy import qber_with_entropy
from keymend.common.errors import Reason, TooDifferent, expect
from keymend.common.ldpc import classic, rate, sizes, sketch
from keymend.common.ldpc.code import LANES, Code, CodeShape, shared_code
from keymend.common.ldpc.ensembles import FEWEST_ROWS, fit
from keymend.common.ldpc.layout import PuncturedLayout, WordLayout
from keymend.common.ldpc.probe import MAX_PROBES, probe_checks
from keymend.common.ldpc.rate_feedback import (
    EVEN_SHARE_LEVEL,
    charge_for_rate_feedback,
    read_share_level,
    share_level_of,
)
from keymend.common.session.attempt import Attempt
from keymend.common.session.forecast import VAGUE, Forecast
from keymend.common.wire.fields import bits_message
from keymend.v1 import peer_pb2 as wire


class SyndromeSender(Method):
    """Sends each frame's syndrome, and answers Bob's requests for more, for all the LDPC methods.

    Its subclasses differ in how a frame is laid out, and in what a reveal holds.
    """

    _code: Code
    # This array has an entry for each frame, which holds all the words that power sums may mend.
    _words: Words

    def _frame(self, frames: int, columns: int) -> None:
        """Records how the block is cut into frames, and starts the counts of what each has been told."""
        self._framing = wire.LdpcFraming(frames=frames, columns=columns)
        self._frame_bits = ceil_div(self.key.size, frames)
        self._cuts_told = [0] * frames
        self._sums_told = [0] * frames
        self._feedback_bits = 8 * frames

    @abstractmethod
    def _lower_rate(self, frame: int, rows: int) -> wire.LdpcReveal | None:
        """Returns a reveal of up to 64 bits for each row asked for, or None if the frame has no more."""

    def answer(self, ask: wire.Ask) -> wire.Answer:
        asked = self._sizes(ask)
        self.attempt.count_reveal()
        reveals = [self._reveal(frame, size) for frame, size in enumerate(asked) if size != sizes.ACK]
        return self._send(wire.LdpcAnswer(reveals=reveals))

    def _sizes(self, ask: wire.Ask) -> bytes:
        """Returns Bob's request, which is a byte for each frame.

        The byte is either an ACK, or a NACK that says how many rows or power sums he wants.
        """
        asked = ask.ldpc.sizes
        expect(
            len(asked) == self._framing.frames and any(asked), "expected a size for each frame, and a NACK"
        )
        return asked

    def _reveal(self, frame: int, size: int) -> wire.LdpcReveal:
        """Charges for and returns what Bob's byte `size` asks for. Fails the block if nothing can be told."""
        if count := sizes.sums_asked(size):
            told = self._sums_told[frame]
            expect(told + count <= sketch.MAX_SUMS, f"a frame has at most {sketch.MAX_SUMS} power sums")
            self._sums_told[frame] += count
            self.account.charge(leaked=count * sketch.sum_bits(self._words[frame].size))
            return wire.LdpcReveal(frame=frame, power_sums=sketch.power_sums(self._words[frame], told, count))
        # If the cap leaves room for only some of the rows, those are still worth a last try.
        rows = min(sizes.rows_asked(size), self._room // LANES)
        if rows <= 0:
            raise self.account.cap_reached()
        if (reveal := self._lower_rate(frame, rows)) is None:
            raise TooDifferent(Reason.REVEAL_LIMIT, "not decoded, and nothing is left to reveal")
        return reveal

    def _parities(self, frame: int, count: int) -> wire.LdpcReveal:
        """Charges for and returns a frame's next `count` rows of parities, or as many as are left.

        The first rows are the syndrome. Each later one splits a row of checks in two.
        """
        parities = self._code.running_parities(self._words[frame], self._cuts_told[frame], count)
        self._cuts_told[frame] += parities.size
        self.account.charge(leaked=LANES * parities.size)
        return wire.LdpcReveal(frame=frame, parities=parities.tobytes())

    def _syndromes(self, shape: CodeShape, rows: int) -> wire.LdpcAnswer:
        """Builds the code, and returns an answer that names it and holds the first rows of every frame."""
        self._code = shared_code(shape)
        named = wire.LdpcCode.FromString(_name_of(shape))
        named.fingerprint, named.qber = self._code.fingerprint, self.qber
        return wire.LdpcAnswer(
            code=named, reveals=[self._parities(frame, rows) for frame in range(len(self._words))]
        )

    @property
    def _room(self) -> int:
        """Returns how many more bits Alice may tell, allowing for the feedback in Bob's reply."""
        return self.account.room(self._feedback_bits)

    def _send(self, answer: wire.LdpcAnswer) -> wire.Answer:
        """Charges for the feedback that Bob's reply will hold, and returns the answer ready to send."""
        self.account.charge(feedback=self._feedback_bits)
        return wire.Answer(ldpc=answer)


class Ldpc(SyndromeSender):
    """Fits a code to the block, and splits its checks when Bob asks for more.

    To *split* a check is to tell the parity of half of its bits, which gives Bob two shorter checks. A long
    block is handed to the polar tree instead, if `tree_policy` says so.
    """

    policy: ClassVar[rate.Policy] = rate.LEAN
    tree_policy = LEAN_TREE

    def __init__(self, attempt: Attempt) -> None:
        words = ceil_div(attempt.prepared.key.size, LANES)
        frames = ceil_div(words, self.policy.max_columns)
        # The length is rounded up, so that frames of nearly the same length share a code. The spare columns
        # are shortened, which means that they are filled with bits that both sites know.
        grain = rate.grain(ceil_div(words, frames))
        super().__init__(attempt)
        self._frame(frames, ceil_div(words, frames * grain) * grain)
        self._layout = WordLayout(attempt.prepared.key.size, frames, self._framing.columns, self.seed)
        self._probe_degrees: list[int] = []
        self._probes_left = MAX_PROBES
        charge_for_rate_feedback(attempt)
        # The entropy share is what the errors cost to correct, relative to as many evenly spread errors. It
        # is below 1 where Bob knows which bits are likelier to be wrong.
        shares = {width: share for width, share, _ in attempt.context.memory.get("shares", ())}
        self.entropy_share: float = shares.get(attempt.prepared.class_bits, 1)
        self._tree: Tree | None = None
        if self.tree_policy.suits(self, shares.get(attempt.prepared.class_bits)):
            self._tree = Tree(attempt, self.tree_policy.prices, share_level_of(self.entropy_share))
        else:
            self._words = self._layout.spread(self.key)

    def learn(self, done: wire.Done) -> None:
        """Stores the entropy share that Bob reports. The link keeps one for each width of class labels."""
        level = read_share_level(done.quantised_entropy)
        memory, width = self.attempt.context.memory, self.attempt.prepared.class_bits
        others = [each for each in memory.get("shares", ()) if each[0] != width]
        memory["shares"] = [*others, (width, level / EVEN_SHARE_LEVEL, 1)]

    def begin(self) -> wire.Answer:
        """Returns the syndromes, or a probe if the forecast is vague or rests on a low, unproven hint."""
        if self._tree:
            return self._tree.begin()
        forecast, reveals = self.forecast, self.attempt.reveals_left
        unhurried = reveals is None or reveals > 1
        unproven = forecast.on_trust and self.qber < rate.SAFE_HINT and unhurried
        vague = forecast.qber is None or forecast.spread > VAGUE
        if (vague or unproven) and self._frame_bits >= rate.SMALLEST_PROBED_BITS:
            # A probe's rows cost most where the QBER is lowest, so the probe is sized for the lowest QBER if
            # a second one can follow, should the QBER prove higher.
            least = forecast.lowest if self._probes_left > 1 and unhurried else forecast.highest
            answer = self._probe(rate.probe_rows(self.key.size, least), forecast.lowest, forecast.highest)
        else:
            answer = self._as_forecast()
        answer.framing.CopyFrom(self._framing)
        return self._send(answer)

    def answer(self, ask: wire.Ask) -> wire.Answer:
        """Returns the reveals that Bob asks for or, after a probe, either the syndromes or a second probe."""
        if self._tree:
            return self._tree.answer(ask)
        if self._cuts_told[0]:
            return super().answer(ask)
        # No syndrome has been sent, so this is Bob's reply to a probe. He gives his estimate of the QBER as
        # the number of rows that a frame would need at the Shannon limit.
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
        # Bob's estimate is low on purpose, so the code is built for rows that will be split.
        return self._send(self._fitted_syndromes(1, math.exp(spread)))

    def _as_forecast(self) -> wire.LdpcAnswer:
        """Returns syndromes that are sized for the forecast QBER."""
        aim = rate.aim(rate.FIRST_AIM, self.attempt.reveals_left, self._framing.frames)
        return self._fitted_syndromes(
            math.exp(aim * rate.spread(self.qber, self._frame_bits, self.forecast.spread))
        )

    def _probe(self, rows: int, lowest: float, highest: float) -> wire.LdpcAnswer:
        """Charges for and returns a probe of the first frame, whose rows suit a range of QBERs."""
        degrees = rate.probe_degrees(rows, self._frame_bits, lowest, highest)
        self._probe_degrees += degrees
        self._probes_left -= 1
        checks = probe_checks(self.seed, self._probe_degrees, self._layout.key_columns)
        self.account.charge(leaked=LANES * rows)
        parities = checks.syndrome(self._words[0])[-rows:]
        return wire.LdpcAnswer(probe=wire.LdpcProbe(row_degrees=degrees, parities=parities.tobytes()))

    def _fitted_syndromes(self, factor: float, growth: float = 1) -> wire.LdpcAnswer:
        """Fits a code to `self.qber`, and returns the answer that holds its syndromes.

        A frame gets `factor` times the rows that a typical frame needs. `growth` is the factor by which
        splitting is expected to multiply those rows later.
        """
        frames, columns = self._framing.frames, self._framing.columns
        # The link's errors may have become more even, and only a reveal could then make up for too few rows.
        # So the entropy share is not relied on when no reveal is allowed.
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
    """Runs `ldpc-fast`, whose codes leak more but decode in fewer iterations."""

    policy, tree_policy = rate.FAST, FAST_TREE


class LdpcClassic(SyndromeSender):
    """Runs the protocol of Elkouss, Martinez-Mateo and Martin, with a code from their paper's pool.

    A frame is filled up with *punctured* bits, which are random and known only to Alice, and *shortened*
    bits, which both sites know. A reveal tells the values of punctured bits, and so makes them shortened
    ones.
    """

    def __init__(self, attempt: Attempt) -> None:
        super().__init__(attempt)
        self._frame(*classic.framing(attempt.prepared.key.size))
        # For each frame, this holds the values of the punctured bits that have not been revealed yet.
        self._hidden: list[Bits] = []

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
            # Each punctured bit hides one bit of the syndrome, so the account is credited for it below. That
            # holds only because these values are private and their columns are linearly independent.
            fill = np.frombuffer(self.attempt.context.random(ceil_div(punctured, 8)), np.uint8)
            self._hidden.append(np.unpackbits(fill, count=punctured))
            frame |= layout.place(layout.punctured, self._hidden[-1])
        self.account.charge(leaked=-punctured * frames)
        answer = self._syndromes(shape, shape.rows)
        answer.code.punctured_bits = punctured
        answer.framing.CopyFrom(self._framing)
        return self._send(answer)

    def _choose_code(self) -> CodeShape:
        """Returns the code of the pool that has the highest rate, and so the fewest rows, that will suffice.

        If reveals are allowed, it adds a margin, so that there are punctured bits to reveal.
        """
        needed = classic.syndrome_target(self.qber, self._frame_bits)
        if self.attempt.reveals_left != 0:
            needed *= math.exp(rate.SAFE_AIM * rate.spread(self.qber, self._frame_bits, self.forecast.spread))
        pool = classic.pool(self._framing.columns)
        # The margin must not lead to a code whose reveals the cap would never allow.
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
    """Returns the serialised message from which Bob can build the code of this shape."""
    degrees, counts = zip(*shape.columns_by_degree, strict=True)
    return wire.LdpcCode(degrees=degrees, counts=counts, rows=shape.rows).SerializeToString()
