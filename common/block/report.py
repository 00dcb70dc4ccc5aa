"""The report that a node is given about a block. docs/report.md defines the fields."""

import math
from dataclasses import dataclass, field, fields
from typing import Any, Literal

from keymend.common.amplify.estimation import Estimate
from keymend.common.amplify.length import Terms


@dataclass(frozen=True)
class Sifting:
    """Says what became of this site's detections, and holds the counts by intensity.

    Each detection was unpaired, mismatched, tested or surplus, or else is one of the report's `input_bits`.
    """

    detections: int
    unpaired: int
    mismatched: int
    tested: int
    surplus: int
    key_detections: tuple[int, ...]
    test_detections: tuple[int, ...]
    test_errors: tuple[int, ...] = ()
    key_errors: tuple[int, ...] = ()


@dataclass(frozen=True, kw_only=True)
class Report:
    """Holds the outcome of a block, what it disclosed and what it cost. It never holds the key."""

    status: Literal["reconciled", "failed"]
    reason: str | None = None
    reason_code: str | None = None
    remedy: str | None = None
    block_id: str
    method: str
    input_bits: int
    sampled_bits: int = 0
    discarded_bits: int = 0
    key_bits: int = 0
    leaked_bits: int = 0
    feedback_bits: int = 0
    corrected_errors: int | None = None
    qber: float | None = None
    efficiency: float | None = None
    net_efficiency: float | None = None
    round_trips: int = 0
    messages: int = 0
    wire_bytes: int = 0
    epsilon_correct: float = 0.0
    authentication_bits: int = 0
    epsilon_forgery: float | None = None
    kernel: str | None = None
    seconds: float = 0.0
    disclosed_elsewhere_bits: int = 0
    peer_may_hold_key: bool = False
    sample_errors: int | None = None
    sample_error_bits: int = 0
    sifting: Sifting | None = None
    estimate: Estimate | None = None
    snr: float | None = None
    beta: float | None = None
    defect_bits: int = 0
    defect: str | None = None
    ledger_bits: int = 0
    repeated: bool = field(default=False, compare=False)

    @property
    def reconciled(self) -> bool:
        """Whether there is a key."""
        return self.status == "reconciled"

    def to_dict(self) -> dict[str, Any]:
        """Gives the report alone, never the key.

        Returns:
            Its fields by name, ready for JSON.
        """
        # This is a fast path, since the daemons call this three times for each block.
        if type(self) is Report:
            return _with_plain_parts(vars(self).copy())
        return _with_plain_parts({name: getattr(self, name) for name in _FIELDS})


_FIELDS = [each.name for each in fields(Report)]
# These fields hold records of their own. Only blocks of detections have them.
PARTS = {"sifting": Sifting, "estimate": Estimate}


@dataclass(frozen=True, kw_only=True)
class SecretReport(Report):
    """Holds the report of a block that was to be distilled. `key_bits` is the length of the hash's input."""

    entropy_bits: float
    epsilon_pa: float
    leak_budget: int | None
    disclosed_bits: int
    variable_length_bits: int
    hashing_bits: float
    refill_bits: int = 0
    secret_bits: int = 0
    epsilon_total: float | None = None
    authentication: Literal["wegman_carter", "tls"] | None = None
    delivered: bool = False

    def to_dict(self) -> dict[str, Any]:
        return _with_plain_parts(vars(self).copy())


def report_from(values: dict[str, Any]) -> Report:
    """Rebuilds a `Report` or a `SecretReport` from the result of its `to_dict`."""
    return (SecretReport if "secret_bits" in values else Report)(**with_parts(values))


def with_parts(values: dict[str, Any]) -> dict[str, Any]:
    """Returns the values with the dictionaries of `PARTS` turned back into records, undoing `to_dict`."""
    return values | {
        name: kind(**_with_sequences(tuple, values[name])) for name, kind in PARTS.items() if values.get(name)
    }


def _with_plain_parts(values: dict[str, Any]) -> dict[str, Any]:
    """Turns the records of `PARTS` into dictionaries, in place, and drops those that are None."""
    for name in PARTS:
        if part := values.pop(name):
            values[name] = _with_sequences(list, vars(part))
    return values


def _with_sequences(kind: type, values: dict[str, Any]) -> dict[str, Any]:
    """Returns the values with each sequence converted to `kind`, which is `list` or `tuple`."""
    return {name: value if isinstance(value, int | float) else kind(value) for name, value in values.items()}


def terms_of(report: Report) -> Terms | None:
    """Returns the terms under which the block was distilled, or None if it was only to be reconciled."""
    if isinstance(report, SecretReport):
        return Terms(report.entropy_bits, report.epsilon_pa, report.leak_budget)
    return None


def was_delivered(report: Report) -> bool:
    return isinstance(report, SecretReport) and report.delivered


def hint_was_wrong(hint: float | None, report: Report) -> bool:
    """Says whether a QBER hint was far from the errors that correction found.

    The greater count must be over a quarter more than the lesser, by five times the counting noise.
    """
    if hint is None or report.corrected_errors is None:
        return False
    fewer, more = sorted((hint * (report.input_bits - report.sampled_bits), report.corrected_errors))
    return more - 1.25 * fewer > 5 * math.sqrt(more)
