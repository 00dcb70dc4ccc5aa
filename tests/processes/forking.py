"""Forks a pair's daemons from an interpreter that has imported them, which saves a second for each.

Those that a command starts, or a launcher of a test's own, begin as they do for users.
"""

import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from multiprocessing.connection import wait

from keymend.cli.main import main
from keymend.common.wire.transcript import Role
from keymend.lab.local_pair import LocalPair, _environment

_context = multiprocessing.get_context("forkserver")
_context.set_forkserver_preload(
    [__name__, "uvloop", "keymend.common.daemon.lifecycle", *(f"keymend.{role}.daemon" for role in Role)]
)
_reaping = threading.Lock()  # an exit code can be read only once
_launch_afresh = LocalPair.launch


def launch(pair, name, command, settings):
    *launcher, role, option, config = command
    if tuple(launcher) != LocalPair.launcher or role not in tuple(Role):
        return _launch_afresh(pair, name, command, settings)
    pair.log(name).touch()
    arguments = [role, option, config, "--stop-with-stdin"]
    pair.processes[name] = Forked(arguments, pair.log(name), _environment(settings))
    return None


def _run(arguments, log, environment, stdin):
    output = os.open(log, os.O_WRONLY | os.O_APPEND)
    for target, source in enumerate((stdin.fileno(), output, output)):
        os.dup2(source, target)
    os.environ.clear()
    os.environ.update(environment)
    sys.stdin, sys.argv = os.fdopen(0), ["keymend", *map(str, arguments)]
    main()


class Forked:
    """As much of a Popen as the tests use."""

    def __init__(self, *given):
        theirs, self.stdin = _context.Pipe(duplex=False)
        self._process = _context.Process(target=_run, args=(*given, theirs), daemon=True)
        with theirs, _reaping:
            self._process.start()
        self.pid = self._process.pid

    def poll(self):
        with _reaping:
            return self._process.exitcode

    def wait(self, timeout=None):
        if self.poll() is None and not wait([self._process.sentinel], timeout):
            raise subprocess.TimeoutExpired("keymend", timeout)
        return self.poll()

    def send_signal(self, number):
        if self.poll() is None:
            os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    def communicate(self):
        self.stdin.close()
        self.wait()
