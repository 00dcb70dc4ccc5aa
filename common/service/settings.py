"""Reads a site's settings from keymend.toml, and from the KEYMEND_* variables that override it.

docs/operation.md lists the settings. An *SAE ID* is the name of an application that fetches keys by ETSI GS
QKD 014.
"""

import os
import re
import tomllib
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    Field,
    TypeAdapter,
    ValidationError,
)

from keymend.common.bits import MAX_BLOCK_BITS
from keymend.common.cores import usable_cores
from keymend.common.errors import SetupError
from keymend.common.leakage.account import Limits
from keymend.common.wire.fields import PARTNER_SECONDS
from keymend.common.wire.transcript import Role

FORMAT_VERSION = 1
MAX_APPLICATIONS = 48  # The link's Hello message has room for so many SAE IDs.
ENVIRONMENT_PREFIX = "KEYMEND_"
# Kubernetes sets these variables for a Service whose name is keymend, or starts with it. They are not
# settings, so they are skipped.
_SERVICE_LINK = re.compile(
    r"KEYMEND_(PORT=|(\w+_)?(SERVICE_HOST=|SERVICE_PORT(_\w+)?=|PORT=\w+://|PORT_\d+_(TCP|UDP|SCTP)\w*=))"
)


def split_address(address: str) -> tuple[str, int]:
    """Returns the host and port of HOST:PORT, or raises ValueError. An IPv6 host loses its brackets."""
    host, _, port = address.rpartition(":")
    if not (host and port.isascii() and port.isdigit() and 0 < int(port) < 65536):
        raise ValueError("expected HOST:PORT, such as 127.0.0.1:7440")
    return host.strip("[]"), int(port)


def _checked_address(address: str) -> str:
    split_address(address)
    return address


def scheduler_address(address: str) -> str:
    """Checks a Dask scheduler's address, and returns it without the tls:// that Dask writes before it."""
    if "/" in (address := address.removeprefix("tls://")):
        raise ValueError("expected HOST:PORT, such as 127.0.0.1:7445; the cluster always uses TLS")
    return _checked_address(address)


def _scheduler_or_none(address: str | None) -> str | None:
    """Checks a scheduler's address. Empty text gives None, so a variable can turn off what the file sets."""
    return scheduler_address(address) if address else None


def _address_or_none(address: str | None) -> str | None:
    return _checked_address(address) if address else None


def app_name(role: Role) -> str:
    """Returns the SAE ID of a site's default application."""
    return f"{role}-app"


def _checked_sae_id(name: str) -> str:
    if not (0 < len(name.encode()) <= 64 and name.isprintable()) or name.lower().endswith(".keymend"):
        raise ValueError("an SAE ID is 1 to 64 bytes of printable text, and does not end in .keymend")
    return name


def _listed(names: object) -> object:
    """Splits text at its commas, which is how an environment variable gives a list of names."""
    return [name.strip() for name in names.split(",")] if isinstance(names, str) else names


SaeIds = Annotated[list[Annotated[str, AfterValidator(_checked_sae_id)]], BeforeValidator(_listed)]
Address = Annotated[str, AfterValidator(_checked_address)]
File = Annotated[Path, Field(strict=False)]
Seconds = Annotated[float, Field(gt=0, le=1e9)]
Count = Annotated[int, Field(gt=0)]


