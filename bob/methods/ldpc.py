"""Bob's side of the LDPC methods: decode every frame, and ask for more where one stalls."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from keymend.bob.methods.base import Method
from keymend.bob.methods.ldpc_frame import Frame, Probe, Setup
from keymend.bob.methods.ldpc_sizing import Sizing
from keymend.bob.workers import Workers
from keymend.common.bits import BitString, Words, ceil_div
from keymend.common.block import Task
from keymend.common.errors import BlockError, ProtocolError, Reason, expect
from keymend.common.ldpc import classic, probe, sizes
from keymend.common.ldpc.code import LANES, Code, CodeShape, shared_code
from keymend.common.ldpc.layout import MAX_COLUMNS, PuncturedLayout, WordLayout
from keymend.common.ldpc.policy import POLICIES
from keymend.common.wire import read_qber, read_words
from keymend.v1 import peer_pb2 as wire

_MAX_DEGREE = 128
_MAX_MEAN_DEGREE = 16
# Decoding costs time and memory by the edge. Our densest codes have 9.5 for each word of key.
_EDGES_A_WORD = 10
_SPARE_EDGES = 1 << 17
_MIN_COLUMNS = 256  # where a block has several frames
# Past this much for a block's stalled decoders, they start afresh instead.
_KEPT_DECODER_BYTES = 150 << 20


class Ldpc(Method):
    def __init__(self, task: Task, workers: Workers) -> None:
        super().__init__(task, workers)
        self._classic = task.method == "ldpc-classic"
        self._policy = POLICIES[task.method]
        self._framing: wire.LdpcFraming | None = None
        self._probe: Probe | None = None
        self._frames: list[Frame] = []
        self._asked = b""
        self._reveals_left = task.max_reveals

    def receive(self, answer: wire.Answer) -> wire.Ask | BitString:
        expect(answer.HasField("ldpc"), "expected an LDPC answer")
        told, first = answer.ldpc, self._framing is None
        expect(told.HasField("framing") == first, "the framing comes once, first")
        if first:
            self._lay_out(told.framing)
        self.task.account.charge(feedback=8 * self._sizing.frames)
        if told.HasField("probe"):
            expect(first and not self._classic and not told.reveals, "a probe comes alone, first")
            return self._answer_probe(told.probe)
        expect(told.HasField("code") == (not self._frames), "the code comes once, with the syndromes")
        credit = 0 if self._frames else self._set_up_frames(told.code)
        asked = [frame for frame, size in enumerate(self._asked) if size != sizes.ACK]
        expect([reveal.frame for reveal in told.reveals] == asked, "expected a reveal for each NACK")
        expect(
            all(len(each.power_sums) == sizes.sums_asked(self._asked[each.frame]) for each in told.reveals),
            "a reveal is not of the kind asked for",
        )
        self.task.account.charge(
            leaked=sum(self._frames[each.frame].take(each) for each in told.reveals) - credit
        )
        self._kept_bytes = 0
        self.workers.run_each(self._decode, [self._frames[index] for index in asked])
        patterns = [frame.pattern for frame in self._frames if frame.pattern is not None]
        if len(patterns) == len(self._frames):
            return self._layout.gather(np.array(patterns))
        return self._ask(
            [sizes.ACK if frame.pattern is not None else self._size_for(frame) for frame in self._frames]
        )

    def try_again(self) -> wire.Ask:
        """Some frame settled on a wrong word, and nothing says which."""
        if self._classic:
            return self._ask([self._size_for(frame) for frame in self._frames])
        suspect = len(self._frames) <= 2
        return self._ask(
            [self._sizing.for_sums(frame, suspect) or self._size_for(frame) for frame in self._frames]
        )

    def _decode(self, frame: Frame) -> None:
        frame.decode()
        if frame.pattern is None:
            self._kept_bytes += frame.decoder_bytes
            if self._kept_bytes > _KEPT_DECODER_BYTES:
                frame.restart()

    def _size_for(self, frame: Frame) -> int:
        size_for = self._sizing.for_punctured_frame if self._classic else self._sizing.for_frame
        return size_for(frame, self._reveals_left)

    def _ask(self, asked: list[int]) -> wire.Ask:
        if self._reveals_left is not None:
            if self._reveals_left == 0:
                raise BlockError(Reason.REVEAL_LIMIT, f"not decoded after {self.task.max_reveals} reveals")
            self._reveals_left -= 1
        self._asked = bytes(asked)
        return wire.Ask(ldpc=wire.LdpcAsk(sizes=self._asked))

    def _lay_out(self, framing: wire.LdpcFraming) -> None:
        key, frames, columns = self.task.key, framing.frames, framing.columns
        words = ceil_div(key.size, LANES)
        expect(
            columns <= MAX_COLUMNS
            and words <= frames * columns <= 2 * words
            and frames <= ceil_div(words, _MIN_COLUMNS),
            "the frames do not fit the block",
        )
        self._framing = framing
        self._sizing = Sizing(self._policy, self.task.account.limits, frames, ceil_div(key.size, frames))
        self._layout: WordLayout | PuncturedLayout
        if not self._classic:
            self._layout = WordLayout(key.size, frames, columns, self.task.seed)
            self._words: Words = self._layout.spread(key)

    def _answer_probe(self, told: wire.LdpcProbe) -> wire.Ask:
        assert isinstance(self._layout, WordLayout)
        degrees, parities = list(told.row_degrees), read_words(told.parities, "the probe")
        expect(
            0 < len(degrees) == parities.size <= probe.MAX_ROWS, "the probe has a word for each of its rows"
        )
        expect(1 <= min(degrees) <= max(degrees) <= probe.MAX_DEGREE, "a probe row's degree is out of range")
        self.task.account.charge(leaked=LANES * parities.size)
        checks = probe.probe_checks(self.task.seed, degrees, self._layout.key_columns)
        self._probe = Probe(checks, parities ^ checks.syndrome(self._words[0]))
        estimate = probe.Estimate.from_checks(checks.row_ends, self._probe.differences)
        size = self._sizing.for_probe(estimate, self._reveals_left)
        return wire.Ask(ldpc=wire.LdpcAsk(sizes=bytes([size]) * self._sizing.frames))

    def _set_up_frames(self, named: wire.LdpcCode) -> int:
        """Returns how many bits of the syndromes the punctured bits hide."""
        assert self._framing is not None
        key, frames, columns = self.task.key, self._framing.frames, self._framing.columns
        shape, code = _read_code(
            named, columns, (_EDGES_A_WORD * ceil_div(key.size, LANES) + _SPARE_EDGES) // frames
        )
        punctured = named.punctured_bits
        if self._classic:
            order = classic.hiding_columns(shape)
            expect(
                punctured <= min(LANES * order.size, LANES * columns - self._sizing.frame_bits),
                "more bits are punctured than the code can hide",
            )
            self._layout = PuncturedLayout(key.size, frames, order, columns, punctured, self.task.seed)
            self._words = self._layout.spread(key)
        else:
            expect(punctured == 0, "only ldpc-classic punctures")
        setup = Setup(code, self._layout, self.workers.kernel, self._policy.patience)
        # After a probe Alice aims low on purpose; the decoder does best with the likeliest QBER.
        qber = min(read_qber(named.qber) * (1.1 if self._probe else 1), 0.5)
        self._frames = [
            Frame(setup, index, words, qber, None if index else self._probe)
            for index, words in enumerate(self._words)
        ]
        self._asked = b"\x01" * frames
        return punctured * frames


def _read_code(named: wire.LdpcCode, columns: int, most_edges: int) -> tuple[CodeShape, Code]:
    expect(0 < len(named.degrees) == len(named.counts) <= _MAX_DEGREE, "the code's degrees are malformed")
    degrees = list(named.degrees)
    expect(
        all(low < high for low, high in pairwise([0, *degrees, _MAX_DEGREE + 1])) and all(named.counts),
        "the code's degrees must rise, and each have columns",
    )
    shape = CodeShape(tuple(zip(degrees, named.counts, strict=True)), named.rows)
    expect(
        shape.columns == columns
        and 1 <= shape.rows <= columns
        and shape.edges <= min(_MAX_MEAN_DEGREE * columns, most_edges),
        "the code does not fit the frame",
    )
    try:
        code = shared_code(shape)
    except ValueError as error:
        raise ProtocolError(str(error)) from None
    if code.fingerprint != named.fingerprint:
        raise BlockError(
            Reason.CODE_MISMATCH,
            f"Alice built code {named.fingerprint[:8].hex()}, Bob {code.fingerprint.hex()}; "
            "run the same release at both sites",
        )
    return shape, code
