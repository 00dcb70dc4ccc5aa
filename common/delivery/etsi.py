"""Serves the REST API of ETSI GS QKD 014 V1.1.1: status, enc_keys and dec_keys.

The standard calls an application an *SAE*, and a site's key server a *KME*. A *master* application gets new
keys with enc_keys, and its *slave* at the other site fetches them with dec_keys. docs/delivery.md is the
guide.
"""

import asyncio
import base64
import json
import logging
import re
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from http import HTTPStatus
from typing import Any
from urllib.parse import unquote

from aiohttp import web

from keymend.common.delivery import https
from keymend.common.delivery.delivery import Delivery
from keymend.common.delivery.key_store import MAX_BYTES_AT_ONCE, MAX_KEYS_AT_ONCE, Keys, Order, Refusal
from keymend.common.service import tls
from keymend.common.service.logs import log
from keymend.common.service.metrics import Metrics
from keymend.common.service.settings import Settings

KEY_BITS = 256
_MAX_BODY_BYTES = 256 << 10
_BODY_SECONDS = 5
_PATH = re.compile(r"/api/v1/keys/([^/]+)/(status|enc_keys|dec_keys)/?")
_STATUSES = HTTPStatus.OK, HTTPStatus.BAD_REQUEST, HTTPStatus.UNAUTHORIZED, HTTPStatus.SERVICE_UNAVAILABLE

Fields = dict[str, Any]


@asynccontextmanager
async def serving(settings: Settings, delivery: Delivery, metrics: Metrics) -> AsyncIterator[None]:
    """Serves the API on `etsi_listen` while the context lasts, and registers the key store's metrics."""
    assert settings.etsi_listen is not None
    context, expires = https.server_context(settings.etsi_credentials, settings.etsi_ca)
    store = delivery.store
    for name, meaning, read in (
        ("stored_key_bits", "Secret key that both sites' stores hold", lambda: 8 * store.usable),
        ("store_room_bits", "What the key store can still take", lambda: 8 * store.room),
        ("unclaimed_keys", "Set aside for a slave", lambda: len(store.unclaimed)),
        ("etsi_certificate_expiry_timestamp_seconds", "In Unix time", expires.timestamp),
    ):
        metrics.watch(name, meaning, read)
    metrics.watch_total(
        "dropped_key_bits",
        "Secret key that no one got",
        lambda: 8 * (store.dropped + store.unclaimed.expired_bytes),
    )
    async with https.serving(settings.etsi_listen, context, _Api(settings, delivery, metrics).answer):
        yield


def _bad(message: str) -> Refusal:
    """Returns a refusal with the status 400, Bad Request."""
    return Refusal(message, HTTPStatus.BAD_REQUEST)


