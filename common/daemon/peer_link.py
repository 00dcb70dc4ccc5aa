"""What Alice's end of the peer link and Bob's have in common, from the Hellos until the stream ends."""

import asyncio
import logging
from contextlib import suppress
from importlib.metadata import version

import grpc

from keymend.common.daemon.site import Site
from keymend.common.delivery.delivery import Delivery
from keymend.common.errors import ADD_KEY_ADVICE, NO_COMMON_KEY, BlockError, ProtocolError, Reason
from keymend.common.link.channel import Incoming
from keymend.common.link.link import PROTOCOL_VERSION, Link, Stream
from keymend.common.link.link_state import LinkState
from keymend.common.link.silence import TcpConnection
from keymend.common.service.logs import log
from keymend.common.service.tls import MAX_PEER_MESSAGE_BYTES, expiry_problem
from keymend.common.state import pads
from keymend.common.state.pad_counters import restored_site
from keymend.common.wire.fields import read_text
from keymend.common.wire.link_key import LinkKey
from keymend.v1 import peer_pb2 as wire

# grpc.aio says by any of these that a stream is gone.
STREAM_ERRORS = grpc.RpcError, grpc.aio.BaseError, asyncio.InvalidStateError

_MAX_VERSION_LENGTH, _GREETING_SECONDS = 32, 1
_BATCH_ROOM_BYTES = 3 << 20  # A batch needs this on top of the byte for each bit that one message may have.


def require_common_key(key: LinkKey | None) -> LinkKey:
    """Fails a block if the link has no key. The pad counters were then not compared, so a pad might recur."""
    if key is None:
        raise BlockError(Reason.POOL_EMPTY, NO_COMMON_KEY, ADD_KEY_ADVICE)
    return key


class PeerLink(LinkState[Incoming]):
    """Carries one site's end of the link. A subclass makes the connection, and exchanges the Hellos."""

    def __init__(self, site: Site) -> None:
        super().__init__()
        self.site, self.delivery = site, Delivery(site.settings, self)
        self.hello = wire.Hello(
            protocol_version=PROTOCOL_VERSION,
            wegman_carter=site.settings.wegman_carter,
            version=version("keymend"),
            applications=self.delivery.applications,
        )
        self.restore_problem: str | None = None
        self._key_was_added = False  # It says whether a key was added after the last Hello was begun.

    @property
    def grpc_limits(self) -> tuple[int, float, float]:
        """Returns the longest message, the longest silence, and how long the reply to a ping may take."""
        settings = self.site.settings
        longest = min(_BATCH_ROOM_BYTES + settings.max_block_bits, MAX_PEER_MESSAGE_BYTES)
        # The reply to a ping may wait behind our data for as long as a round may take.
        return longest, settings.link_seconds, max(settings.round_seconds, settings.link_seconds)

    @property
    def usable_pad_bits(self) -> int:
        """Returns what is left of the pool, or 0 if the peer turns out to have none of it."""
        return 0 if self.link and not self.link.key else self.site.pool.bits_left

    def certificate_problem(self) -> str | None:
        return expiry_problem(
            f"{self.site.settings.role.title()}'s certificate", self.site.credentials.expires
        )

    def name_restore(self, problem: str) -> None:
        """Reports that a site was restored or copied, in the status and once in the log."""
        if problem != self.restore_problem:
            self.restore_problem = problem
            log("site_restored", logging.WARNING, problem=problem)

    def compare_counters(self, alices: wire.PadCounter, bobs: wire.PadCounter) -> None:
        """Reports a site whose pad counter has gone backwards."""
        if site := restored_site(alices, bobs):
            self.name_restore(
                f"{site.title()}'s state folder was restored, copied or lost. The pads in doubt were "
                "dropped, but its ledger has forgotten: discard all earlier blocks that have no key yet, and "
                "never add an earlier authentication key again"
            )

    async def link_secrets(self) -> list[bytes]:
        """Returns the secrets with which this site tags its Hello, or checks the other's."""
        self._key_was_added = False
        return await self.site.store.read(pads.link_secrets)

    async def add_key(self, key_id: str, key: bytes) -> None:
        """Adds to the pool. Sites that had no key in common link up again, to see if they have one now."""
        compared = bool(self.link and self.link.key)
        async with self.site.space.room_for(2 * len(key)):
            await self.site.pool.add(key_id, key, compared=compared)
        self._key_was_added = True
        if (link := self.link) and not link.key:
            link.drop()
            self.went_down("an authentication key was added, and the sites are linking up again")
        # A greeting may be under way, and the node's next block should find the link that has this key.
        with suppress(BlockError):
            await self.wait(self.site.settings.link_seconds if link else _GREETING_SECONDS)

    async def carry(
        self, link: Link[Incoming], stream: Stream, hello: wire.Hello, connection: TcpConnection | None
    ) -> None:
        """Makes `link` the link of the moment, for as long as its stream lasts. `hello` is the peer's."""
        if self._key_was_added and not link.key:
            return  # The Hellos lacked that key, so the sites greet each other again.
        peer, seconds = self.site.settings.role.peer.title(), self.site.settings.link_seconds
        link.peer_version = read_text(hello.version, _MAX_VERSION_LENGTH)
        problem = f"the connection to {peer} was lost"
        self.came_up(link)
        try:
            with suppress(*STREAM_ERRORS), self.delivery.over(link, hello):
                await link.run(stream, seconds, connection)
        except TimeoutError:
            problem = f"nothing came from {peer} for {seconds:g} s"
        except ProtocolError as error:
            problem = f"{peer} broke the protocol: {error.problem}"
        finally:
            if self.link is link:
                self.went_down(problem)
