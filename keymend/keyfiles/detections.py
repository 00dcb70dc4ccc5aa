"""One site's detections, from a table with a row for each."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from decimal import Decimal, InvalidOperation
from pathlib import Path

import numpy as np

from keymend.common.amplify.protocols import Decoy, QkdProtocol
from keymend.common.wire.transcript import Role
from keymend.inputs.detections import NOT_BITS, Detections
from keymend.keyfiles.arrays import Named
from keymend.keyfiles.base import LONGEST_CELL, Array, KeyFileError, Reading, opened
from keymend.keyfiles.bases import PAIRS, holds_bases
from keymend.keyfiles.choice import (
    BASIS_WORDS,
    CLICK_WORDS,
    KEY_WORDS,
    SIDES,
    Request,
    is_about_a_key,
    is_public,
    last_of,
    words_of,
)
from keymend.keyfiles.grid import arrays_in, label_of
from keymend.keyfiles.values import bit_of

FLAGS = {
    "bases": "basis_column",
    "pulses": "pulse_column",
    "intensities": "intensity_column",
    "bits": "column",
}
_WORDS = {
    "bases": BASIS_WORDS,
    "pulses": {"pulse", "pulses"},
    "intensities": {"intensity", "intensities"},
    "bits": KEY_WORDS,
}
_SIDES = dict(zip(Role, SIDES, strict=True))
_FILLERS = {"number", "no", "id", "index", "sent", "measured", *_SIDES[Role.ALICE], *_SIDES[Role.BOB]}
_ROWS_TO_JUDGE = 4096
_PLACES = {"signal": 0, "decoy": 1, "vacuum": 2}


def read_grid(path: Path) -> list[Named]:
    with opened(path) as source:
        if not (runs := arrays_in(source)):
            raise KeyFileError(
                "detections are read from named arrays, or a table in text with a row for each"
            )
        return runs


@dataclass(frozen=True)
class Site:
    role: Role
    wanted: Mapping[str, str | None]  # the names or numbers that the flags give, by kind of array
    reading: Reading
    protocol: QkdProtocol | None
    key_basis: str | None

    def detections(self, grid: Sequence[Named], shared: bool) -> tuple[Detections, str]:
        """And how they were read. A `shared` table holds the other site's too."""
        places = self._places(grid, shared)
        rows, size = slice(self.reading.skip, None), self.reading.bits
        if {grid[at].like.shape for at in places.values()} != {(count := grid[places["bits"]].like.size,)}:
            raise KeyFileError(f"its {', '.join(places)} must each have one value for every detection")
        cells = {kind: grid[at].values[rows][:size] for kind, at in places.items()}
        if cells["bits"].size < (size or 1):
            raise KeyFileError(f"it has {count} detections, too few for --skip and --bits")
        readers = {"bits": _bits, "bases": self._bases, "intensities": self._intensities, "pulses": _pulses}
        try:
            arrays = {kind: readers[kind](each) for kind, each in cells.items()}
            for at in set(range(len(grid))) - {*places.values()}:
                if grid[at].like.shape == (count,) and self._marks_clicks(grid[at], arrays["bits"]):
                    raise ValueError(
                        f"its {grid[at].part} {label_of(grid, at)} seems to mark pulses with no click, whose "
                        "bits are only filled in. Leave those rows out, and give pulse numbers. Delete that "
                        f"{grid[at].part} only if it says nothing of which pulses were detected"
                    )
            arrays["bits"] ^= self.reading.invert
            found = Detections(**arrays)
        except ValueError as error:
            raise KeyFileError(str(error)) from None
        return found, ", ".join(
            f"{kind} from {grid[at].part} {label_of(grid, at)}" for kind, at in places.items()
        )

    def _marks_clicks(self, run: Named, bits: Array) -> bool:
        """Says whether an array has two values, of which one stands for a pulse with no click.

        Either the bits are all the same at that value, or the array's name says so. The sender has a bit
        for every pulse, so her arrays' names tell nothing.
        """
        words = words_of(last_of(run.name))
        if run.like.dtype.kind not in "biufSU" or words & (_WORDS["bits"] | BASIS_WORDS):
            return False
        labels, marks = _labels(run.values[self.reading.skip :][: min(bits.size, _ROWS_TO_JUDGE)])
        if len(labels) != 2:
            return False
        halves = [bits[: marks.size][marks == mark] for mark in (0, 1)]
        fixed = any(half.size >= 40 and half.min() == half.max() for half in halves)
        mixed = any(0.2 < half.mean() < 0.8 for half in halves)
        return bool((fixed and mixed) or (self.role is Role.BOB and words & CLICK_WORDS))

    def _places(self, grid: Sequence[Named], shared: bool) -> dict[str, int]:
        places: dict[str, int] = {}
        for kind, flag in ((kind, f"--{name.replace('_', '-')}") for kind, name in FLAGS.items()):
            wanted = self.wanted[kind]
            try:
                found = (
                    Request(wanted=[wanted]).choose([run.name for run in grid], [])
                    if wanted
                    else self._likely(grid, kind, shared)
                )
            except KeyFileError as error:
                raise KeyFileError(str(error).replace("--column", flag)) from None
            found = [at for at in found if at not in places.values()]
            if len(found) > 1 or not (found or (kind in ("pulses", "intensities") and not wanted)):
                listed = ", ".join(label_of(grid, at) for at in range(len(grid))[:24])
                raise KeyFileError(
                    f"give {flag}: which {grid[0].part} holds {self.role.title()}'s {kind}, of {listed}?"
                )
            places |= {kind: found[0]} if found else {}
        return places

    def _likely(self, grid: Sequence[Named], kind: str, shared: bool) -> list[int]:
        """By their names or, where there are none, by their cells. Only the sender has intensities."""
        if kind == "intensities" and self.role is Role.BOB:
            return []
        # Of a sheet's or a group's name, only the site counts.
        words = [words_of(last_of(run.name)) | (words_of(run.name) & {"alice", "bob"}) for run in grid]
        own = [
            at
            for at, each in enumerate(words)
            if not each & _SIDES[self.role.peer] and grid[at].like.ndim == 1
        ]
        found = [at for at in own if words[at] & _WORDS[kind] and words[at] <= _WORDS[kind] | _FILLERS]
        if kind == "bases":
            found = found or [at for at in own if holds_bases(grid[at])]
        elif kind == "bits" and not found:
            # A column of 0 and 1 may be public. So it is taken only if no other could hold the outcomes.
            claimed = _WORDS["pulses"] | _WORDS["intensities"]
            found = [at for at in own if not words[at] & claimed and _may_hold_outcomes(grid[at])]
            if any(is_public(grid[at].name) for at in found):
                return []
        if shared and kind in ("bits", "bases") and not any(words[at] & _SIDES[self.role] for at in found):
            return [found[self.role is Role.BOB]] if len(found) == 2 and not any(words) else []
        return found

    def _bases(self, cells: Array) -> Array:
        names, rows = _labels(cells)
        if len(names) > 2 or "" in names:
            odd = np.flatnonzero(rows == np.argmin(np.bincount(rows)))[0] + 1
            raise ValueError(
                f"detection {odd} has a third basis, or none; there are two, for the key and the test"
            )
        if self.key_basis is not None:
            if (first := _plain(self.key_basis.encode())) not in names:
                raise ValueError(f"no detection has the key_basis {self.key_basis!r} of the protocol")
        elif {*names} <= {"0", "1"}:
            first = "0"
        elif self.protocol:
            shown = " or ".join(f'"{name[:12].upper()}"' for name in names)
            raise ValueError(f"its bases are not 0 and 1, so give the protocol file a key_basis: {shown}")
        else:
            first = next((pair[0] for pair in PAIRS if {*names} <= {*pair}), names[0])
        return np.array([name != first for name in names])[rows]

    def _intensities(self, cells: Array) -> Array:
        """Places in the protocol's list, mean photon numbers, or names."""
        labels, rows = _labels(cells)
        means = self.protocol.intensities if isinstance(self.protocol, Decoy) else ()
        readings = {
            tuple(
                int(label) if label.isdecimal() and int(label) < (len(means) or 8) else None
                for label in labels
            ),
            tuple(_place_among(means, label) for label in labels),
            tuple(map(_PLACES.get, labels)),
        }
        sound = [each for each in readings if None not in each]
        if len(sound) == 1:
            return np.array(sound[0], np.uint8)[rows]
        if self.protocol is None:
            return rows  # they serve only as classes
        shown = ", ".join(label[:12] for label in labels[:6])
        raise ValueError(
            f"it has an unknown intensity among {shown}; those of the protocol are {means or 'none'}. "
            "Give each as that number, as its place in the list from 0, or as signal, decoy and vacuum"
        )


