"""Machines on one kernel, each in namespaces of its own, with no way out. Needs root."""

import ctypes
import fcntl
import os
import random
import select
import shutil
import struct
import subprocess
import sys
import threading
import time
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import psutil

_UNSHARE = ["unshare", "--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"]
_TUN = Path("/dev/net/tun")
_TUNSETIFF, _IFF_TUN_NO_PI = 0x400454CA, 0x1001


def obstacle():
    if os.geteuid():
        return "needs root, to make network namespaces"
    if not (all(map(shutil.which, ("ip", "unshare", "nsenter"))) and _TUN.exists()):
        return "needs iproute2, util-linux and /dev/net/tun"
    if subprocess.run([*_UNSHARE, "true"], capture_output=True).returncode:
        return "root may not make namespaces here"
    return None


class Machine:
    """All that runs on it ends with it, or with this process."""

    def __init__(self, home, binds):
        self.home = home
        home.mkdir()
        self._holder = subprocess.Popen([*_UNSHARE, "cat"], stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._holder.stdin.write(b"\n")
        self._holder.stdin.flush()
        assert self._holder.stdout.readline()
        self.pid = psutil.Process(self._holder.pid).children()[0].pid
        self.run("ip link set lo up", *(f"mount --bind {source} {place}" for place, source in binds.items()))

    def start(self, script):
        """Output goes to a file, which a process left in the background may keep open."""
        environment = {name: text for name, text in os.environ.items() if not name.startswith("KEYMEND_")}
        environment["PATH"] = f"{Path(sys.executable).parent}:{os.environ['PATH']}"
        entry = ["nsenter", f"--target={self.pid}", "--net", "--mount", "--pid", "--root", "--wd"]
        with (self.home / "output").open("wb") as output:
            command = [*entry, "sh", "-ec", f"cd {self.home}\n{script}"]
            return subprocess.Popen(command, env=environment, stdout=output, stderr=output)

    def finish(self, process):
        assert process.wait(180) == 0, self.output
        return self.output

    def run(self, *lines):
        return self.finish(self.start("\n".join(lines)))

    @property
    def output(self):
        return (self.home / "output").read_text()

    def open_tunnel(self, name):
        def open_inside():
            with Path(f"/proc/{self.pid}/ns/net").open() as namespace:
                assert ctypes.CDLL(None).setns(namespace.fileno(), 0) == 0
            tunnel = os.open(_TUN, os.O_RDWR)
            fcntl.ioctl(tunnel, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _IFF_TUN_NO_PI))
            return tunnel

        # Only that thread enters the namespace, and it ends here.
        with ThreadPoolExecutor(1) as thread:
            return thread.submit(open_inside).result()

    def close(self):
        self._holder.communicate()


def wire_site(switch, prefix, others):
    """`switch` is .10, and the others follow. Their namespaces are named by process, as seen from here."""
    switch.run("ip link add lan type bridge", f"ip addr add {prefix}.10/24 dev lan", "ip link set lan up")
    for number, machine in enumerate(others, 11):
        pair = f"port{number} netns {switch.pid} type veth peer name lan netns {machine.pid}"
        subprocess.run(["ip", "link", "add", *pair.split()], check=True)
        switch.run(f"ip link set port{number} master lan up")
        machine.run(f"ip addr add {prefix}.{number}/24 dev lan", "ip link set lan up")


class LongLine:
    """Carries IP packets between two machines, late and not always. Not every kernel has netem."""

    def __init__(self, addresses, delay_seconds, loss):
        self.cut = False
        self.carried = self.lost = 0
        self._delay, self._loss, self._open = delay_seconds, loss, True
        self._ends = [machine.open_tunnel("wan") for machine in addresses]
        for machine, address in addresses.items():
            machine.run(f"ip addr add {address}/24 dev wan", "ip link set wan up")
        self._thread = threading.Thread(target=self._carry)
        self._thread.start()

    def _carry(self):
        chance, under_way = random.Random(1), deque()
        while self._open:
            wait = max(under_way[0][0] - time.monotonic(), 0) if under_way else 0.1
            for end in select.select(self._ends, [], [], wait)[0]:
                packet = os.read(end, 1 << 16)
                if chance.random() < self._loss:
                    self.lost += 1
                else:
                    under_way.append((time.monotonic() + self._delay, sum(self._ends) - end, packet))
            while under_way and under_way[0][0] <= time.monotonic():
                _, end, packet = under_way.popleft()
                if not self.cut:
                    os.write(end, packet)
                    self.carried += 1

    def close(self):
        self._open = False
        self._thread.join()
        for end in self._ends:
            os.close(end)
