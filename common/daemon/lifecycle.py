"""A daemon from start-up to SIGTERM."""

from __future__ import annotations

import asyncio
import gc
import logging
import signal
import sys
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, closing, suppress
from functools import partial
from pathlib import Path
from typing import Any

from grpc_health.v1 import health_pb2, health_pb2_grpc
from grpc_health.v1._async import HealthServicer

from keymend.common import _native
from keymend.common.daemon.node_service import NodeService
from keymend.common.daemon.party import Party
from keymend.common.service import background, logs, privacy, tls
from keymend.common.service.reflection import serve_reflection
from keymend.common.service.server import listen
from keymend.common.service.settings import Settings
from keymend.common.state.store import StateError, Store, open_database
from keymend.v1 import node_pb2, node_pb2_grpc

_NODE_SERVICE = node_pb2.DESCRIPTOR.services_by_name["NodeService"].full_name
_NODE_SILENCE_SECONDS = 60
_MAX_NODE_CALLS = 8192
_FAREWELL_SECONDS = 1
_LONGEST_TIDY_SECONDS = 5
_Health = health_pb2.HealthCheckResponse


async def serve(
    settings: Settings,
    make_party: Callable[[Settings, tls.Credentials, Store], Party[Any]],
    stop_with_stdin: bool,
) -> None:
    privacy.forbid_core_dumps()
    logs.configure(settings.log_level)
    _native.tune_memory()
    stop = stop_event(stop_with_stdin)
    role = settings.role
    credentials = tls.Credentials.load(
        settings.ca, settings.certificate, settings.private_key, tls.daemon_name(role)
    )
    options = tls.server_options(tls.longest_request(settings.max_open_bytes), _NODE_SILENCE_SECONDS)
    server = listen(
        settings.node_listen, "node_listen", credentials, tls.node_name(role), options, _MAX_NODE_CALLS
    )
    with closing(Store(open_database(settings.state_dir))) as store:
        # The state file is open by now, so even a new one shows whether its disk keeps modes.
        privacy.make_private([*_private_keys(settings), *privacy.state_paths(settings.state_dir)])
        party = make_party(settings, credentials, store)
        await party.load()
        party.repeats.recent.take_memory()
        _start_metrics(party)
        health = HealthServicer()
        node_pb2_grpc.add_NodeServiceServicer_to_server(NodeService(party), server)
        health_pb2_grpc.add_HealthServicer_to_server(health, server)
        serve_reflection(server, [_NODE_SERVICE, "grpc.health.v1.Health"])
        upkeep = background.running(
            health=partial(_report_health, party, health),
            expiry=partial(_keep_tidy, party),
            certificate=partial(_watch_certificate, party),
        )
        async with party.connected(), _serving_applications(party), upkeep:
            gc.freeze()  # what start-up made need not be scanned again
            await server.start()
            logs.log("ready", role=role, node_listen=settings.node_listen, kernel=party.kernel)
            await stop.wait()
            logs.log("draining", open_blocks=len(party.admission))
            await health.enter_graceful_shutdown()
            await party.admission.drain()
            if link := party.link_state.link:
                with suppress(TimeoutError):
                    await asyncio.wait_for(link.flush(), _FAREWELL_SECONDS)
            await server.stop(_FAREWELL_SECONDS)
        await _tidy(party)
    logs.log("stopped")


def _private_keys(settings: Settings) -> list[Path]:
    """Returns those that the daemon loads, but for the cluster's, which each member checks as it joins."""
    return [settings.private_key] + [settings.etsi_credentials / "etsi.key"] * bool(settings.etsi_listen)


@asynccontextmanager
async def _serving_applications(party: Party[Any]) -> AsyncIterator[None]:
    async with AsyncExitStack() as stack:
        if party.settings.etsi_listen:
            from keymend.common.delivery import etsi

            await stack.enter_async_context(etsi.serving(party.settings, party.delivery, party.metrics))
            await stack.enter_async_context(background.running(key_expiry=party.delivery.keep_tidy))
        yield


def stop_event(stop_with_stdin: bool) -> asyncio.Event:
    stop, loop = asyncio.Event(), asyncio.get_running_loop()
    for number in signal.SIGTERM, signal.SIGINT:
        loop.add_signal_handler(number, stop.set)
    if stop_with_stdin:

        def parent_gone() -> None:
            loop.remove_reader(sys.stdin)
            stop.set()

        loop.add_reader(sys.stdin, parent_gone)
    return stop


def _start_metrics(party: Party[Any]) -> None:
    metrics = party.metrics
    metrics.watch("open_blocks", "Blocks waiting or in flight", lambda: len(party.admission))
    metrics.watch("linked", "1 while the peer link is up", lambda: party.link_state.link is not None)
    metrics.watch("authentication_bits_left", "Key left in the pool", lambda: party.usable_pad_bits)
    metrics.watch(
        "wegman_carter", "1 if reconciled blocks spend it too", lambda: party.settings.wegman_carter
    )
    metrics.watch("state_writable", "0 while the state file fails", lambda: not party.state_problem)
    metrics.watch(
        "site_restored", "1 once a restored or copied site was met", lambda: bool(party.restore_problem)
    )
    metrics.watch("epsilon_sum", "Of all secret keys' failure chances", lambda: party.ledger.epsilon_total)
    metrics.watch(
        "certificate_expiry_timestamp_seconds",
        "When the certificate expires, in Unix time",
        party.credentials.expires.timestamp,
    )
    if party.settings.metrics_listen:
        metrics.serve(party.settings.metrics_listen)


async def _report_health(party: Party[Any], health: HealthServicer) -> None:
    while True:
        party.link_changed.clear()
        await health.set(_NODE_SERVICE, _Health.SERVING if party.link_state.link else _Health.NOT_SERVING)
        await party.link_changed.wait()


async def _watch_certificate(party: Party[Any]) -> None:
    """A link that is up outlives it, and a handshake that fails leaves no word with the server."""
    named = None
    while True:
        if (problem := party.certificate_problem()) and problem != named:
            logs.log("certificate_expired", logging.WARNING, problem=problem)
        named = problem
        await asyncio.sleep(1)


async def _keep_tidy(party: Party[Any]) -> None:
    while True:
        await _tidy(party)
        await asyncio.sleep(min(party.settings.result_seconds / 4, _LONGEST_TIDY_SECONDS))


async def _tidy(party: Party[Any]) -> None:
    settings = party.settings
    async with party.space.opened_up() as cramped:
        for step in (
            partial(party.ledger.expire, settings.result_seconds, settings.ledger_seconds, cramped=cramped),
            party.link_memory.save,
            party.store.tidy,
        ):
            try:
                await step()
            except StateError as error:
                logs.log("ledger_error", logging.ERROR, problem=str(error))
