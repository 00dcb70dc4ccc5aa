"""Named arrays, which is what every file becomes. Their values are read a piece at a time, once chosen."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np

from keymend.keyfiles.base import CHUNK_BYTES, Array, KeyFileError, quoted

FIRST_VALUES = 4096
MOST_PARTS = 15  # A grid with at most so many rows or columns may hold that many separate arrays.
# A sparse matrix is an array of these. The last one is a zero in its far corner, and so gives its shape.
ENTRY = np.dtype([("row", np.int32), ("col", np.int32), ("data", np.float64)])

_CUT_SHORT = "'...' shows that the array was cut short when it was printed; save it with numpy.save"
_EXPLAINED = {b"": "a value is missing; mend it", b"...": _CUT_SHORT, "\u2026".encode(): _CUT_SHORT}


class Piece(NamedTuple):
    """Holds some of an array's values, as numbers or as UTF-8 text, and the place of each in the file."""

    values: Array
    places: Array
    unit: str = "line"
    empty_rows: Array = np.empty(0, int)  # These lines of a table have separators, and nothing else.

    def error(self, at: Any, problem: str) -> KeyFileError:
        return KeyFileError(f"{self.unit} {self.places[at]}: {problem}")

    def stray(self, at: Any, problem: str) -> KeyFileError:
        """Returns an error whose sentence begins with the value that is out of place."""
        return self.error(at, _EXPLAINED.get(value := self.values[at].item(), f"{quoted(value)} {problem}"))

    def where(self, chosen: Any) -> Self:
        return self._replace(values=self.values[chosen], places=self.places[chosen])


@dataclass(frozen=True, eq=False, repr=False)
class Named:
    """Holds an array, a table, or one of their columns or rows. A chooser sees only its `first` values."""

    name: str
    path: str  # This is its name after those of its sheet or groups, with a number for a lack of one.
    kind: str  # This is "array", "table", "column", "row", or "bytes" for a key that is packed already.
    first: Array
    # `pick` takes this array's piece out of each chunk. The columns of a table share their chunks.
    chunks: Callable[[], Iterable[Any]]
    pick: Callable[[Any], Piece]
    parts: Sequence["Named"] = ()
    array: Array | None = None  # This is None for text, which is never held whole.

    def pieces(self) -> Iterator[Piece]:
        return map(self.pick, self.chunks())

    def changed(self, change: Callable[[Piece], Piece]) -> Self:
        first = change(Piece(self.first, np.zeros(self.first.size, int))).values[:FIRST_VALUES]
        return replace(self, first=first, pick=lambda chunk: change(self.pick(chunk)), parts=())


def path_of(whole: str, name: str, number: int) -> str:
    return f"{whole}/{name or number}" if whole else name


def named_array(path: str, array: Array, kind: str = "array", problem: str = "") -> Named:
    """Wraps an array. Its parts are its fields, or else the columns or rows along its longer side.

    One with a `problem` is refused only once it is chosen, so that no other is silently taken in its place.
    """
    grid, step = array.squeeze(), CHUNK_BYTES // max(array.itemsize, 8) + 1
    if not problem and (grid.ndim > 1 or array.dtype.kind not in "biufcSU"):
        problem = f"has the shape {array.shape} and the type {array.dtype.name}; save it in one dimension"

    def starts() -> range:
        if problem:
            raise KeyFileError(f"{path[:60] or 'it'} {problem}")
        return range(0, max(array.size, 1), step)

    def pick(start: int) -> Piece:
        values = grid.flat[start : start + step] if grid.ndim != 1 else grid[start : start + step]
        values = np.strings.encode(values, "utf-8", "replace") if values.dtype.kind == "U" else values
        return Piece(values, np.arange(values.size) + start + 1, f"{path[:60]} value".lstrip())

    members = [(field, array[field]) for field in array.dtype.names or () if array.dtype != ENTRY]
    if not members and grid.ndim == 2 and min(grid.shape) <= MOST_PARTS:
        members = [("", line) for line in (grid.T if len(grid) >= grid.shape[1] else grid)]
    parts = [_part(path, number, *member) for number, member in enumerate(members, 1)]
    first = pick(0).values[:FIRST_VALUES]
    return Named(path.rpartition("/")[2], path, kind, first, starts, pick, parts, array)


def _part(whole: str, number: int, name: str, values: Array) -> Named:
    return replace(named_array(path_of(whole, name, number), values, "column"), name=name)


def leaves(arrays: Iterable[Named]) -> list[Named]:
    """Returns the arrays, with the parts in place of any that has some."""
    return [leaf for each in arrays for leaf in (leaves(each.parts) if each.parts else [each])]


def read_together(readers: Sequence[tuple[Named, Callable[[Piece], Array]]], most: int) -> list[Array]:
    """Converts each array's values with its own function. Columns of one table take one pass in all."""
    results: list[list[Array]] = [[] for _ in readers]
    for chunks in dict.fromkeys(each.chunks for each, _ in readers):
        for chunk in chunks():
            for (each, convert), converted in zip(readers, results, strict=True):
                converted += [convert(each.pick(chunk))] if each.chunks == chunks else []
                if sum(map(len, converted)) > most:
                    raise KeyFileError(f"it has over 2^{most.bit_length() - 1} values, the limit; split it")
    return [np.concatenate(results.pop(0)) for _ in readers]
