"""Serves the node API of proto/keymend/v1/node.proto."""

import logging
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import Any

from google.protobuf.message import Message

from keymend.common.amplify.estimation import terms_for
from keymend.common.block.block import Block
from keymend.common.block.classes import Classes
from keymend.common.block.options import Options
from keymend.common.block.outcome import Outcome
from keymend.common.daemon.block_stream import MAX_STREAMS, Answer, BlockStream
from keymend.common.daemon.peer_link import STREAM_ERRORS
from keymend.common.daemon.runner import Runner
from keymend.common.errors import BlockError, Reason
from keymend.common.kinds.table import input_in
from keymend.common.link.link import PROTOCOL_VERSION
from keymend.common.service.logs import log
from keymend.common.service.server import CallContext, error_message, refuse
from keymend.common.wire.fields import optional, read_protocol, sized_field
from keymend.common.wire.transcript import Role
from keymend.v1 import node_pb2 as api
from keymend.v1.node_pb2_grpc import NodeServiceServicer

_MAX_KEYS_AT_ONCE = 16
_QUICK_KEY_BITS = 1 << 24  # Up to this size, correcting a key takes too little time to be worth a thread.


def block_of(request: api.ReconcileRequest | api.DistilRequest, role: Role) -> Block:
    """Reads a node's request. It raises a ValueError for a bad one."""
    terms, protocol, refill, deliver = None, None, True, False
    if isinstance(request, api.DistilRequest):
        protocol = read_protocol(request)
        terms = terms_for(
            protocol, *(optional(request, it) for it in ("entropy_bits", "epsilon_pa", "leak_budget"))
        )
        refill, deliver, request = optional(request, "refill") is not False, request.deliver, request.block
    data, labels = input_in(request), request.classes
    classes = Classes.from_nibbles(labels, data.bits.size) if labels else None
    block = Block(request.block_id, data, Options.of(request), terms, protocol, classes, refill, deliver)
    block.check_site(role)
    return block


