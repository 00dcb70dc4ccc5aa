"""Writes the two sites' folders: settings, credentials and the first authentication key."""

import ipaddress
import json
import os
import re
import secrets
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from keymend.certificates import Authority
from keymend.common.errors import SetupError
from keymend.common.files import keep_out_of_git, write_atomically
from keymend.common.service.settings import FORMAT_VERSION, MAX_APPLICATIONS, app_name
from keymend.common.service.tls import CLUSTER_NAME, ROLE_SUFFIX, daemon_name, kme_name, node_name
from keymend.common.state import pads, store
from keymend.common.wire.transcript import Role

CONFIG_NAME = "keymend.toml"
CERTIFICATE_DAYS = 730
FIRST_KEY_BYTES = 1 << 20
_LOOPBACK = "127.0.0.1"
_LOCAL_NAMES = "localhost", _LOOPBACK, "::1"
_APP_NAME = re.compile(r"[A-Za-z0-9][\w-]{,63}", re.ASCII)

# This gives each site's applications, other than its default one, by their SAE IDs (the names of ETSI GS QKD
# 014).
Apps = Mapping[Role, Sequence[str]]
_NO_APPS: Apps = {}


@dataclass(frozen=True)
class Ports:
    """Holds the TCP ports of the link between the daemons, and of each daemon's node API and metrics."""

    peer: int
    alice_node: int
    bob_node: int
    alice_metrics: int
    bob_metrics: int


def config_path(directory: Path, role: Role) -> Path:
    return directory / role / CONFIG_NAME


def sites_exist(directory: Path) -> bool:
    return all(config_path(directory, role).exists() for role in Role)


def create_sites(
    directory: Path,
    ports: Ports,
    alice_host: str = _LOOPBACK,
    bob_host: str = _LOOPBACK,
    apps: Apps = _NO_APPS,
) -> None:
    """Writes a folder for each site under `directory`. It refuses to overwrite an existing site."""
    hosts = _checked_hosts(alice_host, bob_host)
    _check_apps(apps)
    for role in Role:
        for path in config_path(directory, role), directory / role / "state" / store.FILE_NAME:
            if path.exists():
                raise SetupError(
                    f"{path} exists already; keep it, and use --renew for new certificates, "
                    "or another folder for another link"
                )
    with _undone_on_failure(directory):
        _write_sites(directory, ports, hosts, apps)


@contextmanager
def _undone_on_failure(directory: Path) -> Iterator[None]:
    """Removes the files and folders that the context has added to the sites, if it fails.

    Otherwise a half-written site would make the next run refuse the folder.
    """

    def present() -> set[Path]:
        return {
            path
            for role in Role
            for path in (directory / role, *(directory / role).rglob("*"))
            if path.exists()
        }

    before = present()
    try:
        yield
    except BaseException as error:
        for path in sorted(present() - before, reverse=True):
            with suppress(OSError):
                path.rmdir() if path.is_dir() else path.unlink()
        if isinstance(error, OSError | sqlite3.Error):
            cause = getattr(error, "strerror", None) or error
            raise SetupError(f"cannot write {directory}: {cause}; mend that, and run this again") from None
        raise


def _write_sites(directory: Path, ports: Ports, hosts: dict[Role, str], apps: Apps) -> None:
    """Writes each site's state file with the shared first key, then its credentials and its settings."""
    first_key = secrets.token_bytes(FIRST_KEY_BYTES)
    for role in Role:
        (directory / role).mkdir(mode=0o700, parents=True, exist_ok=True)
        # The key goes straight into the pad pool. A copy in a file could be loaded twice, and its pads would
        # then be used twice.
        with closing(store.open_database(directory / role / "state")) as database:
            database.execute("BEGIN")
            pads.add_key(database, "init", first_key)
            database.execute("COMMIT")
            # Closing the database would also write its log back, but would say nothing if that failed.
            database.execute("PRAGMA wal_checkpoint(TRUNCATE)")
    _issue_credentials(directory, hosts, apps)
    for role in Role:
        node_address = f"{_LOOPBACK}:{ports.alice_node if role is Role.ALICE else ports.bob_node}"
        write_atomically(
            directory / role / "node" / CONFIG_NAME, [_node_settings(role, node_address).encode()], 0o644
        )
        settings = _settings(role, ports, node_address, hosts[Role.ALICE]) + applications_line(role, apps)
        write_atomically(config_path(directory, role), [settings.encode()], 0o644)


def renew_credentials(
    directory: Path, alice_host: str = _LOOPBACK, bob_host: str = _LOOPBACK, apps: Apps = _NO_APPS
) -> None:
    """Issues new certificates and private keys for both sites.

    It leaves settings and state alone, so the result can be copied over a running site's folder.
    """
    _check_apps(apps)
    _issue_credentials(directory, _checked_hosts(alice_host, bob_host), apps)


def complete_sites(
    directory: Path, alice_host: str = _LOOPBACK, bob_host: str = _LOOPBACK, apps: Apps = _NO_APPS
) -> None:
    """Adds the cluster's and the applications' credentials to sites that lack them.

    Sites that an earlier release wrote may have neither.
    """
    _check_apps(apps)
    if not (directory / Role.BOB / "cluster" / "cluster.key").exists():
        _issue_cluster_credentials(directory)
    for role, host in _checked_hosts(alice_host, bob_host).items():
        if not (directory / role / "etsi" / "etsi.key").exists():
            _issue_app_credentials(directory, role, host, apps)


def applications_line(role: Role, apps: Apps) -> str:
    """Returns the line of settings that lists a site's applications, or "" if it has only the default one."""
    names = dict.fromkeys((app_name(role), *apps.get(role, ())))
    return f"etsi_applications = {json.dumps([*names])}\n" * (len(names) > 1)


