"""Derives the key of one stream between the sites, which tags what no block's Wegman-Carter tags cover.

That means the sites' pad counters, and the messages between their key stores. The key comes from both Hellos
and a *link secret*, which is the digest of an authentication key that was added to both pools. These tags are
HMACs, since a pad for each would cost more key than most requests take.
"""

import hmac
import secrets
from collections.abc import Sequence

from keymend.common.wire.transcript import MAC_BYTES, Role
from keymend.v1 import peer_pb2 as wire

_NONCE_BYTES = 16


class LinkKey:
    """Makes and checks the tags of one stream. The Hellos have nonces, so each stream has its own key."""

    def __init__(self, secret: bytes, alices: wire.Hello, bobs: wire.Hello) -> None:
        self._key = _mac(secret, b"link", _untagged(alices), _untagged(bobs))

    def tag(self, sender: Role, purpose: bytes, *parts: bytes) -> bytes:
        """Returns the tag of `parts`, which is valid only for this sender and this purpose."""
        return _mac(self._key, sender.encode(), purpose, *parts)[:MAC_BYTES]

    def fits(self, tag: bytes, sender: Role, purpose: bytes, *parts: bytes) -> bool:
        """Says whether a tag is right, comparing it in constant time."""
        return hmac.compare_digest(tag, self.tag(sender, purpose, *parts))

    def reach_tag(self, opening: wire.Open) -> bytes:
        """Returns Bob's tag of the instance and the reach in his Open; see state/pad_counters.py."""
        return self.tag(Role.BOB, b"reach", opening.instance.to_bytes(8), opening.reach.to_bytes(8))


def with_nonce(hello: wire.Hello) -> wire.Hello:
    """Returns a copy of a Hello with a fresh nonce."""
    fresh = wire.Hello(nonce=secrets.token_bytes(_NONCE_BYTES))
    fresh.MergeFrom(hello)
    return fresh


def tag_bobs(hello: wire.Hello, link_secrets: Sequence[bytes]) -> None:
    """Tags Bob's Hello under each of his link secrets, since he cannot know which of them Alice has."""
    hello.tags.extend([_hello_tag(secret, hello) for secret in link_secrets])


def secret_behind(bobs: wire.Hello, link_secrets: Sequence[bytes]) -> bytes | None:
    """Returns a link secret of Alice's under which Bob has tagged his Hello, or None if there is none."""
    tagged = ((secret, _hello_tag(secret, bobs)) for secret in link_secrets)
    return next(
        (secret for secret, own in tagged for tag in bobs.tags if hmac.compare_digest(tag, own)), None
    )


def tag_alices(hello: wire.Hello, bobs: wire.Hello, secret: bytes) -> LinkKey:
    """Derives the link's key, tags Alice's Hello with it, and returns the key."""
    key = LinkKey(secret, hello, bobs)
    hello.tags.append(key.tag(Role.ALICE, b"hello"))
    return key


def key_behind(alices: wire.Hello, bobs: wire.Hello, link_secrets: Sequence[bytes]) -> LinkKey | None:
    """Returns at Bob the key under which Alice has tagged both Hellos, or None if he finds no such key."""
    keys = (LinkKey(secret, alices, bobs) for secret in link_secrets)
    return next((key for key in keys for tag in alices.tags[:1] if key.fits(tag, Role.ALICE, b"hello")), None)


def _hello_tag(secret: bytes, bobs: wire.Hello) -> bytes:
    """Returns the tag of Bob's Hello under one link secret."""
    return _mac(secret, b"hello", _untagged(bobs))[:MAC_BYTES]


def _untagged(hello: wire.Hello) -> bytes:
    """Returns the bytes of a Hello without its tags, serialised in the same way at both sites."""
    copy = wire.Hello.FromString(hello.SerializeToString())
    copy.ClearField("tags")
    return copy.SerializeToString(deterministic=True)


def _mac(key: bytes, *parts: bytes) -> bytes:
    """Returns the HMAC-SHA-256 of the parts. Each follows its length, so that their boundaries count too."""
    return hmac.digest(key, b"".join(len(part).to_bytes(8, "little") + part for part in parts), "sha256")
