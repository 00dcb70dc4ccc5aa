"""Alice's part in authenticating a session. She checks Bob's tag on Done, and tags her Close."""

import asyncio
import hmac

from keymend.common.daemon.site import Site
from keymend.common.link.channel import SessionChannel
from keymend.common.state.pool import Pad
from keymend.common.wire.transcript import Role
from keymend.v1 import peer_pb2 as wire

BobChannel = SessionChannel[wire.BobMessage]


def note_reach(site: Site, channel: BobChannel, opening: wire.Open) -> list[asyncio.Future[None]]:
    """Queues a write of how far an Open may take Bob's pad counter. It must end before Alice replies.

    Only a tagged figure counts, since an impostor could otherwise make Bob give up his whole pool.
    """
    key = channel.link_key
    if key and opening.instance and hmac.compare_digest(opening.reach_tag, key.reach_tag(opening)):
        return [site.pad_counters.note_reach(opening.reach, opening.instance)]
    return []


async def authenticate(
    site: Site, channel: BobChannel, block_id: str, done: wire.Done, secret: bool
) -> Pad | None:
    """Spends the pad that Bob names, and checks his tag with it. Returns None for an untagged session."""
    if not (secret or site.settings.wegman_carter or done.HasField("pad")):
        return None
    pad = await site.pool.take_named(block_id, done.pad, refills=done.refill_pads > 0)
    channel.transcript.traffic.authenticated = True
    channel.transcript.verify(Role.BOB, pad.secret, channel.last_mac)
    await site.pool.drop_unacknowledged(done.unacknowledged_pads)
    return pad


async def send_close(channel: BobChannel, pad: Pad | None) -> None:
    """Sends Close, once the pad that tags it is gone from the disk."""
    if pad:
        await pad.spent()
    channel.post(channel.seal(wire.AliceMessage(close=wire.Close()), pad.secret if pad else None))
