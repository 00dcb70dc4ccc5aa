"""Keeps a daemon's secrets from the other users of its machine, in memory and on disk."""

import ctypes
import logging
import os
import resource
import shlex
import stat
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

from keymend.common.errors import SetupError
from keymend.common.service.logs import log
from keymend.common.state.store import FILE_NAME

_PR_SET_DUMPABLE = 4
_NOT_THE_OWNERS = stat.S_IRWXG | stat.S_IRWXO


def forbid_core_dumps() -> None:
    """Stops this process from dumping core, and other processes of its user from reading its memory."""
    # A sandbox may refuse to change limits. The prctl call below is enough by itself.
    with suppress(OSError, ValueError):
        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    # The kernel ignores that limit where core_pattern is a pipe, as it is under systemd.
    if ctypes.CDLL(None, use_errno=True).prctl(_PR_SET_DUMPABLE, *[ctypes.c_ulong(0)] * 4):
        cause = os.strerror(ctypes.get_errno())
        raise SetupError(f"cannot forbid core dumps: {cause}; let the daemon's sandbox allow prctl")


def state_paths(folder: Path) -> list[Path]:
    """Returns the state folder and the files in it, all of which must be private.

    If all users share the folder, as they do /tmp, this returns only keymend's own files.
    """
    if folder.stat().st_mode & stat.S_ISVTX:
        return sorted(folder.glob(f"{FILE_NAME}*"))
    return [folder, *sorted(filter(Path.is_file, folder.iterdir()))]


def make_private(paths: Iterable[Path]) -> None:
    """Takes all access to these files and folders from other users, or raises SetupError.

    A path that is missing is left for the code that loads it to report.
    """
    exposed = [path for path in paths if os.access(path, os.F_OK) and not _made_private(path)]
    if exposed:
        raise SetupError(f"other users have access to {', '.join(map(str, exposed))}, {_remedy(exposed)}")


def _made_private(path: Path) -> bool:
    """Tries to take other users' access to a path away, and says whether the path is private afterwards."""
    before = path.stat()
    if before.st_mode & _NOT_THE_OWNERS:
        with suppress(OSError):
            path.chmod(stat.S_IMODE(before.st_mode) & ~_NOT_THE_OWNERS)
    if _is_exposed(path.stat()):
        return False
    if _is_exposed(before):
        log("made_private", logging.WARNING, path=str(path), mode=f"{stat.S_IMODE(before.st_mode):o}")
    return True


def _is_exposed(found: os.stat_result) -> bool:
    """Says whether another user could read or write this file, or write to this folder."""
    # The names in a folder are no secret, but whoever can write to it can swap its files.
    access = 0o022 if stat.S_ISDIR(found.st_mode) else 0o066
    # Group access is allowed to what root owns, because that is how root hands a secret to a service:
    # Kubernetes does it by fsGroup, and systemd by an ACL.
    if found.st_uid == 0 != os.geteuid():
        access &= stat.S_IRWXO
    return bool(found.st_mode & access)


def _remedy(paths: list[Path]) -> str:
    """Returns the end of the error message: why these paths stayed exposed, and what to do about it."""
    user, names = os.geteuid(), shlex.join(str(path.absolute()) for path in paths)
    command = f"`chown {user} {names} && chmod go= {names}`"
    move = "move the whole folder to a disk that keeps modes, and leave no copy behind"
    if any(os.statvfs(path).f_flag & os.ST_RDONLY for path in paths):
        return (
            f"on a read-only mount. As root, where the same files can be written, run {command}. For a "
            f"Docker secret, set uid to {user} and mode to 0400; for one of Kubernetes, set defaultMode to "
            f"0400{' and give the pod an fsGroup' if user else ''}"
        )
    if user and any(path.stat().st_uid != user for path in paths):
        return f"and only the owner can change that. As root, run {command}. If the disk is FAT, {move}"
    return f"on a disk that keeps no modes, such as FAT; {move}"
