"""Reads a MATLAB, HDF5, Excel, MatrixMarket or SciPy file on standard input with that format's library.

It runs as a process of its own, with caps on memory and time, as those libraries expand whatever a file
tells them to. For each array it writes two in NumPy's format: its path and any problem, and its values.
"""

import csv
import io
import posixpath
import re
import resource
import signal
import sys
import zipfile
from types import SimpleNamespace
from typing import IO, Any

import numpy as np
import scipy.io
import scipy.sparse

from keymend.keyfiles.base import KeyFileError
from keymend.keyfiles.nested import MOST_BYTES, OBJECTS, flattened, require_room

_MOST_CELLS, _MOST_ARRAYS, _MOST_SECONDS = 1 << 24, 10_000, 600
_ELSEWHERE = KeyFileError("lies in another file, and no link is followed; give that file")
_HIDDEN_ROW = re.compile(rb"""<(?:\w+:)?row\b[^>]*\bhidden=["'](?:1|true)""")


def _checked(matrix: Any) -> Any:
    """Checks the indices of a compressed sparse matrix, which SciPy would otherwise trust."""
    getattr(matrix, "check_format", bool)()
    return matrix


class _Hdf5:
    """Reads the smallest datasets of an HDF5 file, while there is room. MATLAB 7.3 is HDF5 too."""

    def __init__(self, file: IO[bytes]) -> None:
        import h5py

        self.root, self._nodes = h5py.File(file), dict[str, Any]()
        self.root.visititems(self._nodes.__setitem__)
        sizes = np.sort([float(node.nbytes) for node in self._nodes.values() if getattr(node, "shape", None)])
        self._largest = sizes[sizes.cumsum() <= MOST_BYTES].max(initial=0)

    def value_of(self, node: Any) -> Any:
        if hasattr(node, "dtype"):
            return self._problem(node) or self._values(node)
        if (height := node.attrs.get("MATLAB_sparse")) is None:
            return {name: self._linked(node, name) for name in node if not name.startswith("#")}
        parts: Any = tuple(np.asarray(node.get(name, np.empty(0, int))) for name in ("data", "ir", "jc"))
        return _checked(scipy.sparse.csc_array(parts, (height, parts[2].size - 1)))

    def _linked(self, group: Any, name: str) -> Any:
        """Returns a member of a group. A link counts if it stays within the file, and makes no loop."""
        if hasattr(link := group.get(name, getlink=True), "filename"):
            return _ELSEWHERE
        path = posixpath.normpath(posixpath.join(group.name, getattr(link, "path", name)))
        if f"{group.name}/".startswith(f"{path.rstrip('/')}/"):
            return {}
        return self.value_of(self._nodes[path[1:]]) if path[1:] in self._nodes else {}

    def _problem(self, dataset: Any) -> KeyFileError | None:
        if dataset.external or dataset.is_virtual:
            return _ELSEWHERE
        if dataset.shape and dataset.nbytes > self._largest:
            return KeyFileError("expands to over 512 MiB, the limit; save it in shorter blocks")
        due = dataset.chunks and np.ceil(np.divide(dataset.shape, dataset.chunks)).prod()
        if dataset.size and (dataset.id.get_num_chunks() < due if due else not dataset.id.get_storage_size()):
            return KeyFileError("was never written to its end; cut it to the values that were written")
        return OBJECTS if "MATLAB_object_decode" in dataset.attrs else None

    def _values(self, dataset: Any) -> Any:
        """Returns a dataset's values. MATLAB transposes them, and spells some types its own way."""
        if dataset.shape is None or "MATLAB_empty" in dataset.attrs:
            return np.empty(0)
        values, kind, fields = dataset[()], dataset.attrs.get("MATLAB_class"), dataset.dtype.names
        if "ref" in (dataset.dtype.metadata or ()):
            return [self.value_of(self.root[each]) for each in np.ravel(values)]
        if kind == b"char":
            return [row.astype("<u2").tobytes().decode("utf-16-le") for row in values.T]
        if fields and dataset.dtype.hasobject:
            return {name: values[name] for name in fields}
        values = values["real"] + 1j * values["imag"] if fields == ("real", "imag") else values
        return values.T if kind else values


