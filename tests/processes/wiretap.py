"""A local pair whose link runs through a proxy inside TLS, which sees, and may change, every envelope."""

import asyncio
from collections import Counter, defaultdict
from contextlib import suppress
from itertools import count

import grpc

from keymend.common.service import tls
from keymend.common.wire.transcript import Role
from keymend.lab.local_pair import LocalPair, free_ports
from keymend.lab.relay import DelayRelay
from keymend.v1 import peer_pb2 as wire
from keymend.v1 import peer_pb2_grpc
from tests.recount import recount


def parse(sender, raw):
    return (wire.AliceMessage if sender is Role.ALICE else wire.BobMessage).FromString(raw)


def kind_of(sender, envelope):
    message = parse(sender, envelope.message)
    return message.WhichOneof("body") or ("sifted" if message.HasField("sifted") else "accept")


def disclosed_in(transcript):
    counted = Counter(recount([(sender, envelope.message) for sender, envelope in transcript]))
    earlier = sum(
        parse(sender, e.message).accept.earlier_leaked_bits
        for sender, e in transcript
        if sender is Role.ALICE
    )
    earlier += sum(parse(s, e.message).done.disclosed_elsewhere_bits for s, e in transcript if s is Role.BOB)
    return counted["leaked_bits"] - earlier + counted["sampled_bits"] + counted["discarded_bits"]


def lose_first(pair, kind):
    def meddle(sender, envelope):
        if not envelope.session or kind_of(sender, envelope) != kind:
            return [envelope]
        pair.meddle = lambda _, envelope: [envelope]
        pair.relay.cut()
        return []

    pair.meddle = meddle


def credentials(site, stem="daemon"):
    """The CA, key and certificate in a folder, as gRPC takes them."""
    return [(site / name).read_bytes() for name in ("ca.pem", f"{stem}.key", f"{stem}.pem")]


def channel_to(port, server, pems):
    options = tls.channel_options(server, 1 << 26, 20)
    return grpc.aio.secure_channel(f"127.0.0.1:{port}", grpc.ssl_channel_credentials(*pems), options)


class TappedPair(LocalPair, peer_pb2_grpc.PeerServiceServicer):
    """`meddle(sender, envelope)` returns the envelopes to pass on. The relay is on Bob's side."""

    def __init__(self, **settings):
        super().__init__(**settings)
        self.meddle = lambda sender, envelope: [envelope]
        self.change_hello = lambda hello: None
        self.sessions = defaultdict(list)  # what each side sent, by link and session
        self._links = count()
        self._server = None
        (self._port,) = free_ports(1)
        self.relay = DelayRelay(self._port)

    async def linked(self):
        if self._server is None:
            ca, key, certificate = credentials(self.directory / "alice")
            self._server = grpc.aio.server(
                options=tls.server_options(1 << 26, self.settings[Role.BOB].get("link_seconds", 5))
            )
            peer_pb2_grpc.add_PeerServiceServicer_to_server(self, self._server)
            self._server.add_secure_port(
                f"127.0.0.1:{self._port}", grpc.ssl_server_credentials([(key, certificate)], ca, True)
            )
            await self._server.start()
        await super().linked()

    async def __aexit__(self, *details):
        await super().__aexit__(*details)
        await self._server.stop(None)

    def transcripts(self, block_id):
        """For each attempt at the block, a list of (sender, envelope)."""
        return [
            s
            for (_, number), s in self.sessions.items()
            if number and s[0][0] is Role.BOB and parse(Role.BOB, s[0][1].message).open.block_id == block_id
        ]

    def inject(self, envelope):
        """Sends it to Bob as if from Alice."""
        self._injected = asyncio.ensure_future(self._to_bob.write(wire.LinkResponse(envelopes=[envelope])))

    async def Link(self, request_iterator, context):
        link, self._to_bob = next(self._links), context
        async with channel_to(self.ports.peer, Role.ALICE, credentials(self.directory / "bob")) as channel:
            call = peer_pb2_grpc.PeerServiceStub(channel).Link()
            pumps = [
                asyncio.create_task(self._pump(link, Role.BOB, context, call)),
                asyncio.create_task(self._pump(link, Role.ALICE, call, context)),
            ]
            try:
                await asyncio.wait(pumps, return_when=asyncio.FIRST_COMPLETED)
            finally:
                for pump in pumps:
                    pump.cancel()

    async def _pump(self, link, sender, source, sink):
        with suppress(grpc.RpcError, grpc.aio.BaseError, asyncio.InvalidStateError):
            while (batch := await source.read()) is not grpc.aio.EOF:
                if batch.HasField("hello"):
                    self.change_hello(batch.hello)
                    await sink.write(batch)
                for envelope in batch.envelopes:
                    self.sessions[link, envelope.session].append(
                        (sender, wire.Envelope.FromString(envelope.SerializeToString()))
                    )
                    await sink.write(type(batch)(envelopes=self.meddle(sender, envelope)))
