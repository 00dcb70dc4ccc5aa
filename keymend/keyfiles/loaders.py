"""Turns any file into named arrays. Its first bytes pick one loader, and no other is tried if that fails."""

import json
import os
import re
import sys
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from importlib.util import find_spec
from subprocess import DEVNULL, PIPE, Popen
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np

from keymend.inputs.judgement import NPY_MAGIC, ZIP_MAGIC
from keymend.keyfiles import nested, printed, table
from keymend.keyfiles.arrays import Named, named_array
from keymend.keyfiles.base import EMPTY, Array, KeyFileError, NoBitsError, Source, at_line
from keymend.keyfiles.text import Text, text_of, without_comments

_TOO_LARGE = "it expands to over the limit for its format; save the arrays that you need alone, or split it"
# MATLAB 4 has no mark, but a type, a shape, a flag and the length of a name, in either byte order.
_MATLAB_4 = rb"(?:[\0-\x34]\0{3}.{8}[\0\1]\0{3}[\2-@]\0{3}|\0\0[\3\4].{9}\0{3}[\0\1]\0{3}[\2-@])[A-Za-z]\w*\0"
_DAMAGED = "this {} file is damaged or truncated, or cannot be read within the limits; save it again"
_HDF5, _NOT_SPACE = b"\x89HDF\r\n", re.compile(r"\S")


class File(NamedTuple):
    """Holds what a file was loaded as. Raw bytes have no arrays, since only a flag can say what they mean."""

    form: str
    arrays: list[Named]


def _named(members: Iterable[tuple[str, Array, str]], as_text: bool = False) -> Iterator[Named]:
    """Wraps the arrays that `flattened` gives. If none can be read, the first one's problem is the file's."""
    if (members := [*members]) and all(problem for _, _, problem in members):
        raise KeyFileError(f"{members[0][0][:60] or 'it'} {members[0][2]}")
    for path, values, problem in members:
        with suppress(NoBitsError):
            sheet = Text(Source(values.item())) if as_text and not problem else None
            yield table.read_table(sheet, path) if sheet else named_array(path, values, problem=problem)


def _is_pickled(error: Exception) -> bool:
    return "allow_pickle" in str(error) or "objects" in str(error)


def _npy(source: Source) -> list[Named]:
    with source.open() as file:
        # A large array is mapped, and not held.
        if isinstance(source.content, bytes) or source.size < 1 << 26:
            array = np.load(file)
        else:
            file.seek((array := np.load(source.content, mmap_mode="r")).offset + array.nbytes)
        if file.read(1):
            raise KeyFileError("more follows the array in this .npy file; save one array a file")
    return [named_array("", array)]


def _npz(source: Source) -> Iterator[Named]:
    def member(name: str) -> Any:
        try:
            return archive[name]
        except ValueError as error:
            if not _is_pickled(error):
                raise
        return nested.OBJECTS

    with source.open() as file, np.load(file) as archive:
        members = archive.zip.filelist
        # Other methods than deflate may expand a few bytes to gigabytes in one step.
        if any(each.filename[-4:] != ".npy" or each.compress_type > zipfile.ZIP_DEFLATED for each in members):
            raise KeyFileError("it is a zip archive, but no .npz or .xlsx; take the data out of it")
        if sum(each.file_size for each in members) > 1 << 30:
            raise MemoryError
        return _named(nested.flattened("", {name: member(name) for name in archive.files}))


def _in_a_process(form: str, library: str, source: Source) -> Iterator[Named]:
    """Loads a file by way of `containers.py`."""
    if not (find_spec(library) and find_spec("scipy")):
        raise KeyFileError(f"{form} files need an extra; in keymend's checkout, run: pip install '.[files]'")
    command, members = [sys.executable, "-P", "-m", "keymend.keyfiles.containers", form], []
    variables = os.environ | {"OPENBLAS_NUM_THREADS": "1", "HDF5_PLUGIN_PRELOAD": "::"}
    with source.open() as file:
        stdin = PIPE if isinstance(source.content, bytes) else file
        child: Any = Popen(command, stdin=stdin, stdout=PIPE, stderr=DEVNULL, env=variables)
    # The output ends with an error of NumPy's, and then the exit code says whether it was whole.
    with child, suppress(ValueError, BrokenPipeError):
        if child.stdin:
            with child.stdin:
                child.stdin.write(source.content)
        output: Any = SimpleNamespace(read=child.stdout.read)  # NumPy would try to seek in a real file.
        while True:
            path, problem = np.lib.format.read_array(output).tolist()
            members.append((path, np.lib.format.read_array(output), problem))
    if child.returncode:
        raise MemoryError if child.returncode == 3 else ValueError
    return _named(members, as_text=form == "Excel")