def _excel(file: IO[bytes]) -> Any:
    """Returns each sheet as text with tabs."""
    from openpyxl import load_workbook

    archive = zipfile.ZipFile(file)
    require_room(sum(member.file_size for member in archive.infolist()))
    if b"purl.oclc.org/ooxml" in archive.read("xl/workbook.xml"):
        return KeyFileError("is in Strict Open XML; save it as an ordinary .xlsx workbook, or as CSV")
    # openpyxl shows which rows are hidden only if it may hold every cell as an object.
    if any(_HIDDEN_ROW.search(archive.read(name)) for name in archive.namelist() if "worksheets/" in name):
        return KeyFileError("has hidden rows, as a filter leaves; show them if they count, or delete them")
    written, saved = (load_workbook(file, True, data_only=each, keep_links=False) for each in (False, True))
    return {sheet.title: _sheet(sheet, saved[sheet.title]) for sheet in written.worksheets}


def _sheet(written: Any, saved: Any) -> str | KeyFileError:
    """Returns a sheet as text. A formula gives its saved value, which takes a second pass to find."""
    written.reset_dimensions(), saved.reset_dimensions()
    rows, width, results = [], 1, enumerate(saved.iter_rows(), 1)
    for line, cells in enumerate(written.iter_rows(), 1):
        if formulas := [at for at, cell in enumerate(cells) if cell.data_type == "f"]:
            cells = next(row for at, row in results if at == line)
        if any(cells[at].value is None and cells[at].data_type != "str" for at in formulas):
            return KeyFileError(f"has a formula with no saved value in row {line}; save it in a spreadsheet")
        rows.append([" ".join(str(cell.value).split()) * (cell.value is not None) for cell in cells])
        require_room((width := max(width, len(cells))) * line * (MOST_BYTES // _MOST_CELLS))
    writer = csv.writer(text := io.StringIO(), delimiter="\t", lineterminator="\n")
    writer.writerows(row + [""] * (width - len(row)) if any(row) or width > 1 else [] for row in rows)
    return text.getvalue()


_READERS: dict[str, Any] = {"Excel": _excel, "MatrixMarket": scipy.io.mmread}
_READERS["MATLAB"] = lambda file: scipy.io.loadmat(file, simplify_cells=True)
_READERS["HDF5"] = lambda file: (found := _Hdf5(file)).value_of(found.root)
_READERS["SciPy"] = lambda file: _checked(scipy.sparse.load_npz(file))

if __name__ == "__main__":
    if not 0 <= resource.getrlimit(resource.RLIMIT_DATA)[0] < 2 * MOST_BYTES:
        resource.setrlimit(resource.RLIMIT_DATA, (2 * MOST_BYTES,) * 2)
    signal.alarm(_MOST_SECONDS)  # This ends a library that hangs, as well as one that is busy.
    # By default it starts a thread for each core, and on a large machine their stacks pass the cap.
    vars(sys.modules[scipy.io.mmread.__module__])["PARALLELISM"] = 1
    file = sys.stdin.buffer if sys.stdin.seekable() else io.BytesIO(sys.stdin.buffer.read())
    size, output = 0, SimpleNamespace(write=sys.stdout.buffer.write)
    try:
        for path, values, problem in flattened("", _READERS[sys.argv[1]](file)):
            require_room(size := size + max(values.nbytes, MOST_BYTES // _MOST_ARRAYS))
            for array in np.array([path[-999:], problem]), values:
                np.lib.format.write_array(output, array, allow_pickle=False)
    except MemoryError:
        sys.exit(3)
