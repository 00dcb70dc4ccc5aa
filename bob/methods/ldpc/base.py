"""Holds what Bob's LDPC methods share: they check the code, decode every frame, and ask for more.

A block is cut into *frames*, which are corrected separately. A frame is made of 64-bit words, called
*columns*. A *code* lists the parities to tell of a frame, in *rows* of 64, and their values are the frame's
*syndrome*. An *edge* joins a row to a column that it covers, and a column's *degree* is its number of edges.
Decoding yields a *pattern*, which marks the frame's wrong bits. Where the decoder *stalls*, which means that
it gets no further, Bob asks for a *reveal* of more bits.
"""

from abc import abstractmethod
from functools import lru_cache
from itertools import pairwise
from typing import Any, Generic, TypeVar

from keymend.bob.methods.base import Method
from keymend.bob.methods.ldpc.frame import BitFrame, Frame, Setup
from keymend.bob.workers import Workers
from keymend.common.bits import BitString, Words, ceil_div
from keymend.common.errors import BlockError, Reason, expect, from_the_peer
from keymend.common.ldpc import sizes
from keymend.common.ldpc.code import LANES, Code, CodeShape, shared_code
from keymend.common.ldpc.layout import MAX_COLUMNS
from keymend.common.session.attempt import Attempt
from keymend.common.wire.fields import read_qber
from keymend.v1 import peer_pb2 as wire

_MAX_DEGREE = 128
_MAX_MEAN_DEGREE = 16
# The time and memory that decoding takes grow with the edges, so Bob limits how many Alice's code may have.
# Our densest codes have 9.5 for each word of key.
_EDGES_A_WORD = 10
_SPARE_EDGES = 1 << 17
_MIN_COLUMNS = 256  # A block may have no more frames than it takes to hold it at so many columns each.


AnyFrame = TypeVar("AnyFrame", bound=Frame[Any])
OwnFrame = TypeVar("OwnFrame", bound=BitFrame)


class FrameDecoder(Method, Generic[AnyFrame]):
    """Decodes a block's frames, and asks Alice for a reveal for each frame that stalls."""

    max_columns = MAX_COLUMNS
    feedback_bits = 8  # Each of Bob's requests holds so many bits for each frame.

    def __init__(self, attempt: Attempt, workers: Workers) -> None:
        super().__init__(attempt, workers)
        self._framing = wire.LdpcFraming()
        self._frames: list[AnyFrame] = []
        self._asked = b""

    @abstractmethod
    def _set_up_frames(self, told: wire.LdpcAnswer) -> int:
        """Builds the frames for the code that Alice names.

        Returns how many bits of the syndromes disclose nothing new, and so are not to be charged.
        """

    @abstractmethod
    def _gather(self, patterns: list[Words]) -> BitString:
        """Returns the frames' error patterns as one string of bits, in the key's order."""

    @abstractmethod
    def _size_for(self, frame: AnyFrame) -> int:
        """Returns the byte that says what Bob asks for, for a frame that has not decoded."""

    @property
    def _frame_bits(self) -> int:
        return ceil_div(self.key.size, self._framing.frames)

    def receive(self, answer: wire.Answer) -> wire.Ask | BitString:
        expect(answer.HasField("ldpc"), "expected an LDPC answer")
        told, first = answer.ldpc, not self._framing.frames
        expect(told.HasField("framing") == first, "the framing comes once, first")
        if first:
            self._framing = _read_framing(told.framing, self.key.size, self.max_columns)
        self.account.charge(feedback=self.feedback_bits * self._framing.frames)
        return self._receive_reveals(told) if self._frames else self._receive_early(told)

    def _receive_early(self, told: wire.LdpcAnswer) -> wire.Ask | BitString:
        """Handles an answer that comes while there is no code yet. A subclass may accept a probe here."""
        return self._receive_reveals(told)

    def _receive_reveals(self, told: wire.LdpcAnswer) -> wire.Ask | BitString:
        """Takes in syndromes or reveals, and decodes. Returns the errors, or a request for more."""
        expect(not told.HasField("probe"), "no probe is due")
        codes = told.HasField("code") + told.HasField("soft_code")
        expect(codes == (not self._frames), "the code comes once, with the syndromes")
        credit = 0
        if not self._frames:
            credit, self._asked = self._set_up_frames(told), b"\x01" * self._framing.frames
        asked = [frame for frame, size in enumerate(self._asked) if size != sizes.ACK]
        expect([reveal.frame for reveal in told.reveals] == asked, "expected a reveal for each NACK")
        expect(
            all(len(each.power_sums) == sizes.sums_asked(self._asked[each.frame]) for each in told.reveals),
            "a reveal is not of the kind asked for",
        )
        self.account.charge(leaked=sum(self._frames[each.frame].take(each) for each in told.reveals) - credit)
        self.workers.stall_budget.release(self)
        self.workers.run_each(self._decode, [self._frames[index] for index in asked])
        patterns = [frame.pattern for frame in self._frames if frame.pattern is not None]
        if len(patterns) == len(self._frames):
            return self._gather(patterns)
        return self._ask(
            [sizes.ACK if frame.pattern is not None else self._size_for(frame) for frame in self._frames]
        )

    def _decode(self, frame: AnyFrame) -> None:
        """Decodes a frame. If it stalls, its decoder is kept only if the stall budget has room for it."""
        frame.decode()
        if frame.pattern is None and not self.workers.stall_budget.grant(self, frame.decoder_bytes):
            frame.restart()

    def _ask(self, asked: list[int]) -> wire.Ask:
        """Counts a round of reveals, and returns the request that holds these bytes, one for each frame."""
        self.attempt.count_reveal()
        self._asked = bytes(asked)
        return wire.Ask(ldpc=wire.LdpcAsk(sizes=self._asked))


