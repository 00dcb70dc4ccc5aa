"""Sets up each member of the cluster with mutual TLS under the cluster's own CA, and with Dask's settings.

The members are the scheduler, the workers, and Bob as their client.
"""

import logging
from datetime import datetime
from pathlib import Path

import dask.config
from cryptography import x509
from distributed.security import Security

from keymend.common.errors import SetupError
from keymend.common.service import privacy, tls
from keymend.common.service.settings import split_address

_SETTINGS = {
    "distributed.scheduler.worker-ttl": "10s",  # After this time, a frozen worker's jobs go to others.
    "distributed.comm.timeouts.connect": "5s",
    # These turn off or slow down the measurements that Dask takes for its dashboard, which is not served.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
}


def join(folder: Path, log_level: int) -> tuple[Security, datetime]:
    """Sets this process up as a member of the cluster, with the credentials in a folder.

    Returns Dask's TLS settings, and the time at which the credentials expire.
    """
    ca, certificate, key = (folder / name for name in ("ca.pem", "cluster.pem", "cluster.key"))
    if not certificate.exists():
        raise SetupError(
            f"there is no {certificate}; use the folder bob/cluster. If Bob's site has none, "
            "run `keymend init new --renew` and copy only new/bob/cluster into it"
        )
    credentials = tls.Credentials.load(ca, certificate, key, tls.CLUSTER_NAME)
    privacy.make_private([key])
    dask.config.set(_SETTINGS)
    _adopt_logs(log_level)
    files = {
        f"tls_{role}_{kind}": str(path)
        for role in ("client", "scheduler", "worker")
        for kind, path in (("cert", certificate), ("key", key))
    }
    security = Security(require_encryption=True, tls_ca_file=str(ca), **files)
    return security, credentials.expires


def require_own_authority(folder: Path, sites_ca: bytes) -> None:
    """Raises a `SetupError` if the cluster trusts the CA of the two sites.

    Dask lets the holder of any certificate from its CA run code, and the sites' CA also vouches for Alice.
    """
    ours, theirs = map(x509.load_pem_x509_certificates, ((folder / "ca.pem").read_bytes(), sites_ca))
    if any(one.public_key() == other.public_key() for one in ours for other in theirs):
        raise SetupError(f"{folder / 'ca.pem'} holds the sites' CA; give the cluster a CA of its own")


def url(address: str) -> str:
    """Returns Dask's TLS URL for a host and port."""
    host, port = split_address(address)
    return f"tls://[{host}]:{port}" if ":" in host else f"tls://{host}:{port}"


def _adopt_logs(level: int) -> None:
    """Sends the logs of Dask and Tornado, and Python's warnings, through our own log handlers."""
    logging.captureWarnings(True)
    for name in [*logging.root.manager.loggerDict]:
        if name.partition(".")[0] in ("distributed", "tornado"):
            logger = logging.getLogger(name)
            logger.handlers.clear()
            logger.propagate = True
            logger.setLevel(level)
