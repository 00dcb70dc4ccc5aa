"""The node API of proto/keymend/v1/node.proto."""

from __future__ import annotations

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from keymend.common.amplify.estimation import terms_for
from keymend.common.bits import BitString
from keymend.common.block.block import Block, Options, default_method
from keymend.common.block.classes import Classes
from keymend.common.block.outcome import Outcome
from keymend.common.cv.numbers import Llrs, Quadratures, Symbols
from keymend.common.daemon.block_stream import MAX_STREAMS, Answer, BlockStream
from keymend.common.daemon.party import STREAM_ERRORS, Party
from keymend.common.errors import BlockError, Reason
from keymend.common.link.link import PROTOCOL_VERSION
from keymend.common.service.logs import log
from keymend.common.service.server import Context, refuse
from keymend.common.sifting.announcement import Announcement
from keymend.common.wire.fields import optional, read_protocol, sized_field
from keymend.common.wire.transcript import Role
from keymend.v1 import node_pb2 as api
from keymend.v1.node_pb2_grpc import NodeServiceServicer

_MAX_KEYS_AT_ONCE = 16
_QUICK_KEY_BITS = 1 << 24


def _bits_of(request: api.ReconcileRequest) -> BitString:
    key, samples, llrs, size = request.key, request.samples, request.llrs, optional(request, "key_bits")
    if request.HasField("detections") + bool(key) + bool(samples) + bool(llrs) > 1:
        raise ValueError("give key or detections or samples or llrs, not both")
    if samples or llrs:
        symbols = Quadratures.read(samples) if samples else Llrs.read(llrs)
        if size not in (None, symbols.size):
            raise ValueError(f"key_bits is {size}, but there are {symbols.size} numbers")
        return symbols
    key = key or request.detections.bits
    return BitString(key, 8 * len(key) if size is None else size)


def block_of(request: api.ReconcileRequest, role: Role, **secret: Any) -> Block:
    sifts, detections, labels = request.HasField("detections"), request.detections, request.classes
    bits = _bits_of(request)
    classes = Classes.from_nibbles(labels, bits.size) if labels else None
    announcement = None
    if sifts and bits.size:
        announcement = Announcement.read(
            bits.size, detections.bases, [*detections.intensities], detections.pulses
        )
    options = Options.of(request, default_method(bits))
    block = Block(request.block_id, bits, options, classes=classes, announcement=announcement, **secret)
    block.check_site(role)
    return block


def secret_block_of(request: api.DistilRequest, role: Role) -> Block:
    protocol = read_protocol(request)
    asked = (optional(request, name) for name in ("entropy_bits", "epsilon_pa", "leak_budget"))
    terms, refill = terms_for(protocol, *asked), optional(request, "refill") is not False
    return block_of(
        request.block, role, terms=terms, refill=refill, protocol=protocol, deliver=request.deliver
    )