def _may_hold_outcomes(run: Named) -> bool:
    """Says whether an array is anything but bases, an id, a counter, a time, or one remark over and over."""
    if (
        run.like.size < 2
        or run.like.dtype.kind not in "biufSU"
        or is_about_a_key(run.name)
        or holds_bases(run)
    ):
        return False
    labels, rows = _labels(run.values[:100])
    if {*labels} <= {"0", "1"}:
        return True
    numbers = [number for row in rows if (number := _number(labels[row])) is not None]
    rises = len(numbers) == rows.size and len(labels) > 4 and numbers == sorted(numbers)
    return len(labels) > 1 and not rises


def _number(text: str) -> Decimal | None:
    try:
        number = Decimal(text.replace(",", "."))
    except InvalidOperation:
        return None
    whole = len(text) < LONGEST_CELL  # a longer cell was cut
    return number if whole and number.is_finite() and abs(number.adjusted()) < LONGEST_CELL else None


def _plain(cell: bytes) -> str:
    """One spelling for each label: 1.0 and true are 1."""
    text = (bit_of(cell) or cell).decode(errors="replace").casefold()
    number = _number(text)
    return text if number is None else f"{number.normalize():f}"


def _labels(cells: Array) -> tuple[list[str], Array]:
    spellings, rows = np.unique(cells, return_inverse=True)
    labels, merged = np.unique([*map(_plain, spellings.astype("S").tolist())], return_inverse=True)
    return labels.tolist(), merged[rows]


def _place_among(means: Sequence[float], label: str) -> int | None:
    if (number := _number(label)) is None:
        return None
    return next((at for at, mean in enumerate(means) if math.isclose(number, mean, rel_tol=1e-6)), None)


def _bits(cells: Array) -> Array:
    labels, rows = _labels(cells)
    if (odd := np.flatnonzero(~np.isin(labels, ["0", "1"])[rows])).size:
        raise ValueError(f"detection {odd[0] + 1} has a bit other than 0 and 1. {NOT_BITS}")
    return np.isin(labels, ["1"])[rows]


def _pulses(cells: Array) -> Array:
    if cells.dtype.kind in "iu":
        return cells
    if np.strings.isdigit(cells := cells.astype("S")).all() and cells.itemsize < 19:
        return cells.astype(np.int64)
    # A comma could as well set thousands apart.
    numbers = [None if b"," in cell else _number(cell.decode(errors="replace")) for cell in cells.tolist()]
    for row, number in enumerate(numbers, 1):
        if number is None or not 0 <= number < 2**63 or number % 1:
            raise ValueError(
                f"detection {row} has no whole pulse number; turn time tags into pulse numbers first"
            )
    return np.array([int(number or 0) for number in numbers], np.int64)
