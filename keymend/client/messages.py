"""Translates a node's blocks into the node API's messages, and the replies into results and errors."""

from dataclasses import dataclass
from functools import cache
from typing import Any

from google.protobuf.message import Message

from keymend.common.amplify.length import NO_THRESHOLD
from keymend.common.bits import BitString
from keymend.common.block.block import Block
from keymend.common.block.report import PARTS, Report, SecretReport, with_parts
from keymend.common.errors import in_words
from keymend.common.link.link import PROTOCOL_VERSION
from keymend.common.wire.fields import optional, protocol_message, sized_field
from keymend.inputs.judgement import cautions, warn_caller
from keymend.results import Result, Secret
from keymend.v1 import node_pb2 as api

# With these reasons, the call ended before the client learnt how the block ended, so the other site may hold
# the key.
_UNHEARD = "daemon_unreachable", "timeout", "shutting_down"


class KeymendError(Exception):
    """A client's call ended with neither a key nor a report.

    Args:
        reason: A word for programs, such as "peer_unreachable", "partner_timeout", "busy" or "id_reused".
            docs/nodes.md lists them all, with what to do.
        detail: The cause and the remedy, in words.

    Attributes:
        reason: As given.
        detail: As given.
        remedy: The end of `detail` that says what to do; None if it has none.
        unanswered: From a stream: the blocks taken that got no result. Submit them again, ahead of the rest.

    Example:
        >>> import keymend
        >>> try:
        ...     keymend.Client("no such file.toml")
        ... except keymend.KeymendError as error:
        ...     print(error.reason, error.peer_may_hold_key)
        bad_settings False
    """

    def __init__(self, reason: str, detail: str) -> None:
        super().__init__(reason, detail)
        self.reason, self.detail = reason, detail
        self.remedy: str | None = None
        self._retry_is_due = reason in _UNHEARD
        self.unanswered: list[Any] = []

    @property
    def peer_may_hold_key(self) -> bool:
        """Whether the other site may have this block's key. If so, submit the same id and bits again."""
        return self._retry_is_due

    def __str__(self) -> str:
        return f"{self.reason}: {self.detail}"


@dataclass(frozen=True, kw_only=True)
class Status:
    """How a daemon is doing.

    Attributes:
        role: "alice" or "bob".
        version: Its release.
        peer_version: That of the other site's daemon, while they are linked.
        linked: Whether it has a link to the other site.
        link_problem: Why not.
        kernel: The CPU instructions that it uses.
        open_blocks: Waiting or in flight.
        reconciled_blocks: Since it started.
        failed_blocks: Likewise.
        wegman_carter: Whether blocks are authenticated from the pool.
        authentication_bits_left: In that pool.
        state_problem: Why it cannot write its state folder, and so refuses blocks.
        dask_workers: Of the cluster, at a Bob who has one.
        dask_threads: Of all those workers.
        dask_problem: Why he decodes by himself.
        dask_jobs: Runs of the decoder that workers did.
        dask_fallbacks: Those that fell back to him.
        epsilon_total: The sum of the failure chances of the link's secret keys.
        restore_problem: Which site's state was found to be restored or copied.
        stored_key_bits: Secret key that both sites' key stores hold, for applications.
        protocol_version: Of its peer protocol. A client distils only through a daemon whose version is at
            least its own.

    Example:
        >>> import keymend
        >>> with keymend.Client("sites/alice/node/keymend.toml") as client:
        ...     status = client.status()
        >>> status.role, status.linked
        ('alice', True)
    """

    role: str
    version: str
    peer_version: str | None = None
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
    stored_key_bits: int | None = None
    protocol_version: int = 0


def refusal(reason: str, problem: str, remedy: str) -> KeymendError:
    """Returns the error for a call that the client itself refuses, so that the peer cannot hold a key."""
    return error_of(
        api.BlockError(
            reason=reason, detail=in_words(problem, remedy), remedy=remedy, peer_may_hold_key=False
        )
    )


def error_of(message: api.BlockError) -> KeymendError:
    """Turns a daemon's error message into an exception.

    Unless the daemon says otherwise, the other site may hold the key, and so a retry is due.
    """
    error = KeymendError(message.reason, message.detail)
    error.remedy = message.remedy or None
    error._retry_is_due |= optional(message, "peer_may_hold_key") is not False
    return error