def _issue_credentials(directory: Path, hosts: dict[Role, str], apps: Apps) -> None:
    """Issues all credentials of both sites. The daemons and their nodes share one new CA."""
    authority = Authority(CERTIFICATE_DAYS)
    for role, host in hosts.items():
        site = directory / role
        _issue(authority, site, "daemon", daemon_name(role), host, *_LOCAL_NAMES)
        _issue(authority, site / "node", "node", node_name(role))
        _issue_app_credentials(directory, role, host, apps)
    _issue_cluster_credentials(directory)


def _issue_app_credentials(directory: Path, role: Role, host: str, apps: Apps) -> None:
    """Issues the credentials of a site's key server and applications, including any that have a folder.

    They get a CA of their own, so that they can be renewed without the site's other credentials.
    """
    authority, site = Authority(CERTIFICATE_DAYS), directory / role
    _issue(authority, site / "app", "app", app_name(role))
    earlier = (path.parent.name.removeprefix("app-") for path in site.glob("app-*/app.key"))
    for name in {*apps.get(role, ()), *filter(_APP_NAME.fullmatch, earlier)} - {app_name(role)}:
        _issue(authority, site / f"app-{name}", "app", name)
    _issue(authority, site / "etsi", "etsi", kme_name(role), host, *_LOCAL_NAMES)


def _issue_cluster_credentials(directory: Path) -> None:
    """Issues the credentials of Bob's Dask cluster.

    They get a CA of their own, since Dask trusts every certificate from its CA alike.
    """
    _issue(
        Authority(CERTIFICATE_DAYS), directory / Role.BOB / "cluster", "cluster", CLUSTER_NAME, CLUSTER_NAME
    )


def _issue(authority: Authority, folder: Path, stem: str, name: str, *hosts: str) -> None:
    """Writes a certificate for `name` to `stem`.pem in the folder, with `stem`.key and ca.pem beside it."""
    certificate, key = authority.issue(name, hosts)
    folder.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    owner = next(path for path in (folder / f"{stem}.key", folder, folder.parent) if path.exists()).stat()
    folder.mkdir(mode=0o700, exist_ok=True)
    keep_out_of_git(folder, "*.key", "*.pem", f"/{CONFIG_NAME}")
    write_atomically(folder / "ca.pem", [authority.pem], 0o644)
    write_atomically(folder / f"{stem}.pem", [certificate], 0o644)
    write_atomically(folder / f"{stem}.key", [key])
    # Root gives the files to the site's owner, or a site that another user runs could not read them.
    if os.geteuid() == 0 != owner.st_uid:
        for name in "", "ca.pem", f"{stem}.pem", f"{stem}.key":
            os.chown(folder / name, owner.st_uid, owner.st_gid, follow_symlinks=False)


def _check_apps(apps: Apps) -> None:
    for names in apps.values():
        if len(names) >= MAX_APPLICATIONS:
            raise SetupError(f"a site has at most {MAX_APPLICATIONS} applications")
        if odd := [name for name in names if not _APP_NAME.fullmatch(name)]:
            raise SetupError(f"{odd[0]!r} cannot name an application; give up to 64 letters, digits, - and _")


def _checked_hosts(alice_host: str, bob_host: str) -> dict[Role, str]:
    """Returns each site's host, or raises SetupError if one cannot go into a certificate."""
    for host in alice_host, bob_host:
        # A host goes into the certificate, where a name that ends in .keymend would grant a role.
        named = re.fullmatch(r"[A-Za-z0-9_]([\w.-]{0,250}\w)?", host, re.ASCII) and not host.lower().endswith(
            ROLE_SUFFIX
        )
        if not named and _ip_address(host) is None:
            raise SetupError(
                f"{host!r} cannot be a site's host; give a DNS name or an IP address, without a port"
            )
    return {Role.ALICE: alice_host, Role.BOB: bob_host}


def _ip_address(host: str) -> ipaddress.IPv4Address | ipaddress.IPv6Address | None:
    try:
        return ipaddress.ip_address(host)
    except ValueError:
        return None


def _settings(role: Role, ports: Ports, node_address: str, alice_host: str) -> str:
    """Returns the text of a daemon's keymend.toml."""
    address = _ip_address(alice_host)
    six = address is not None and address.version == 6
    dialled = f"[{alice_host}]" if six else _LOOPBACK if alice_host == "localhost" else alice_host
    if role is Role.BOB:
        peer = f'peer_address = "{dialled}:{ports.peer}"'
    else:
        local = dialled == _LOOPBACK or (address is not None and address.is_loopback)
        peer = f'peer_listen = "{dialled if local else "[::]" if six else "0.0.0.0"}:{ports.peer}"'
    return f"""\
# docs/operation.md lists every setting. Paths are relative to this file.
version = {FORMAT_VERSION}
role = "{role}"
{peer}
node_listen = "{node_address}"
metrics_listen = "{_LOOPBACK}:{ports.alice_metrics if role is Role.ALICE else ports.bob_metrics}"
# Secret keys always have Wegman-Carter tags. This gives them to reconciled keys too; both sites must agree.
wegman_carter = false
# Serves keys to applications, by ETSI GS QKD 014.
# etsi_listen = "{_LOOPBACK}:{7451 if role is Role.ALICE else 7452}"
"""


def _node_settings(role: Role, node_address: str) -> str:
    """Returns the text of the keymend.toml that a node's client reads."""
    return f"""\
# This folder is all that a node needs to call its daemon.
version = {FORMAT_VERSION}
role = "{role}"
node_address = "{node_address}"
node_certificate = "node.pem"
node_private_key = "node.key"
"""
