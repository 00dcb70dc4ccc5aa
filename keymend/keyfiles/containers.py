"""Turns a MATLAB, HDF5, Excel or MatrixMarket file on standard input into a .npz on standard output.

It runs as a process of its own, with caps on memory and time, as those libraries expand whatever a file
tells them to. A sheet becomes one string of text, and a large sparse matrix a list of `ENTRY`.
"""

import csv
import io
import math
import re
import resource
import signal
import sys
import zipfile
from collections.abc import Iterator
from types import SimpleNamespace
from typing import IO, Any

import numpy as np

MOST_BYTES = 512 << 20
ENTRY = np.dtype([("row", np.int32), ("col", np.int32), ("data", np.float64)])
TOO_LARGE, HIDDEN_ROWS = 3, 4  # These are exit codes.

_MOST_CELLS, _MOST_SECONDS = 1 << 24, 600
_HIDDEN_ROW = re.compile(rb"""<(?:\w+:)?row\b[^>]*\bhidden=["'](?:1|true)""")
_FORMULA = re.compile(rb"<(?:\w+:)?f[ />]")

Members = Iterator[tuple[str, Any]]


def _flattened(name: str, value: Any) -> Members:
    """Structs and cells become paths, and what is neither numbers nor text is left out."""
    if isinstance(value, dict):
        for inner in (inner for inner in value if not inner.startswith("__")):
            yield from _flattened(f"{name}/{inner}".lstrip("/"), value[inner])
    elif hasattr(value, "tocoo") and value.shape[0] * value.shape[1] > _MOST_CELLS:
        sparse = value.tocoo()
        parts = zip((sparse.row, sparse.col, sparse.data), (*np.subtract(sparse.shape, 1), 0), strict=True)
        yield name, np.rec.fromarrays([np.append(*each) for each in parts], ENTRY)  # a last 0 gives its shape
    elif hasattr(value, "tocoo"):
        yield name, value.toarray()
    elif isinstance(value, list) or (np.ndim(value) and value.dtype == object):
        cells = value if isinstance(value, list) else value.ravel().tolist()
        plain = all(map(np.isscalar, cells))
        yield from _flattened(name, np.array(cells) if plain else {str(n): v for n, v in enumerate(cells, 1)})
    elif not np.asarray(value).dtype.hasobject:
        yield name, value


def _matlab(file: Any) -> Members:
    from scipy.io import loadmat

    return _flattened("", loadmat(file, simplify_cells=True))


def _matrixmarket(file: IO[bytes]) -> Members:
    from scipy.io import mmread

    # By default it starts a thread for each core, and on a large machine their stacks pass the cap.
    sys.modules[mmread.__module__].PARALLELISM = 1  # type: ignore[attr-defined]
    return _flattened("", mmread(file))


def _hdf5(file: IO[bytes]) -> Members:
    """Reads the smallest datasets first, while there is room.

    Any that is not read is still named, so that no other is silently taken in its place.
    """
    import h5py

    found: dict[str, Any] = {}
    links: dict[str, Any] = {}
    (root := h5py.File(file)).visititems(found.__setitem__)
    root.visititems_links(links.__setitem__)
    outside = SimpleNamespace(attrs={}, shape=(_MOST_CELLS,))
    yield from ((name, outside) for name, link in links.items() if isinstance(link, h5py.ExternalLink))
    sets = {name: each for name, each in found.items() if getattr(each, "shape", None) is not None}
    room, arrays = MOST_BYTES, {}
    for name, each in sorted(sets.items(), key=lambda item: item[1].nbytes):
        if not (name.startswith("#") or "MATLAB_empty" in each.attrs):
            room -= each.nbytes
            arrays[name] = _as_in_matlab(each) if room >= 0 and _is_whole(each) else each
    for name, each in found.items():
        if height := each.attrs.get("MATLAB_sparse"):
            from scipy.sparse import csc_array

            values, rows, starts = (arrays.pop(f"{name}/{part}") for part in ("data", "ir", "jc"))
            (sparse := csc_array((values, rows, starts), (height, len(starts) - 1))).check_format()
            yield from _flattened(name, sparse)
        elif name in arrays and not {"MATLAB_sparse"} & {*each.parent.attrs}:
            yield from [(name, each)] if arrays[name] is each else _flattened(name, arrays[name])