class NodeService(NodeServiceServicer):
    """Turns a node's calls into blocks for the runner, and their outcomes into responses."""

    def __init__(self, runner: Runner[Any]) -> None:
        self._runner, self._site = runner, runner.site
        self._keys_being_added = 0
        self._streams: set[BlockStream] = set()

    async def Reconcile(self, request: api.ReconcileRequest, context: CallContext) -> api.ReconcileResponse:
        async with self._named_errors(context):
            block = block_of(request, self._site.settings.role)
            del request  # It is a second copy of the block.
            return await self._response(block, await self._runner.admission.submit(block))

    async def ReconcileMany(self, _: object, context: CallContext) -> None:  # type: ignore[override]
        await self._serve_stream(context, api.ReconcileManyRequest, self._result)

    async def Distil(self, request: api.DistilRequest, context: CallContext) -> api.DistilResponse:
        async with self._named_errors(context):
            block = block_of(request, self._site.settings.role)
            del request
            response, key = await self._secret(block)
            response.key = key
            return response

    async def DistilMany(self, _: object, context: CallContext) -> None:  # type: ignore[override]
        await self._serve_stream(context, api.DistilManyRequest, self._secret_result)

    async def GetStatus(self, request: api.GetStatusRequest, context: CallContext) -> api.GetStatusResponse:
        site, peer, link = self._site, self._runner.peer, self._runner.peer.link
        status = api.GetStatusResponse(
            role=site.settings.role,
            version=peer.hello.version,
            protocol_version=PROTOCOL_VERSION,
            peer_version=link.peer_version if link else None,
            linked=link is not None,
            link_problem=None if link else peer.problem,
            kernel=site.kernel,
            open_blocks=len(self._runner.admission),
            reconciled_blocks=site.metrics.reconciled,
            failed_blocks=site.metrics.failed,
            wegman_carter=site.settings.wegman_carter,
            authentication_bits_left=peer.usable_pad_bits,
            state_problem=site.state_problem,
            epsilon_total=site.ledger.epsilon_total,
            restore_problem=peer.restore_problem,
            stored_key_bits=8 * peer.delivery.store.usable,
        )
        self._runner.add_own_status(status)
        return status

    async def AddAuthenticationKey(
        self, request: api.AddAuthenticationKeyRequest, context: CallContext
    ) -> api.AddAuthenticationKeyResponse:
        async with self._named_errors(context):
            self._keys_being_added += 1
            try:
                if self._keys_being_added > _MAX_KEYS_AT_ONCE:
                    raise BlockError(Reason.BUSY, f"{_MAX_KEYS_AT_ONCE} keys are being added already")
                await self._runner.peer.add_key(request.key_id, request.key)
            finally:
                self._keys_being_added -= 1
        return api.AddAuthenticationKeyResponse(authentication_bits_left=self._site.pool.bits_left)

    async def _serve_stream(self, context: CallContext, batch_type: type[Message], result_of: Answer) -> None:
        async def answer(request: Any, batch: Any) -> list[bytes]:
            """Returns a block's serialised result. Both kinds of result hold an error in the same field."""
            try:
                return await result_of(block_of(request, self._site.settings.role), batch)
            except Exception as error:
                return [api.BlockResult(error=error_message(self._named(error))).SerializeToString()]

        async with self._named_errors(context):
            if len(self._streams) >= MAX_STREAMS:
                raise BlockError(Reason.BUSY, f"the daemon has {MAX_STREAMS} streams open")
            with suppress(*STREAM_ERRORS):
                await BlockStream(self._runner, batch_type, answer, self._streams).serve(context)

    async def _response(self, block: Block, outcome: Outcome) -> api.ReconcileResponse:
        quick = outcome.only_flips(block.data) and block.size <= _QUICK_KEY_BITS
        key = outcome.key(block.data) if quick else await self._site.compute(outcome.key, block.data)
        report, classes = api.Report(**outcome.report.to_dict()), await self._class_counts(block, outcome)
        return api.ReconcileResponse(key=key.data, report=report, classes=classes)

    async def _result(self, block: Block, batch: api.ReconcileManyRequest) -> list[bytes]:
        outcome = await self._runner.admission.submit(block)
        if not (batch.changes_suffice and outcome.only_flips(block.data)):
            return [api.BlockResult(response=await self._response(block, outcome)).SerializeToString()]
        report, classes = api.Report(**outcome.report.to_dict()), await self._class_counts(block, outcome)
        changes = api.Changes(corrections=outcome.corrections, report=report, classes=classes)
        return [api.BlockResult(changes=changes).SerializeToString()]

    async def _secret(self, block: Block) -> tuple[api.DistilResponse, bytes]:
        """Distils a block. The key comes apart from the response, so that a stream need not copy it."""
        outcome = await self._runner.admission.submit(block)
        key = None if block.deliver else await self._site.compute(outcome.key, block.data, self._site.kernel)
        report = outcome.report.to_dict()
        public, distillation = (
            part(**{name: report[name] for name in part.DESCRIPTOR.fields_by_name if name in report})
            for part in list[Any]((api.Report, api.Distillation))
        )
        classes = await self._class_counts(block, outcome)
        response = api.DistilResponse(report=public, distillation=distillation, classes=classes)
        return response, key.data if key else b""

    async def _secret_result(self, block: Block, _: object) -> list[bytes]:
        response, key = await self._secret(block)
        parts = [*sized_field(api.DistilResponse.KEY_FIELD_NUMBER, [key]), response.SerializeToString()]
        return sized_field(api.DistilResult.RESPONSE_FIELD_NUMBER, parts)

    async def _class_counts(self, block: Block, outcome: Outcome) -> api.ClassCounts | None:
        tally = (
            await self._site.compute(outcome.class_counts, block.classes) if block.classes else outcome.tally
        )
        return tally and api.ClassCounts(bits=tally[0], errors=tally[1])

    @asynccontextmanager
    async def _named_errors(self, context: CallContext) -> AsyncIterator[None]:
        """Ends the call with a gRPC error if its body raises any exception."""
        try:
            yield
        except Exception as error:
            await refuse(context, self._named(error))

    def _named(self, error: Exception) -> BlockError:
        """Gives any exception a reason. A ValueError is the node's fault, and any other is ours."""
        if isinstance(error, BlockError):
            return error
        if isinstance(error, ValueError):
            return BlockError(Reason.INVALID_REQUEST, str(error))
        failure = self._site.internal_error(error)
        log("call_error", logging.ERROR, reason=str(failure))
        return failure
