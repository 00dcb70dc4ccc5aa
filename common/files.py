"""Writes a file whole or not at all, and keeps secrets out of version control."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterable
from pathlib import Path


def write_atomically(path: Path, parts: Iterable[bytes], mode: int = 0o600) -> None:
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name[:100]}.")
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.writelines(parts)
            file.flush()
            os.fchmod(descriptor, mode)
            os.fsync(descriptor)
        Path(temporary).replace(path)
    except BaseException as error:
        Path(temporary).unlink(missing_ok=True)
        if isinstance(error, OSError):
            error.filename = str(path)  # a failed write names no file
        raise


def keep_out_of_git(directory: Path, *patterns: str) -> None:
    """Works in whatever repository the folder lands in. A user's own file is left alone."""
    if not (path := directory / ".gitignore").exists():
        lines = "# keymend keeps secrets here.", "/.gitignore", *patterns, ""
        write_atomically(path, ["\n".join(lines).encode()])
