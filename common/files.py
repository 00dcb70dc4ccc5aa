"""Writes a file whole or not at all, and keeps secrets out of version control."""

import ctypes
import errno
import os
import tempfile
from collections.abc import Iterable
from pathlib import Path

# These are Linux's constants for `renameat2`, which Python does not wrap.
_AT_FDCWD, _RENAME_NOREPLACE = -100, 1
_renameat2 = getattr(ctypes.CDLL(None), "renameat2", None)


def write_atomically(path: Path, parts: Iterable[bytes], mode: int = 0o600) -> None:
    """Writes the parts to `path`, in such a way that a crash leaves either the old file or the new one."""
    descriptor, temporary = tempfile.mkstemp(dir=path.parent, prefix=f".{path.name[:100]}.")
    try:
        with os.fdopen(descriptor, "wb") as file:
            file.writelines(parts)
            file.flush()
            os.fchmod(descriptor, mode)
            os.fsync(descriptor)
        Path(temporary).replace(path)
        sync_folder(path.parent)
    except BaseException as error:
        Path(temporary).unlink(missing_ok=True)
        if isinstance(error, OSError):
            error.filename = str(path)  # The error of a failed write would otherwise name no file.
        raise


def rename_new(source: Path, target: Path) -> None:
    """Renames a file, but raises FileExistsError rather than replace another."""
    if _renameat2 and not _renameat2(_AT_FDCWD, bytes(source), _AT_FDCWD, bytes(target), _RENAME_NOREPLACE):
        return
    # Either the target exists, or the file system cannot check and rename in one step, as NFS cannot.
    if os.path.lexists(target):
        raise FileExistsError(errno.EEXIST, os.strerror(errno.EEXIST), str(target))
    source.rename(target)


def sync_folder(folder: Path) -> None:
    """Writes a folder's list of names to the disk. Without that, a power cut could undo a rename."""
    try:
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
    except OSError as error:
        # A folder that we may only write to cannot be synced, nor can any on some network disks.
        if error.errno not in (errno.EACCES, errno.EINVAL):
            raise


def keep_out_of_git(directory: Path, *patterns: str) -> None:
    """Writes a .gitignore with these patterns into the folder, unless it has one already.

    That works in whatever repository the folder ends up in. A user's own .gitignore is left alone.
    """
    if not (path := directory / ".gitignore").exists():
        lines = "# keymend keeps secrets here.", "/.gitignore", *patterns, ""
        write_atomically(path, ["\n".join(lines).encode()])