class SyndromeDecoder(FrameDecoder[OwnFrame]):
    """Checks and builds the code that Alice names, for the methods that use the 8-bit decoder.

    `patience` is the number of iterations without progress after which a run of that decoder stops.
    """

    patience: int

    @abstractmethod
    def _make_frames(self, setup: Setup, qber: float, punctured: int) -> list[OwnFrame]:
        """Returns the block's frames, given Alice's QBER and the number of punctured bits in each frame."""

    def _set_up_frames(self, told: wire.LdpcAnswer) -> int:
        named, frames, words = told.code, self._framing.frames, ceil_div(self.key.size, LANES)
        shape, code = _read_code(
            named, self._framing.columns, (_EDGES_A_WORD * words + _SPARE_EDGES) // frames
        )
        setup = Setup(shape, code, self.workers, self.patience)
        self._frames = self._make_frames(setup, read_qber(named.qber), named.punctured_bits)
        return named.punctured_bits * frames


def _read_framing(framing: wire.LdpcFraming, key_bits: int, max_columns: int) -> wire.LdpcFraming:
    """Checks that Alice's framing fits the block, and returns a copy of it.

    The original would keep the whole of her first answer in memory.
    """
    words, frames, columns = ceil_div(key_bits, LANES), framing.frames, framing.columns
    expect(
        columns <= max_columns
        and words <= frames * columns <= 2 * words
        and frames <= ceil_div(words, _MIN_COLUMNS),
        "the frames do not fit the block",
    )
    return wire.LdpcFraming(frames=frames, columns=columns)


def _read_code(named: wire.LdpcCode, columns: int, most_edges: int) -> tuple[CodeShape, Code]:
    """Builds the code that Alice names. Fails the block if its fingerprint differs from that of hers."""
    expect(0 < len(named.degrees) == len(named.counts) <= _MAX_DEGREE, "the code's degrees are malformed")
    shape = _checked_shape(tuple(named.degrees), tuple(named.counts), named.rows, columns, most_edges)
    with from_the_peer():
        code = shared_code(shape)
    if code.fingerprint != named.fingerprint:
        raise BlockError(
            Reason.CODE_MISMATCH,
            f"Alice built code {named.fingerprint[:8].hex()}, Bob {code.fingerprint.hex()}",
            "run the same release at both sites",
        )
    return shape, code


@lru_cache(maxsize=256)
def _checked_shape(
    degrees: tuple[int, ...], counts: tuple[int, ...], rows: int, columns: int, most_edges: int
) -> CodeShape:
    """Returns the shape of a code with `counts[i]` columns of degree `degrees[i]`, if it fits the frame."""
    expect(
        all(low < high for low, high in pairwise([0, *degrees, _MAX_DEGREE + 1])) and all(counts),
        "the code's degrees must rise, and each have columns",
    )
    shape = CodeShape(tuple(zip(degrees, counts, strict=True)), rows)
    expect(
        shape.columns == columns
        and 1 <= shape.rows <= columns
        and shape.edges <= min(_MAX_MEAN_DEGREE * columns, most_edges),
        "the code does not fit the frame",
    )
    return shape