def _is_whole(dataset: Any) -> bool:
    """Says whether all of a dataset is in this file. HDF5 would give zeros for what was never written."""
    if dataset.external or dataset.is_virtual:
        return False
    if not dataset.chunks:
        return bool(dataset.id.get_storage_size() or not dataset.size)
    due = math.prod(-(-side // step) for side, step in zip(dataset.shape, dataset.chunks, strict=True))
    return bool(dataset.id.get_num_chunks() >= due)


def _as_in_matlab(dataset: Any) -> Any:
    """Its v7.3 is HDF5, with arrays transposed, and text and complex numbers of its own."""
    values, kind = dataset[()], dataset.attrs.get("MATLAB_class")
    if dataset.dtype.names == ("real", "imag"):
        values = values["real"] + 1j * values["imag"]
    if kind == b"char":
        return [row.astype("<u2").tobytes().decode("utf-16-le") for row in values.T]
    return None if "MATLAB_object_decode" in dataset.attrs else values.T if kind else values


def _excel(file: IO[bytes]) -> Members:
    """A formula gives the value that was saved with it."""
    from openpyxl import load_workbook

    room = _MOST_CELLS
    written = load_workbook(file, read_only=True, keep_links=False) if _has_formulas(file) else None
    for sheet in load_workbook(file, read_only=True, data_only=True, keep_links=False).worksheets:
        rows, first, last, top = [], sys.maxsize, 0, 0
        for row in _rows_of(sheet, written and written[sheet.title]):
            if (room := room - len(row) - 1) < 0:
                raise MemoryError
            rows.append([" ".join(cell.split()) if isinstance(cell, str) else cell for cell in row])
            if filled := [at for at, cell in enumerate(row) if cell is not None]:
                first, last, height = min(first, filled[0]), max(last, filled[-1] + 1), len(rows)
            top += not last
        if last and height * (last - first) > _MOST_CELLS:
            raise MemoryError
        if last:
            padded = ([*row, *[None] * (last - len(row))][first:last] for row in rows[top:height])
            csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n").writerows(padded)
            yield sheet.title, b"\n" * top + text.getvalue().encode()


def _has_formulas(file: IO[bytes]) -> bool:
    """Says whether a workbook has formulas. It ends the process if it is too large, or has hidden rows."""
    archive, found = zipfile.ZipFile(file), False
    if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
        raise MemoryError
    for sheet in (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/")):
        if _HIDDEN_ROW.search(sheet):
            sys.exit(HIDDEN_ROWS)
        found = found or bool(_FORMULA.search(sheet))
    return found


def _rows_of(sheet: Any, written: Any) -> Iterator[Any]:
    """Yields a sheet's values. If it is also given as `written`, a formula with no saved value is marked."""
    sheet.reset_dimensions()
    if not written:
        yield from sheet.iter_rows(values_only=True)
        return
    written.reset_dimensions()
    for rows in zip(sheet.iter_rows(), written.iter_rows(), strict=True):
        yield [
            "#UNSAVED!"
            if own.data_type == "f" and cell.value is None and cell.data_type != "str"
            else cell.value
            for cell, own in zip(*rows, strict=True)
        ]


def _main(kind: str) -> None:
    file = sys.stdin.buffer if sys.stdin.seekable() else io.BytesIO(sys.stdin.buffer.read())
    read = {"MATLAB": _matlab, "HDF5": _hdf5, "Excel": _excel, "MatrixMarket": _matrixmarket}[kind]
    room = MOST_BYTES
    with zipfile.ZipFile(sys.stdout.buffer, "w") as archive:
        for name, value in read(file):
            with archive.open(f"{name}.npy", "w") as member:
                if hasattr(value, "attrs"):  # It was not read, so it is only named.
                    header = {"descr": "<f8", "fortran_order": False, "shape": value.shape}
                    np.lib.format.write_array_header_1_0(member, header)
                elif (room := room - np.asarray(value).nbytes) < 0:
                    raise MemoryError
                else:
                    np.save(member, value, allow_pickle=False)


if __name__ == "__main__":
    for limit, most in (resource.RLIMIT_DATA, 2 * MOST_BYTES), (resource.RLIMIT_CPU, _MOST_SECONDS):
        if not 0 <= resource.getrlimit(limit)[0] < most:
            resource.setrlimit(limit, (most, most))
    signal.alarm(_MOST_SECONDS)  # This ends a library that hangs, and so uses no CPU time.
    try:
        _main(sys.argv[1])
    except MemoryError:
        sys.exit(TOO_LARGE)
