"""Applications that fetch keys from a local pair, by ETSI 014."""

import ssl
from base64 import b64decode
from pathlib import Path
from typing import Any, Self, TypeVar

import aiohttp

from keymend.common.wire.transcript import Role
from keymend.lab.local_pair import LocalPair, free_ports

Pair = TypeVar("Pair", bound=LocalPair)


def serving(pair: Pair) -> Pair:
    """Before it starts."""
    for role, port in zip(Role, free_ports(2), strict=True):
        pair.settings[role]["etsi_listen"] = f"127.0.0.1:{port}"
    return pair


def context_of(trusted: Path, folder: Path, stem: str = "app") -> ssl.SSLContext:
    context = ssl.create_default_context(cafile=trusted / "ca.pem")
    context.verify_flags |= ssl.VERIFY_X509_STRICT
    context.load_cert_chain(folder / f"{stem}.pem", folder / f"{stem}.key")
    return context


class Refused(Exception):
    def __init__(self, status: int, message: str) -> None:
        super().__init__(f"{status} {message}")
        self.status = status


class Application:
    def __init__(self, pair: LocalPair, role: Role, name: str | None = None) -> None:
        self.role, self.name = role, name or f"{role}-app"
        self.folder = pair.directory / role / (f"app-{name}" if name else "app")
        self.address = str(pair.settings[role]["etsi_listen"])
        self.context = context_of(self.folder, self.folder)

    async def __aenter__(self) -> Self:
        self._session = aiohttp.ClientSession(connector=aiohttp.TCPConnector(ssl=self.context))
        return self

    async def __aexit__(self, *_: object) -> None:
        await self._session.close()

    async def call(self, method: str, path: str, **options: Any) -> Any:
        url = f"https://{self.address}/api/v1/keys/{path}"
        async with self._session.request(method, url, **options) as response:
            body = await response.json()
        if response.status != 200:
            raise Refused(response.status, body["message"])
        return body

    async def stored_keys(self, slave: "Application") -> int:
        return int((await self.call("GET", f"{slave.name}/status"))["stored_key_count"])

    async def ask(self, slave: "Application", number: int = 1, size: int = 256) -> dict[str, bytes]:
        return keys_in(
            await self.call("POST", f"{slave.name}/enc_keys", json={"number": number, "size": size})
        )

    async def fetch(self, master: "Application", *key_ids: str) -> dict[str, bytes]:
        body = {"key_IDs": [{"key_ID": each} for each in key_ids]}
        return keys_in(await self.call("POST", f"{master.name}/dec_keys", json=body))


def keys_in(container: Any) -> dict[str, bytes]:
    return {each["key_ID"]: b64decode(each["key"]) for each in container["keys"]}
