"""Reads a protocol file, which has the arguments of one of `keymend.protocols` in TOML."""

import tomllib
from pathlib import Path

from keymend.common.amplify.protocols import QkdProtocol, protocol_named
from keymend.keyfiles.base import CHUNK_BYTES, naming, source_of


def read_protocol_file(path: Path) -> tuple[QkdProtocol, str | None]:
    """Returns the protocol, and what the tables call the key basis, if the file says."""
    with naming(path):
        values = tomllib.loads(source_of(path).read(CHUNK_BYTES).decode("utf-8-sig"))
        name, basis = values.pop("name", "decoy" * ("intensities" in values)), values.pop("key_basis", None)
        return protocol_named(name, values), None if basis is None else str(basis)
