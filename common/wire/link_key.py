"""The key of one stream between the sites, which tags what no block's Wegman-Carter tags cover.

That is their places in the pool, and the key stores' messages. It comes from the digest of a key that
was added to both pools. These tags are HMACs, since a pad for each would cost more than most requests take.
"""

import hmac
import secrets
from collections.abc import Sequence

from keymend.common.wire.transcript import MAC_BYTES, Role
from keymend.v1 import peer_pb2 as wire

_NONCE_BYTES = 16


class LinkKey:
    def __init__(self, secret: bytes, alices: wire.Hello, bobs: wire.Hello) -> None:
        self._key = _mac(secret, b"link", _untagged(alices), _untagged(bobs))

    def tag(self, sender: Role, purpose: bytes, *parts: bytes) -> bytes:
        return _mac(self._key, sender.encode(), purpose, *parts)[:MAC_BYTES]

    def fits(self, tag: bytes, sender: Role, purpose: bytes, *parts: bytes) -> bool:
        return hmac.compare_digest(tag, self.tag(sender, purpose, *parts))

    def reach_tag(self, opening: wire.Open) -> bytes:
        return self.tag(Role.BOB, b"reach", opening.instance.to_bytes(8), opening.reach.to_bytes(8))


def with_nonce(hello: wire.Hello) -> wire.Hello:
    fresh = wire.Hello(nonce=secrets.token_bytes(_NONCE_BYTES))
    fresh.MergeFrom(hello)
    return fresh


def tag_bobs(hello: wire.Hello, link_secrets: Sequence[bytes]) -> None:
    """Bob cannot know which of his keys Alice has, so he tags his Hello under each."""
    hello.tags.extend([_hello_tag(secret, hello) for secret in link_secrets])


def secret_behind(bobs: wire.Hello, link_secrets: Sequence[bytes]) -> bytes | None:
    """At Alice: the secret that Bob has shown that he has too, if any."""
    tagged = ((secret, _hello_tag(secret, bobs)) for secret in link_secrets)
    return next(
        (secret for secret, own in tagged for tag in bobs.tags if hmac.compare_digest(tag, own)), None
    )


def tag_alices(hello: wire.Hello, bobs: wire.Hello, secret: bytes) -> LinkKey:
    key = LinkKey(secret, hello, bobs)
    hello.tags.append(key.tag(Role.ALICE, b"hello"))
    return key


def key_behind(alices: wire.Hello, bobs: wire.Hello, link_secrets: Sequence[bytes]) -> LinkKey | None:
    """At Bob: the key under which Alice has tagged both Hellos, if she has."""
    keys = (LinkKey(secret, alices, bobs) for secret in link_secrets)
    return next((key for key in keys for tag in alices.tags[:1] if key.fits(tag, Role.ALICE, b"hello")), None)


def _hello_tag(secret: bytes, bobs: wire.Hello) -> bytes:
    return _mac(secret, b"hello", _untagged(bobs))[:MAC_BYTES]


def _untagged(hello: wire.Hello) -> bytes:
    copy = wire.Hello.FromString(hello.SerializeToString())
    copy.ClearField("tags")
    return copy.SerializeToString(deterministic=True)


def _mac(key: bytes, *parts: bytes) -> bytes:
    return hmac.digest(key, b"".join(len(part).to_bytes(8, "little") + part for part in parts), "sha256")