def request_parts(block: Block) -> list[bytes]:
    """Serialises a block as a ReconcileRequest or, if it has terms for a secret key, as a DistilRequest.

    The result is a list of parts to be joined, so that the key is not copied here.
    """
    classes = block.classes.nibbles(block.size) if block.classes else b""
    head = api.ReconcileRequest(
        block_id=block.id,
        key_bits=block.size,
        classes=classes,
        method=block.options.method,
        qber_hint=block.options.qber_hint,
        snr_hint=block.options.snr_hint,
        sample_bits=block.options.sample_bits,
        max_reveals=block.options.max_reveals,
    )
    number = head.DESCRIPTOR.fields_by_name[block.data.request_field].number
    parts = [head.SerializeToString(), *sized_field(number, block.data.request_parts())]
    if (terms := block.terms) is None:
        return parts
    secret = api.DistilRequest(
        entropy_bits=None if terms.entropy_bits == NO_THRESHOLD else terms.entropy_bits,
        epsilon_pa=None if block.protocol else terms.epsilon_pa,
        leak_budget=terms.leak_budget,
        protocol=protocol_message(block.protocol),
        refill=block.refill,
        deliver=block.deliver,
    )
    return [secret.SerializeToString(), *sized_field(secret.BLOCK_FIELD_NUMBER, parts)]


def require_current(status: Status) -> None:
    """Refuses a daemon of an earlier release, which would skip checks and might ignore deliver or refill."""
    if status.protocol_version < PROTOCOL_VERSION:
        earlier = f"the {status.role} daemon runs an earlier release ({status.version})"
        remedy = "upgrade this site's daemon. The block was not submitted"
        raise refusal("daemon_outdated", f"{earlier}, which lacks checks that a secret key needs", remedy)


@cache
def _unset_values(descriptor: Any) -> dict[str, Any]:
    """Returns what each field of a message type reads as when unset: None if optional, else its default."""
    return {each.name: None if each.has_presence else each.default_value for each in descriptor.fields}


def _values(message: Message) -> dict[str, Any]:
    """Returns all of a message's fields by name, including those that are not set."""
    return _unset_values(message.DESCRIPTOR) | {
        described.name: value for described, value in message.ListFields()
    }


def _report_values(report: api.Report) -> dict[str, Any]:
    """Returns the arguments for a `Report`, with the nested messages turned into their own classes."""
    values = _values(report)
    parts = {name: part for name in PARTS if (part := values[name]) is not None}
    return with_parts(values | {name: _values(part) for name, part in parts.items()})


def status_of(raw: bytes) -> Status:
    """Parses a serialised GetStatusResponse."""
    return Status(**_values(api.GetStatusResponse.FromString(raw)))


def _class_counts(answer: api.ReconcileResponse | api.Changes | api.DistilResponse) -> dict[str, Any]:
    """Returns the arguments for `ClassCounts`, or none if the block failed or has no such counts."""
    if not (answer.HasField("classes") and answer.report.status == "reconciled"):
        return {}
    return {"class_bits": (*answer.classes.bits,), "class_errors": (*answer.classes.errors,)}


def _warn_of(report: Report) -> None:
    """Issues a Python warning for each caution that the report calls for."""
    for caution in cautions(report):
        warn_caller(caution)


def result_of(answer: api.ReconcileResponse | api.Changes, submitted: BitString | None = None) -> Result:
    """Reads a reconciled or failed block's result, and issues any warnings that its report calls for.

    If the daemon has sent only the corrections, the key is made by applying them to the `submitted` bits.
    """
    key = submitted.flipped(answer.corrections).data if submitted else answer.key  # type: ignore[union-attr]
    values = _report_values(answer.report)
    result = Result(**values, **_class_counts(answer), key=key if values["status"] == "reconciled" else None)
    _warn_of(result)
    return result


def secret_of(response: api.DistilResponse) -> Secret:
    """Reads a distilled block's result, and issues any warnings. A failed or delivered block has no key."""
    report = SecretReport(**_report_values(response.report) | _values(response.distillation))
    _warn_of(report)
    key = response.key if report.reconciled and not report.delivered else None
    return Secret(key=key, report=report, **_class_counts(response))
