"""Where a block's bits sit in its LDPC frames.

A frame may have positions that hold no key. A *shortened* bit has a value that both sides know. A *punctured*
bit has a random value that only Alice knows.
"""

from collections.abc import Sequence
from functools import cached_property, lru_cache
from itertools import pairwise

import numpy as np

from keymend.common import _native
from keymend.common.bits import Bits, BitString, Indices, Words, ceil_div, lanes_of, words_of
from keymend.common.block.seeds import Purpose, derive
from keymend.common.ldpc.code import LANES, Code

MAX_COLUMNS = 1 << 14
_ALL = ~np.uint64(0)


class WordLayout:
    """Shares a key's words out evenly among the frames of `ldpc` and `ldpc-fast`.

    The bits are interleaved first, to break up bursts of errors. Spare columns are shortened to zero.
    """

    def __init__(self, key_bits: int, frames: int, columns: int, seed: int) -> None:
        self._key_bits, self._seed = key_bits, derive(seed, Purpose.INTERLEAVER)
        words = ceil_div(key_bits, LANES)
        self._bounds = list(pairwise(frame * words // frames for frame in range(frames + 1)))
        self._columns = columns
        self.key_columns = words // frames

    def spread(self, key: BitString) -> Words:
        """Returns the key as an array with one row for each frame."""
        words, shape = _native.interleave(key.words(), self._seed), (len(self._bounds), self._columns)
        if words.size == shape[0] * shape[1]:
            return words.reshape(shape)
        frames = np.zeros(shape, np.uint64)
        for frame, (start, end) in enumerate(self._bounds):
            frames[frame, : end - start] = words[start:end]
        return frames

    def gather(self, frames: Sequence[Words]) -> BitString:
        """Returns the key's bits from these frames, in their original order. It undoes `spread`."""
        parts = [frame[: end - start] for frame, (start, end) in zip(frames, self._bounds, strict=True)]
        return BitString.leading(_native.deinterleave(np.concatenate(parts), self._seed), self._key_bits)

    def known(self, frame: int) -> Words | None:
        """Returns a mask of the frame's shortened bits, or None if it has none."""
        start, end = self._bounds[frame]
        return _shortened(self._columns, end - start) if end - start < self._columns else None


@lru_cache(maxsize=16)
def _shortened(columns: int, key_columns: int) -> Words:
    """Returns a read-only mask of all the columns after the first `key_columns`."""
    mask = (np.arange(columns) >= key_columns) * _ALL
    mask.flags.writeable = False
    return mask


def puncturing_order(code: Code) -> Indices:
    """Returns the columns that may be punctured, best first.

    First come *untainted* columns of degree 3, no two of which share a check (Elkouss, Martinez-Mateo and
    Martin). Then come those that share one check with earlier columns, then two, and then columns of lower
    degrees.

    Each column has a check that no earlier one touches. So the first columns of the list, however many, are
    linearly independent, and each punctured bit hides one bit of the syndrome.
    """
    columns = code.edges // LANES
    rows = np.searchsorted(code.row_ends, np.argsort(columns, kind="stable"), side="right")
    rows_of = [part.tolist() for part in np.split(rows, np.cumsum(np.bincount(columns))[:-1])]
    touched: set[int] = set()
    order = []
    for degree, most_shared in (3, 0), (3, 1), (3, 2), (2, 1), (1, 0):
        for column, its_rows in enumerate(rows_of):
            if len(its_rows) == degree and len(touched.intersection(its_rows)) <= most_shared:
                order.append(column)
                touched.update(its_rows)
    return np.array(order, np.uint32)


class PuncturedLayout:
    """Places the key bits, punctured bits and shortened bits of `ldpc-classic`, alike in every frame.

    This is the function g(x, sigma, pi) of Elkouss, Martinez-Mateo and Martin. `order` comes from
    `puncturing_order`.
    """

    def __init__(
        self, key_bits: int, frames: int, order: Indices, columns: int, punctured_bits: int, seed: int
    ) -> None:
        self._key_bits, self._frames, self._columns, self._seed = key_bits, frames, columns, seed
        self.punctured = (order[:, None] * LANES + np.arange(LANES)).ravel()[:punctured_bits]
        shuffled = _native.permutation(derive(seed, Purpose.INTERLEAVER), LANES * columns)
        others = shuffled[~np.isin(shuffled, self.punctured, kind="table")]
        self._payload, self._shortened = np.split(others, [ceil_div(key_bits, frames)])

    def spread(self, key: BitString) -> Words:
        """Returns the key as an array with one row for each frame, and with the punctured bits zero.

        The key's bits are dealt to the frames in turn.
        """
        bits = np.unpackbits(key.octets(), count=self._frames * self._payload.size).reshape(-1, self._frames)
        lanes = lanes_of(_native.random_words(derive(self._seed, Purpose.SHORTENED_VALUES), self._columns))
        lanes[self.punctured] = 0
        frames = np.empty((self._frames, self._columns), np.uint64)
        for frame in range(self._frames):
            lanes[self._payload] = bits[:, frame]
            frames[frame] = words_of(lanes)
        return frames

    def gather(self, frames: Sequence[Words]) -> BitString:
        """Returns the key's bits from these frames, in their original order. It undoes `spread`."""
        bits = np.column_stack([lanes_of(frame)[self._payload] for frame in frames])
        return BitString.pack(bits.ravel()[: self._key_bits])

    @cached_property
    def shortened_mask(self) -> Words:
        return self.place(self._shortened)

    def place(self, positions: np.ndarray, values: Bits | int = 1) -> Words:
        """Returns a frame that has `values` at these bit positions, and zeros elsewhere."""
        lanes = np.zeros(LANES * self._columns, np.uint8)
        lanes[positions] = values
        return words_of(lanes)
