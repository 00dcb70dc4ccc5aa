"""A protocol file: the arguments of one of `keymend.protocols`, in TOML."""

from __future__ import annotations

import tomllib
from pathlib import Path

from keymend.common.amplify.protocols import QkdProtocol, protocol_named
from keymend.keyfiles.base import KeyFileError, opened

_MAX_BYTES = 1 << 16


def read_protocol_file(path: Path) -> tuple[QkdProtocol, str | None]:
    """And what the tables call the key basis, if it says."""
    with opened(path) as source:
        try:
            values = tomllib.loads(
                source.read_all(_MAX_BYTES, "it is too long for a protocol").decode("utf-8-sig")
            )
            name, key_basis = (
                values.pop("name", "decoy" * ("intensities" in values)),
                values.pop("key_basis", None),
            )
            return protocol_named(name, values), None if key_basis is None else str(key_basis)
        except ValueError as error:
            raise KeyFileError(str(error)) from None