class _Api:
    """Answers applications' requests, and counts the requests and the keys delivered."""

    def __init__(self, settings: Settings, delivery: Delivery, metrics: Metrics) -> None:
        self._role, self._delivery = settings.role, delivery
        self._keys = metrics.counter("delivered_keys", "Given to applications")
        self._bits = metrics.counter("delivered_key_bits", "Given to applications")
        requests = metrics.counter("etsi_requests", "By HTTP status", "code")
        self._requests = {status: requests.labels(status.value) for status in _STATUSES}

    async def answer(self, request: web.BaseRequest, certificate: Fields) -> web.Response:
        """Returns the response to a request. A refusal or a failure becomes a JSON error message."""
        try:
            status, body = HTTPStatus.OK, await self._call(request, self._caller(certificate))
        except Refusal as refusal:
            status, body = refusal.status, json.dumps({"message": str(refusal)}).encode()
        except Exception:
            log("call_error", logging.ERROR, reason="an application's request failed")
            status, body = HTTPStatus.SERVICE_UNAVAILABLE, b'{"message": "the daemon failed; see its log"}'
        self._requests[status].inc()
        headers = {"Cache-Control": "no-store"}
        return web.Response(status=status, body=body, content_type="application/json", headers=headers)

    def _caller(self, certificate: Fields) -> str:
        """Returns the caller's SAE ID, which is its certificate's common name, or refuses an unknown caller.

        A certificate that was issued for one of keymend's own roles is refused, even where one CA has issued
        those and the applications' too.
        """
        names = [value for part in certificate["subject"] for kind, value in part if kind == "commonName"]
        has_role = any(
            str(name).endswith(tls.ROLE_SUFFIX) for _, name in certificate.get("subjectAltName", ())
        )
        if has_role or len(names) != 1 or names[0] not in self._delivery.applications:
            raise Refusal("the certificate is not of one of the etsi_applications", HTTPStatus.UNAUTHORIZED)
        return str(names[0])

    async def _call(self, request: web.BaseRequest, caller: str) -> bytes:
        """Carries out the call that the request's path names, and returns the body of the response."""
        if not (path := _PATH.fullmatch(request.rel_url.raw_path)) or request.method not in ("GET", "POST"):
            raise _bad("expected GET or POST of /api/v1/keys/SAE_ID/ and status, enc_keys or dec_keys")
        other, call, fields = unquote(path[1]), path[2], await _fields_of(request)
        if other == caller or not other.strip():
            raise _bad("the path must name an application at the other site")
        if call == "status":
            return json.dumps(self._status(caller, other)).encode()
        if call == "enc_keys":
            keys = await self._delivery.keys_for(_order_of(fields, caller, other))
        else:
            keys = self._delivery.store.unclaimed.collect(other, caller, _key_ids(fields), time.monotonic())
        self._keys.inc(len(keys))
        self._bits.inc(8 * sum(map(len, keys.values())))
        return _container(keys)

    def _status(self, master: str, slave: str) -> Fields:
        """Returns the fields of the standard's answer to a status call."""
        most = 8 * self._delivery.store.capacity // KEY_BITS
        return {
            "source_KME_ID": tls.kme_name(self._role),
            "target_KME_ID": tls.kme_name(self._role.peer),
            "master_SAE_ID": master,
            "slave_SAE_ID": slave,
            "key_size": KEY_BITS,
            "stored_key_count": min(8 * self._delivery.stored_bytes(slave) // KEY_BITS, most),
            "max_key_count": most,
            "max_key_per_request": MAX_KEYS_AT_ONCE,
            "max_key_size": 8 * MAX_BYTES_AT_ONCE,
            "min_key_size": 8,
            "max_SAE_ID_count": 0,
        }


async def _fields_of(request: web.BaseRequest) -> Fields:
    """Returns the parameters of a request, from both its query and its JSON body.

    Both are read whatever the method or the content type says, since clients mix them.
    """
    too_long = _bad(f"a body has at most {_MAX_BODY_BYTES} bytes")
    if (request.content_length or 0) > _MAX_BODY_BYTES:
        raise too_long
    body = bytearray()
    try:
        async with asyncio.timeout(_BODY_SECONDS):
            while request.can_read_body:
                body += await request.content.readany()
                if len(body) > _MAX_BODY_BYTES:
                    raise too_long
        fields = json.loads(body) if body.strip() else None
    except (ValueError, RecursionError, OSError, web.RequestPayloadError):
        raise _bad(f"the body must be JSON, and come within {_BODY_SECONDS} s") from None
    if not isinstance(fields := {} if fields is None else fields, dict):
        raise _bad("the body must be a JSON object")
    for name, value in request.query.items():
        if str(fields.setdefault(name, value)) != value:
            raise _bad("a parameter is given twice, with two values")
    return fields


def _whole(fields: Fields, name: str, default: int, most: int) -> int:
    """Returns a parameter that must be a whole number from 1 to `most`, or `default` if it is absent."""
    value = default if fields.get(name) is None else fields[name]
    if isinstance(value, str) and re.fullmatch(r"[0-9]{1,12}", value):
        value = int(value)
    if type(value) is not int or not 0 < value <= most:
        raise _bad(f"{name} must be a whole number from 1 to {most}")
    return value


def _order_of(fields: Fields, master: str, slave: str) -> Order:
    """Returns the order that an enc_keys request makes, or refuses the request.

    The first two messages below are in the standard's own words.
    """
    number = _whole(fields, "number", 1, MAX_KEYS_AT_ONCE)
    if (size := _whole(fields, "size", KEY_BITS, 8 * MAX_BYTES_AT_ONCE)) % 8:
        raise _bad("size shall be a multiple of 8")
    if fields.get("extension_mandatory") not in (None, [], {}, [{}]):
        raise _bad("not all extension_mandatory parameters are supported")
    if fields.get("additional_slave_SAE_IDs") not in (None, []):
        raise _bad("a key is for one slave, so leave additional_slave_SAE_IDs out")
    if number * size > 8 * MAX_BYTES_AT_ONCE:
        raise _bad(f"ask for at most {8 * MAX_BYTES_AT_ONCE} bits at once")
    return Order(master, slave, number, size // 8)


def _key_ids(fields: Fields) -> list[str]:
    """Returns the ids, in lower case, of the keys that a dec_keys request asks for."""
    entries = fields.get("key_IDs", [fields])
    if not (isinstance(entries, list) and 0 < len(entries) <= MAX_KEYS_AT_ONCE):
        raise _bad(f"key_IDs must be a list of 1 to {MAX_KEYS_AT_ONCE}")
    if not all(isinstance(each, dict) and isinstance(each.get("key_ID"), str) for each in entries):
        raise _bad("give a key_ID, or key_IDs with a key_ID in each")
    return [each["key_ID"].lower() for each in entries]


def _container(keys: Keys) -> bytes:
    """Returns the keys as the JSON of the standard's key container.

    It is written directly, since neither ids nor base64 need escaping, and a JSON library would take longer
    than all the rest of the request.
    """
    entry = b'{"key_ID": "%s", "key": "%s"}'
    return b'{"keys": [%s]}' % b", ".join(
        entry % (each.encode(), base64.b64encode(keys[each])) for each in keys
    )