class NodeService(NodeServiceServicer):
    def __init__(self, party: Party[Any]) -> None:
        self._party = party
        self._keys_being_added = 0
        self._streams: set[BlockStream] = set()

    async def Reconcile(self, request: api.ReconcileRequest, context: Context) -> api.ReconcileResponse:
        async with self._named_errors(context):
            block = block_of(request, self._party.settings.role)
            del request  # a second copy of the block
            return await self._response(block, await self._party.admission.submit(block))

    async def ReconcileMany(self, _: object, context: Context) -> None:  # type: ignore[override]
        await self._serve_stream(context, self._answer, secret=False)

    async def Distil(self, request: api.DistilRequest, context: Context) -> api.DistilResponse:
        async with self._named_errors(context):
            block = secret_block_of(request, self._party.settings.role)
            del request
            response, key = await self._secret(block)
            response.key = key
            return response

    async def DistilMany(self, _: object, context: Context) -> None:  # type: ignore[override]
        await self._serve_stream(context, self._secret_answer, secret=True)

    async def GetStatus(self, request: api.GetStatusRequest, context: Context) -> api.GetStatusResponse:
        party = self._party
        link = party.link_state.link
        return api.GetStatusResponse(
            role=party.settings.role,
            version=party.hello.version,
            protocol_version=PROTOCOL_VERSION,
            peer_version=link.peer_version if link else None,
            linked=link is not None,
            link_problem=None if link else party.link_state.problem,
            kernel=party.kernel,
            open_blocks=len(party.admission),
            reconciled_blocks=party.metrics.reconciled,
            failed_blocks=party.metrics.failed,
            wegman_carter=party.settings.wegman_carter,
            authentication_bits_left=party.usable_pad_bits,
            state_problem=party.state_problem,
            epsilon_total=party.ledger.epsilon_total,
            restore_problem=party.restore_problem,
            stored_key_bits=8 * party.delivery.store.usable,
            **party.own_status(),
        )

    async def AddAuthenticationKey(
        self, request: api.AddAuthenticationKeyRequest, context: Context
    ) -> api.AddAuthenticationKeyResponse:
        async with self._named_errors(context):
            self._keys_being_added += 1
            try:
                if self._keys_being_added > _MAX_KEYS_AT_ONCE:
                    raise BlockError(Reason.BUSY, f"{_MAX_KEYS_AT_ONCE} keys are being added already")
                await self._party.add_key(request.key_id, request.key)
            finally:
                self._keys_being_added -= 1
        return api.AddAuthenticationKeyResponse(authentication_bits_left=self._party.pool.bits_left)

    async def _serve_stream(self, context: Context, answer: Answer, secret: bool) -> None:
        async with self._named_errors(context):
            if len(self._streams) >= MAX_STREAMS:
                raise BlockError(Reason.BUSY, f"the daemon has {MAX_STREAMS} streams open")
            with suppress(*STREAM_ERRORS):
                await BlockStream(self._party, answer, self._streams, secret).serve(context)

    async def _secret(self, block: Block) -> tuple[api.DistilResponse, bytes]:
        """The key comes apart, so that a stream need not copy it into each message round it."""
        party = self._party
        outcome = await party.admission.submit(block)
        key = None if block.deliver else await party.compute(outcome.key, block.bits, party.kernel)
        report = outcome.report.to_dict()
        public, distillation = (
            {name: report[name] for name in kind.DESCRIPTOR.fields_by_name if name in report}
            for kind in (api.Report, api.Distillation)
        )
        response = api.DistilResponse(
            report=api.Report(**public),
            distillation=api.Distillation(**distillation),
            classes=await self._class_counts(block, outcome),
        )
        return response, key.data if key else b""

    async def _secret_answer(self, request: api.DistilRequest, _: object) -> list[bytes]:
        try:
            response, key = await self._secret(secret_block_of(request, self._party.settings.role))
        except Exception as error:
            return [api.DistilResult(error=self._error_message(error)).SerializeToString()]
        parts = [*sized_field(api.DistilResponse.KEY_FIELD_NUMBER, [key]), response.SerializeToString()]
        return sized_field(api.DistilResult.RESPONSE_FIELD_NUMBER, parts)

    async def _class_counts(self, block: Block, outcome: Outcome) -> api.ClassCounts | None:
        tally = (
            await self._party.compute(outcome.class_counts, block.classes) if block.classes else outcome.tally
        )
        return tally and api.ClassCounts(bits=tally[0], errors=tally[1])

    async def _response(self, block: Block, outcome: Outcome) -> api.ReconcileResponse:
        # Dropping bits, or correcting very many, takes long enough to belong off the event loop.
        quick = outcome.report.key_bits == block.bits.size <= _QUICK_KEY_BITS and not block.has_samples
        key = outcome.key(block.bits) if quick else await self._party.compute(outcome.key, block.bits)
        report, classes = api.Report(**outcome.report.to_dict()), await self._class_counts(block, outcome)
        return api.ReconcileResponse(key=key.data, report=report, classes=classes)

    async def _answer(self, request: api.ReconcileRequest, batch: api.ReconcileManyRequest) -> list[bytes]:
        return [(await self._result(request, batch)).SerializeToString()]

    async def _result(
        self, request: api.ReconcileRequest, batch: api.ReconcileManyRequest
    ) -> api.BlockResult:
        try:
            block = block_of(request, self._party.settings.role)
            outcome = await self._party.admission.submit(block)
            whole = outcome.report.key_bits == block.bits.size and not isinstance(block.bits, Symbols)
            if batch.changes_suffice and whole:
                report = api.Report(**outcome.report.to_dict())
                classes = await self._class_counts(block, outcome)
                changes = api.Changes(corrections=outcome.corrections, report=report, classes=classes)
                return api.BlockResult(changes=changes)
            return api.BlockResult(response=await self._response(block, outcome))
        except Exception as error:
            return api.BlockResult(error=self._error_message(error))

    def _error_message(self, error: Exception) -> api.BlockError:
        named = self._named(error)
        return api.BlockError(reason=named.reason, detail=named.detail)

    @asynccontextmanager
    async def _named_errors(self, context: Context) -> AsyncIterator[None]:
        try:
            yield
        except Exception as error:
            await refuse(context, self._named(error))

    def _named(self, error: Exception) -> BlockError:
        if isinstance(error, BlockError):
            return error
        if isinstance(error, ValueError):
            return BlockError(Reason.INVALID_REQUEST, str(error))
        failure = self._party.internal_error(error)
        log("call_error", logging.ERROR, reason=str(failure))
        return failure
