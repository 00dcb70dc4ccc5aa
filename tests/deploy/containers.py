"""A compose file's services as local processes."""

import os
import re
import subprocess
import sys
import time
from contextlib import contextmanager
from pathlib import Path

import yaml

from keymend.lab.local_pair import free_ports
from tests.conftest import ROOT
from tests.processes.daemons import KEYMEND


def services_of(file, **variables):
    def interpolate(match):
        return str(variables.get(match[1], match[1]))

    text = re.sub(r"\$\{(\w+)(:\?[^}]*)?\}", interpolate, (ROOT / file).read_text())
    return yaml.safe_load(text)["services"]


class Containers:
    """A volume is the folder where `init` mounts it, and every host is loopback, on free ports."""

    def __init__(self, root, services, **variables):
        self.root, self.services, self._variables = root, services, variables
        self.volumes = {name: root / place.lstrip("/") for name, place in self.mounts("init")}
        self.ports = {str(port): str(*free_ports(1)) for port in (*range(7440, 7446), *range(7450, 7453))}

    def mounts(self, service):
        return [volume.split(":")[:2] for volume in self.services.get(service, {}).get("volumes", [])]

    def local(self, text):
        hosts = r"alice|alice-node|bob|scheduler|alice\.example\.org|0\.0\.0\.0|127\.0\.0\.1"
        return re.sub(rf"({hosts}):(74[45]\d)", lambda m: f"127.0.0.1:{self.ports[m[2]]}", text)

    def localise_settings(self):
        for config in self.root.rglob("keymend.toml"):
            config.write_text(self.local(config.read_text()))

    def published(self, service, address):
        """Where a program on the host gets to when it dials this address."""
        (port,) = (
            each.rpartition(":")[2] for each in self.services[service]["ports"] if each.startswith(address)
        )
        assert f"0.0.0.0:{port}" in self.services[service]["environment"].values(), "it would not be heard"
        return f"127.0.0.1:{self.ports[port]}"

    def start(self, service, command=None):
        places = {"/opt/keymend": ROOT, "/sites": self.root / "sites"}
        for name, place in self.mounts(service):
            # A volume inside another must lie there on the host, or for `init`, too.
            outer = next((known for known in places if place.startswith(known + "/")), None)
            folder = self.volumes.get(name, Path(name))
            assert outer is None or places[outer] / Path(place).relative_to(outer) == folder
            places[place] = folder
        program, *arguments = map(self.local, command or self.services[service]["command"])
        for place, folder in places.items():
            arguments = [re.sub(f"^{place}(?=/|$)", str(folder), argument) for argument in arguments]
        environment = {
            name: self.local(value or self._variables[name])
            for name, value in self.services[service].get("environment", {}).items()
            if value or name in self._variables
        }
        launcher = {"keymend": KEYMEND, "python": [sys.executable]}[program]
        return subprocess.Popen(
            [*launcher, *arguments], env=os.environ | environment, stdout=subprocess.PIPE, text=True
        )

    def healthy(self, service, wanted=""):
        for _ in range(50):
            check = self.start(service, self.services[service]["healthcheck"]["test"][1:])
            if re.search(wanted, status := check.communicate()[0]) and check.returncode == 0:
                return status
            time.sleep(0.2)
        raise AssertionError(status)

    @contextmanager
    def up(self, *others):
        started = [self.start(service) for service in ("alice", "bob", *others)]
        try:
            self.healthy("bob")
            yield
        finally:
            for process in started:
                process.terminate()
            for process in started:
                process.communicate()
        assert not any(process.returncode for process in started)
