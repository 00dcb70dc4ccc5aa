"""Flattens nested values, as JSON and MATLAB have them, into arrays that are named by their paths."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from keymend.keyfiles.arrays import ENTRY, MOST_PARTS
from keymend.keyfiles.base import Array, KeyFileError

MOST_BYTES = 512 << 20
# An error among the values stands for one that is not read. Its text goes after that value's name.
OBJECTS = KeyFileError("holds objects, which are never unpickled; save numbers or text")


def flattened(path: str, value: Any) -> Iterator[tuple[str, Array, str]]:
    """Yields each array with its path, and with the problem of one that is not read."""
    value = value.ravel().tolist() if isinstance(value, np.ndarray) and value.dtype == object else value
    value = _as_pandas_meant(value) if isinstance(value, dict) else value
    value = _of_list(value) if isinstance(value, list) else value
    if isinstance(value, dict):
        for name in (name for name in value if not name.startswith("__")):
            yield from flattened(f"{path}/{name}".lstrip("/"), value[name])
    elif hasattr(value, "tocoo"):
        yield path, value.toarray() if 1 in value.shape else _entries(value.tocoo()), ""
    elif (array := np.asarray(_as_cell(value) if isinstance(value, str | None) else value)).dtype.hasobject:
        # Its stand-in is too long for a remark, and has no values by which it could be ruled out.
        yield path, np.full(64, np.nan), str(value if isinstance(value, KeyFileError) else OBJECTS)
    else:
        yield path, array, ""


def require_room(size: int) -> None:
    if size > MOST_BYTES:
        raise MemoryError


def _as_cell(value: Any) -> bytes:
    return value if isinstance(value, bytes) else str("" if value is None else value).encode(errors="replace")


def _as_pandas_meant(members: dict[str, Any]) -> Any:
    """Undoes the ways in which pandas writes a table: by row numbers, or as column names and rows."""
    if members.keys() - {"index"} == {"columns", "data"}:
        return [dict(zip(map(str, members["columns"]), row, strict=True)) for row in members["data"]]
    numbered = len(members) > MOST_PARTS and all(map(str.isdecimal, members))
    return [members[row] for row in sorted(members, key=int)] if numbered else members


def _of_list(items: list[Any]) -> Any:
    """Returns an array of plain values, or a dictionary of a list's fields or of its unlike items."""
    kinds = {*map(type, items)}
    if kinds == {dict}:
        require_room(8 * len(items) * len(names := dict.fromkeys(name for item in items for name in item)))
        return items[0] if len(items) == 1 else {name: [item.get(name) for item in items] for name in names}
    if all(issubclass(kind, int | float | complex | np.number | np.bool) for kind in kinds):
        return np.array(items)
    # MATLAB has an empty array for a missing value.
    if not kinds & {dict, list, KeyFileError} and all(getattr(item, "size", 1) <= 1 for item in items):
        cells = [_as_cell(next(item.flat, None) if isinstance(item, np.ndarray) else item) for item in items]
        require_room(max(map(len, cells)) * len(cells))
        return np.array(cells)
    rows = [_of_list(item) if isinstance(item, list) else item for item in items]
    if kinds == {list} and all(isinstance(row, np.ndarray) and row.shape == rows[0].shape for row in rows):
        require_room(max(row.nbytes for row in rows) * len(rows))
        return np.array(rows)
    return {str(number): row for number, row in enumerate(rows, 1)}


def _entries(matrix: Any) -> Array:
    parts = zip((matrix.row, matrix.col, matrix.data), (*np.subtract(matrix.shape, 1), 0), strict=True)
    return np.rec.fromarrays([np.append(*each) for each in parts], ENTRY)
