"""Reads the arrays that were chosen for one site's detections, and leaves out the pulses with no click."""

from collections import Counter
from collections.abc import Callable, Mapping
from contextlib import suppress
from decimal import Decimal
from typing import NamedTuple

import numpy as np

from keymend.common.amplify.protocols import Decoy, QkdProtocol
from keymend.common.bits import MAX_BLOCK_BITS
from keymend.common.sifting.announcement import MAX_INTENSITIES
from keymend.common.wire.transcript import Role
from keymend.inputs.detections import DOUBLE_CLICKS, SORT_PULSES, pulse_limit
from keymend.keyfiles.arrays import Named, Piece, read_together
from keymend.keyfiles.base import Array, KeyFileError, Reading
from keymend.keyfiles.guards import BASES
from keymend.keyfiles.values import BITS, Labels, convention, label_of, spelt_out

_NO_BIT = "is not a bit. Give 0 and 1, +1 and -1, or H and V, a blank for no click, and # before a remark; "
_NO_PULSE = "is no whole pulse number from 0; write no thousands separators, and turn time tags into pulses"
_AS_WHAT = "Give each as that number, as its place in the list from 0, or as signal, decoy and vacuum"


class Site(NamedTuple):
    """Holds the flags for one site's detections."""

    role: Role
    wanted: Mapping[str, str | None]  # This has the name or number that the flags give for each kind.
    reading: Reading
    protocol: QkdProtocol | None
    key_basis: str | None


def _commonest(count: int) -> Callable[[Counter[str]], list[str]]:
    return lambda counts: ["", *[label for label, _ in counts.most_common() if label][:count]]


def _with_empty_rows(piece: Piece) -> Piece:
    if not (at := np.searchsorted(piece.places, piece.empty_rows)).size:
        return piece
    places = np.insert(piece.places, at, piece.empty_rows)
    return piece._replace(values=np.insert(piece.values, at, b""), places=places)


class Rows:
    """Holds one site's values, with a number for each label. `empty` marks the rows of separators alone."""

    def __init__(self, arrays: dict[str, Named]) -> None:
        self.arrays = arrays
        self._labels = {
            "bits": Labels(lambda counts: ("", *convention(counts)), _NO_BIT + DOUBLE_CLICKS),
            "bases": Labels(_commonest(2), "is a third basis; there are two, for the key and the test"),
            "intensities": Labels(_commonest(MAX_INTENSITIES), "is an unknown intensity, and one too many"),
        }
        self._spelt = {kind: spelt_out(each).changed(_with_empty_rows) for kind, each in arrays.items()}
        readers = [(each, self._labels.get(kind, _pulses)) for kind, each in self._spelt.items()]
        marker = self._spelt["bits"], lambda piece: np.isin(piece.places, piece.empty_rows)
        self.empty, *values = read_together([marker, *readers], MAX_BLOCK_BITS)
        self._values = dict(zip(arrays, values, strict=True))
        if len({*map(len, values)}) > 1:
            sizes = ", ".join(f"{each.size} {kind}" for kind, each in self._values.items())
            raise KeyFileError(f"it has {sizes}; give one of each for every detection")

    def error(self, row: int, problem: str, kind: str = "bits") -> KeyFileError:
        """Returns an error with the place of a row, which takes another pass to find."""
        for piece in self._spelt[kind].pieces():
            if (row := row - piece.values.size) < 0:
                break
        return piece.error(row, problem)

    def clicks(self, site: Site, keep_empty: bool) -> tuple[dict[str, Array], str]:
        """Returns the arguments of `Detections`, cut as the flags say, and what the user is told of them."""
        labels, reading, rows = self._labels, site.reading, ~self.empty | keep_empty
        numbers = np.cumsum(rows, dtype=np.int32)
        rows &= (numbers > reading.skip) & (numbers <= reading.skip + (reading.bits or rows.size))
        if np.count_nonzero(rows) < (reading.bits or 1):
            raise KeyFileError(f"it has {self.empty.size} rows, too few for --skip and --bits")
        if not (clicks := rows & ~labels["bits"].among(self._values["bits"], "")).any():
            raise KeyFileError("no row has a click; check the detector, or the column that was read")
        for kind, each in self._values.items():
            if (missing := clicks & (each < 0 if kind == "pulses" else labels[kind].among(each, ""))).any():
                raise self.error(int(missing.argmax()), f"a bit lacks its value among the {kind}", kind)
        # Each whole column is let go as it is cut, since a table may fill much of the memory.
        values = {kind: self._values.pop(kind)[clicks] for kind in self.arrays}
        if ((pulses := values.get("pulses", numbers[:0]))[1:] <= pulses[:-1]).any():
            how = f"out of order; {SORT_PULSES}" if np.diff(pulses).min() else f"repeated; {DOUBLE_CLICKS}"
            row = np.flatnonzero(clicks)[np.diff(pulses).argmin() + 1]
            raise self.error(row, f"the pulse number is {how}", "pulses")
        if lost := int(np.count_nonzero(rows ^ clicks)):
            values.setdefault("pulses", numbers[clicks] - reading.skip - 1)
        pair, bases = convention(labels["bits"].counts), [*filter(None, labels["bases"].counts)]
        values["bits"] = labels["bits"].among(values["bits"], pair[1]) ^ reading.invert
        values["bases"] = ~labels["bases"].among(values["bases"], _key_basis(bases, site))
        if "intensities" in values:
            values["intensities"] = _places([*labels["intensities"].counts], site)[values["intensities"]]
        return values, BITS[pair] + f"; {lost} more rows had no click" * bool(lost)