class Settings(BaseModel):
    """Holds one site's settings, once they have been validated."""

    model_config = ConfigDict(extra="forbid", strict=True, frozen=True, allow_inf_nan=False)

    version: Literal[1]
    role: Role = Field(strict=False)

    node_listen: Address = "127.0.0.1:7441"
    node_address: Address | None = None
    peer_listen: Address = "127.0.0.1:7440"
    peer_address: Address = "127.0.0.1:7440"
    metrics_listen: Address | None = None

    ca: File = Path("ca.pem")
    certificate: File = Path("daemon.pem")
    private_key: File = Path("daemon.key")
    node_certificate: File = Path("node/node.pem")
    node_private_key: File = Path("node/node.key")
    state_dir: File = Path("state")

    etsi_listen: Annotated[str | None, AfterValidator(_address_or_none)] = None
    etsi_credentials: File = Path("etsi")
    etsi_ca: File | None = None
    etsi_applications: SaeIds = Field([], max_length=MAX_APPLICATIONS)
    max_store_bytes: Count = Field(64 << 20, le=1 << 35)
    unclaimed_seconds: Seconds = 600

    wegman_carter: bool = False
    pool_level_bits: int = Field(1 << 23, ge=0, le=1 << 33)
    leak_cap: float = Field(Limits.leak_cap, gt=0, le=1)
    qber_limit: float = Field(Limits.qber_limit, gt=0, le=0.5)

    max_block_bits: Count = Field(MAX_BLOCK_BITS, le=MAX_BLOCK_BITS)
    max_open_blocks: Count = Field(256, le=4096)
    max_open_bytes: Count = 128 << 20
    max_blocks_in_flight: Count = 64

    partner_seconds: Seconds = PARTNER_SECONDS
    round_seconds: Seconds = 300
    link_seconds: Seconds = Field(5, ge=1, le=3600)
    drain_seconds: Seconds = 10
    result_seconds: Seconds = 300
    ledger_seconds: Seconds = 86400

    kernel: Literal["auto", "avx512", "avx2", "neon", "portable"] = "auto"
    decoder_threads: Count | None = Field(None, le=1024)
    dask_scheduler: Annotated[str | None, AfterValidator(_scheduler_or_none)] = None
    dask_credentials: File = Path("cluster")
    dask_seconds: Seconds = 30
    dask_share_labels: bool = False
    dask_share_soft: bool = False
    log_level: Literal["debug", "info", "warning", "error"] = "info"

    @property
    def limits(self) -> Limits:
        return Limits(self.leak_cap, self.qber_limit)

    @property
    def threads(self) -> int:
        """Returns how many threads the daemon computes on. Only Bob decodes, so only he heeds the setting."""
        return (self.role is Role.BOB and self.decoder_threads) or usable_cores()

    @property
    def applications(self) -> list[str]:
        """Returns the SAE IDs that this site serves keys to."""
        return self.etsi_applications or [app_name(self.role)]

    @property
    def address_for_nodes(self) -> str:
        """Returns the address that a node dials.

        If the daemon listens on all interfaces, that is loopback, unless `node_address` is set.
        """
        if self.node_address:
            return self.node_address
        host, port = split_address(self.node_listen)
        return f"127.0.0.1:{port}" if host in ("0.0.0.0", "::") else self.node_listen


def load_settings(path: Path, environment: Mapping[str, str] = os.environ) -> Settings:
    """Reads the file, applies the environment's overrides, and returns the settings or raises SetupError.

    A relative path in a setting is taken to start from the file's folder.
    """
    try:
        values = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise SetupError(
            f"cannot read {path}: {error.strerror}; `keymend init DIR` writes settings"
        ) from None
    except (tomllib.TOMLDecodeError, UnicodeError) as error:
        raise SetupError(f"{path} is not TOML in UTF-8: {error}; correct it") from None
    version = values.get("version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise SetupError(
            f"{path} has format {version} and this release reads {FORMAT_VERSION}; upgrade keymend"
        )
    sources = {}
    for variable, text in environment.items():
        if variable.startswith(ENVIRONMENT_PREFIX) and not _SERVICE_LINK.match(f"{variable}={text}"):
            name = variable.removeprefix(ENVIRONMENT_PREFIX).lower()
            values[name], sources[name] = _from_text(name, text), variable
    try:
        settings = Settings(**values)
    except ValidationError as error:
        problems = [_explain(problem, sources, path) for problem in error.errors()]
        raise SetupError("\n".join(problems)) from None
    if settings.result_seconds > settings.ledger_seconds:
        raise SetupError(f"{path}: result_seconds is over ledger_seconds; lower the one or raise the other")
    files = {name: path.parent / value for name, value in settings if isinstance(value, Path)}
    return settings.model_copy(update=files)


def _from_text(name: str, text: str) -> Any:
    """Converts a variable's text to the setting's type.

    What cannot be converted stays text, for validation to reject.
    """
    try:
        return TypeAdapter(Settings.model_fields[name].annotation or str).validate_strings(text)
    except (KeyError, ValidationError):
        return text


def _explain(problem: Mapping[str, Any], sources: Mapping[str, str], path: Path) -> str:
    """Turns one of pydantic's errors into a message that names the file or variable, and gives a remedy."""
    import difflib

    name = str(problem["loc"][0])
    where = f"the variable {sources[name]}" if name in sources else f"{path}: {name}"
    if problem["type"] == "extra_forbidden":
        close = difflib.get_close_matches(name, Settings.model_fields, 1)
        return f"{where} is not a setting; " + (f"did you mean {close[0]}?" if close else "remove it")
    if problem["type"] == "missing":
        return f"{where} is missing; `keymend init DIR` writes a complete file"
    return (
        f"{where} is {problem['input']!r}: {problem['msg'].removeprefix('Value error, ').lower()}; correct it"
    )