def _json(text: Text) -> Iterator[Named]:
    """Loads an object, a list of them, or one a line."""

    def members(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        if len(found := dict(pairs)) < len(pairs):
            raise KeyFileError("an object in it has two members of one name; rename one")
        return found

    data = re.sub(rb"(?m)^[ \t]*(?:#|//|```).*", b"", text.whole(64 << 20)).decode()
    decoder, documents, at = json.JSONDecoder(object_pairs_hook=members), [], 0
    while start := _NOT_SPACE.search(data, at):
        try:
            document, at = decoder.raw_decode(data, start.start())
        except json.JSONDecodeError as error:
            raise at_line(error.lineno, f"it is not valid JSON at sign {error.colno}: {error.msg}") from None
        documents += document if isinstance(document, list) else [document]
    return _named(nested.flattened("", documents))


def _mark_of(source: Source) -> bytes:
    """Returns the bytes that tell a file's form: its first ones, or for a zip archive its members' names."""
    with suppress(zipfile.BadZipFile, ValueError, NotImplementedError), source.open() as file:
        if source.head.startswith(ZIP_MAGIC):
            return ZIP_MAGIC + repr(zipfile.ZipFile(file).namelist()).encode()
        # HDF5 may follow a user's block of 512 bytes, or 1024, and so on.
        if any(file.seek(1 << n) and file.read(6) == _HDF5 for n in range(9, source.size.bit_length())):
            return _HDF5
    return source.head


# Each row has a form; a pattern for its mark, or else a test of the start of its text; and its loader, or
# else the library that reads it in a process of its own. The first row that knows a file has it.
_LOADERS: list[tuple[str, bytes | Callable[[bytes], Any], Any]] = [
    ("npy", NPY_MAGIC, _npy),
    ("Excel", ZIP_MAGIC + b".*xl/(?:workbook.xml|worksheets/|theme/)", "openpyxl"),
    ("SciPy", ZIP_MAGIC + b".*'format.npy'", "scipy"),
    ("npz", ZIP_MAGIC, _npz),
    ("MATLAB", b"MATLAB 5|" + _MATLAB_4, "scipy"),
    ("HDF5", _HDF5, "h5py"),
    ("MatrixMarket", b"%%MatrixMarket", "scipy"),
    ("JSON", lambda head: re.match(rb'\s*(?:\[\s*)?\{\s*["}]', without_comments(head)), _json),
    ("dump", printed.is_dump, printed.load_dump),
    ("text", printed.is_printed, printed.load_printed),
    ("text", lambda _: True, lambda text: [table.read_table(text)]),
]


def load(source: Source, may_be_text: bool = True) -> File:
    """Returns a file's form and its arrays, or raises KeyFileError."""
    if not source.head:
        raise KeyFileError(EMPTY)
    mark, text = _mark_of(source), text_of(source) if may_be_text else None
    head = text._replace(source=Source(source.head)).whole() if text else b""
    for form, test, loader in _LOADERS:
        if re.match(test, mark, re.DOTALL) if isinstance(test, bytes) else text and test(head):
            return File(form, _arrays(form, loader, text if callable(test) else source))
    return File("bytes", [])


def _arrays(form: str, loader: Any, file: Any) -> list[Named]:
    """Runs a loader. A library's own error is never shown, since it may quote the file."""
    try:
        arrays = [*(loader(file) if callable(loader) else _in_a_process(form, loader, file))]
    except KeyFileError:
        raise
    except Exception as error:
        problem = _TOO_LARGE if isinstance(error, MemoryError) else _DAMAGED.format(form)
        raise KeyFileError(f"it {nested.OBJECTS}" if _is_pickled(error) else problem) from None
    if not arrays:
        raise NoBitsError(EMPTY)
    return arrays