def _key_basis(labels: list[str], site: Site) -> str:
    if (given := site.key_basis) is not None and label_of(given) not in labels:
        raise KeyFileError(f"no detection has the key_basis {given!r} of the protocol")
    if given is not None or {*labels} <= {"0", "1"}:
        return label_of(given or "0")
    if site.protocol:
        choice = " or ".join(f'"{label[:12].upper()}"' for label in sorted(labels))
        raise KeyFileError(f"its bases are not 0 and 1, so give the protocol file a key_basis: {choice}")
    return next((pair[0] for pair in BASES if {*labels} <= {*pair}), min(labels))


def _places(labels: list[str], site: Site) -> Array:
    """Returns each intensity's place in the protocol's list. It is that, a mean photon number or a name."""
    means = site.protocol.intensities if isinstance(site.protocol, Decoy) else ()
    places = {str(at): at for at in range(len(means) or MAX_INTENSITIES)}
    # Six digits are compared, since a float32 has no more.
    rounded = [label_of(mean, digits=6) for mean in means]
    by_mean = {each: rounded.index(near) for each in labels if (near := label_of(each, digits=6)) in rounded}
    known = (each | {"": 0} for each in (places, by_mean, {"signal": 0, "decoy": 1, "vacuum": 2}))
    readings = {tuple(each[label] for label in labels) for each in known if {*labels} <= each.keys()}
    if len(readings) != 1 and site.protocol:
        found = ", ".join(label[:12] for label in sorted(labels) if label)
        raise KeyFileError(f"it has an unknown intensity among {found}; the protocol has {means}. {_AS_WHAT}")
    # Without a protocol, intensities serve only as classes.
    return np.array(readings.pop() if readings else np.argsort(np.argsort([each or "~" for each in labels])))


def _pulses(piece: Piece) -> Array:
    """Returns pulse numbers, with -1 where one is missing."""
    values, numbers = piece.values, np.full(piece.values.size, -1)
    if values.dtype.kind == "S":
        plain = np.strings.isdigit(values) & (np.strings.str_len(values) < 19)
    else:
        plain = (values >= 0) & (values < pulse_limit(values)) & (values == values.round())
    numbers[plain] = values[plain].astype(np.int64)
    for at in np.flatnonzero(~plain):
        # A comma could as well set thousands apart, so it is refused.
        with suppress(ArithmeticError, ValueError, AttributeError):
            number = Decimal(values[at].decode())
            numbers[at] = number if 0 <= number < 1 << 63 and not number % 1 else -1
        if numbers[at] < 0 and label_of(values[at].item()):
            raise piece.stray(at, _NO_PULSE)
    return numbers
