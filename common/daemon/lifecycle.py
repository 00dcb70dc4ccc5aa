"""Runs a daemon from its start to its shutdown, with the background jobs that it needs meanwhile."""

import asyncio
import gc
import logging
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_health.v1._async import HealthServicer

from keymend.common.daemon.node_service import NodeService
from keymend.common.daemon.peer_link import PeerLink
from keymend.common.daemon.runner import Runner
from keymend.common.daemon.site import Site
from keymend.common.delivery.delivery import Delivery
from keymend.common.service import background, logs, privacy, tls
from keymend.common.service.metrics import Metrics
from keymend.common.service.reflection import serve_reflection
from keymend.common.service.server import listen
from keymend.common.service.settings import Settings
from keymend.common.state.space import Space
from keymend.common.state.store import StateError, Store, open_database
from keymend.v1 import node_pb2, node_pb2_grpc

_NODE_SERVICE = node_pb2.DESCRIPTOR.services_by_name["NodeService"].full_name
_NODE_SILENCE_SECONDS = 60
_MAX_NODE_CALLS = 8192
_FAREWELL_SECONDS = 1
_LONGEST_TIDY_SECONDS = 5
_Health = health_pb2.HealthCheckResponse


async def serve(settings: Settings, make_runner: Callable[[Site], Runner[Any]], stop: asyncio.Event) -> None:
    """Runs a daemon until it is told to stop, and then lets its open blocks end."""
    role = settings.role
    credentials = tls.Credentials.load(
        settings.ca, settings.certificate, settings.private_key, tls.daemon_name(role)
    )
    options = tls.server_options(tls.longest_request(settings.max_open_bytes), _NODE_SILENCE_SECONDS)
    server = listen(
        settings.node_listen, "node_listen", credentials, tls.node_name(role), options, _MAX_NODE_CALLS
    )
    with closing(Store(open_database(settings.state_dir))) as store:
        # The state file exists by this point, so even on a first start this finds out whether its disk keeps
        # file modes.
        privacy.make_private([*_private_keys(settings), *privacy.state_paths(settings.state_dir)])
        threads = ThreadPoolExecutor(settings.threads, "step")
        site = Site(settings, credentials, store, Space(settings.state_dir, store), Metrics(), threads)
        runner = make_runner(site)
        await site.load()
        site.repeats.recent.take_memory()
        _start_metrics(runner)
        health = HealthServicer()
        node_pb2_grpc.add_NodeServiceServicer_to_server(NodeService(runner), server)
        health_pb2_grpc.add_HealthServicer_to_server(health, server)
        serve_reflection(server, [_NODE_SERVICE, "grpc.health.v1.Health"])
        upkeep = background.running(
            health=partial(_report_health, runner.peer, health),
            expiry=partial(_keep_tidy, site),
            certificate=partial(_watch_certificate, runner.peer),
        )
        async with runner.connected(), _serving_applications(site, runner.peer.delivery), upkeep:
            gc.freeze()  # The garbage collector need not scan the objects of start-up again.
            # By default it would scan the objects of every open block several times, and find almost nothing.
            # With these figures it starts later, but still reaches the oldest objects as soon.
            gc.set_threshold(10_000, 1, 1)
            await server.start()
            logs.log("ready", role=role, node_listen=settings.node_listen, kernel=site.kernel)
            await stop.wait()
            logs.log("draining", open_blocks=len(runner.admission))
            await health.enter_graceful_shutdown()
            await runner.admission.drain()
            if link := runner.peer.link:
                with suppress(TimeoutError):
                    await asyncio.wait_for(link.flush(), _FAREWELL_SECONDS)
            await server.stop(_FAREWELL_SECONDS)
        await _tidy(site)


def _private_keys(settings: Settings) -> list[Path]:
    """Returns the paths of the private keys that the daemon loads.

    The cluster's key is left out, because each member of the cluster checks it on joining.
    """
    return [settings.private_key] + [settings.etsi_credentials / "etsi.key"] * bool(settings.etsi_listen)


@asynccontextmanager
async def _serving_applications(site: Site, delivery: Delivery) -> AsyncIterator[None]:
    """Serves keys to applications by ETSI GS QKD 014 until the context ends, if `etsi_listen` is set."""
    async with AsyncExitStack() as stack:
        if site.settings.etsi_listen:
            from keymend.common.delivery import (
                etsi,  # This is imported late, because aiohttp is slow to load.
            )

            await stack.enter_async_context(etsi.serving(site.settings, delivery, site.metrics))
            await stack.enter_async_context(background.running(key_expiry=delivery.keep_tidy))
        yield


def _start_metrics(runner: Runner[Any]) -> None:
    """Registers the daemon's gauges, and serves all metrics if `metrics_listen` is set."""
    site, peer, watch = runner.site, runner.peer, runner.site.metrics.watch
    watch("open_blocks", "Blocks waiting or in flight", lambda: len(runner.admission))
    watch("linked", "1 while the peer link is up", lambda: peer.link is not None)
    watch("authentication_bits_left", "Key left in the pool", lambda: peer.usable_pad_bits)
    watch("wegman_carter", "1 if reconciled blocks spend it too", lambda: site.settings.wegman_carter)
    watch("state_writable", "0 while the state file fails", lambda: not site.state_problem)
    watch("site_restored", "1 once a restored or copied site was met", lambda: bool(peer.restore_problem))
    watch("epsilon_sum", "Of all secret keys' failure chances", lambda: site.ledger.epsilon_total)
    expiry = site.credentials.expires.timestamp
    watch("certificate_expiry_timestamp_seconds", "When the certificate expires, in Unix time", expiry)
    if site.settings.metrics_listen:
        site.metrics.serve(site.settings.metrics_listen)


async def _report_health(peer: PeerLink[Any], health: HealthServicer) -> None:
    """Keeps gRPC's health service in step with the link."""
    while True:
        peer.changed.clear()
        await health.set(_NODE_SERVICE, _Health.SERVING if peer.link else _Health.NOT_SERVING)
        await peer.changed.wait()


async def _watch_certificate(peer: PeerLink[Any]) -> None:
    """Logs a warning when the certificate expires.

    Nothing else would notice, since a link that is already up stays up.
    """
    named = None
    while True:
        if (problem := peer.certificate_problem()) and problem != named:
            logs.log("certificate_expired", logging.WARNING, problem=problem)
        named = problem
        await asyncio.sleep(1)


async def _keep_tidy(site: Site) -> None:
    """Tidies the state file every few seconds, or more often if results expire quickly."""
    while True:
        await _tidy(site)
        await asyncio.sleep(min(site.settings.result_seconds / 4, _LONGEST_TIDY_SECONDS))


async def _tidy(site: Site) -> None:
    """Expires old rows, saves what has been learnt about the link, and empties SQLite's write-ahead log.

    A step that fails is logged, and does not stop the others.
    """
    seconds = site.settings.result_seconds, site.settings.ledger_seconds
    async with site.space.opened_up() as cramped:
        expire = partial(site.results.expire, *seconds, cramped=cramped)
        for step in expire, site.link_memory.save, site.store.tidy:
            try:
                await step()
            except StateError as error:
                logs.log("ledger_error", logging.ERROR, problem=str(error))
