"""Looks into a daemon. It forbids core dumps, which also hides its open files from its own user."""

import psutil
import pytest


def inspected(process):
    """Returns psutil's view of a daemon, or skips the rest of the test if its open files are hidden."""
    found = psutil.Process(process.pid)
    try:
        found.open_files()
    except psutil.AccessDenied:
        pytest.skip("only root can list a daemon's open files")
    return found
