"""What a node passes and gets back, and its translation to and from the node API."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

from google.protobuf.message import Message

from keymend.common.errors import RETRY_ADVICE
from keymend.common.protocol.block import Block
from keymend.common.protocol.report import Report, SecretReport
from keymend.inputs.judgement import KeyWarning, cautions
from keymend.results import Result, Secret
from keymend.v1 import node_pb2 as api

_UNHEARD = "daemon_unreachable", "timeout", "shutting_down"  # the call ended before the block's end was known


class KeymendError(Exception):
    """A call ended with neither a key nor a report. docs/nodes.md lists each `reason`."""

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(reason, detail)
        self.reason = reason
        self.detail = detail
        # From `reconcile_many`: the blocks taken that got no result, to be submitted again.
        self.unanswered: list[Any] = []

    @property
    def peer_may_hold_key(self) -> bool:
        """If so, submit the same id and bits again."""
        return RETRY_ADVICE in self.detail or self.reason in _UNHEARD

    def __str__(self) -> str:
        return f"{self.reason}: {self.detail}"


@dataclass(frozen=True, kw_only=True)
class Status:
    role: str
    version: str
    linked: bool
    link_problem: str | None
    kernel: str
    open_blocks: int
    reconciled_blocks: int
    failed_blocks: int
    wegman_carter: bool
    authentication_bits_left: int
    state_problem: str | None = None
    dask_workers: int | None = None
    dask_threads: int | None = None
    dask_problem: str | None = None
    dask_jobs: int | None = None
    dask_fallbacks: int | None = None
    epsilon_total: float | None = None
    restore_problem: str | None = None


def request_for(block: Block, *, with_key: bool = True) -> api.ReconcileRequest:
    key = block.bits.data if with_key else b""
    classes = block.classes.nibbles(block.bits.size) if block.classes else b""
    return api.ReconcileRequest(
        block_id=block.id, key=key, key_bits=block.bits.size, classes=classes, **vars(block.options)
    )


def distil_request_for(block: Block) -> api.DistilRequest:
    return api.DistilRequest(block=request_for(block), refill=block.refill, **vars(block.terms))


def require_refill_option(status: Status) -> None:
    """An earlier daemon would ignore it, and say so only once the pool had been fed."""
    if status.wegman_carter and status.epsilon_total is None:
        raise KeymendError("daemon_outdated", "the daemon lacks refill=False; upgrade this site's daemon")


def _unset_values(message: type[Message]) -> dict[str, Any]:
    described: list[Any] = [*message.DESCRIPTOR.fields]
    return {each.name: None if each.has_presence else each.default_value for each in described}


_UNSET_REPORT, _UNSET_DISTILLATION, _UNSET_STATUS = map(
    _unset_values, (api.Report, api.Distillation, api.GetStatusResponse)
)


def _values(message: Message, unset: dict[str, Any]) -> dict[str, Any]:
    return unset | {described.name: value for described, value in message.ListFields()}


def status_of(response: api.GetStatusResponse) -> Status:
    return Status(**_values(response, _UNSET_STATUS))


def _class_counts(
    block: Block, answer: api.ReconcileResponse | api.Changes | api.DistilResponse
) -> dict[str, Any]:
    if not (block.classes and answer.report.status == "reconciled"):
        return {}
    if not answer.HasField("classes"):
        raise KeymendError(
            "daemon_outdated", "the daemon lacks classes; upgrade this site's daemon, or retry without them"
        )
    return {"class_bits": (*answer.classes.bits,), "class_errors": (*answer.classes.errors,)}


def _warn_of(report: Report) -> None:
    for caution in cautions(report):
        warnings.warn(caution, KeyWarning, stacklevel=4)


def result_of(block: Block, answer: api.ReconcileResponse | api.Changes, key: bytes) -> Result:
    values = _values(answer.report, _UNSET_REPORT)
    result = Result(
        **values, **_class_counts(block, answer), key=key if values["status"] == "reconciled" else None
    )
    _warn_of(result)
    return result


def secret_of(block: Block, response: api.DistilResponse) -> Secret:
    report = SecretReport(
        **_values(response.report, _UNSET_REPORT) | _values(response.distillation, _UNSET_DISTILLATION)
    )
    _warn_of(report)
    return Secret(
        key=response.key if report.reconciled else None, report=report, **_class_counts(block, response)
    )
