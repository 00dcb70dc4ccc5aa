"""Chooses the sites' detections among a file's arrays, which have a row for each detection or each pulse."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from keymend.common.wire.transcript import Role
from keymend.inputs.detections import Detections
from keymend.inputs.judgement import container_of
from keymend.keyfiles import choice, guards, loaders, names
from keymend.keyfiles.arrays import Named, leaves
from keymend.keyfiles.base import Array, KeyFileError, naming, source_of
from keymend.keyfiles.clicks import Rows, Site
from keymend.keyfiles.values import rises

FLAGS = {"bases": "--basis-column", "pulses": "--pulse-column", "intensities": "--intensity-column"}
FLAGS |= {"bits": "--column"}
ROWS = "rows"  # As the value of --pulse-column, this says that every row is a pulse.
_NEEDED = "bits", "bases"


class Record(NamedTuple):
    """Holds one site's detections, and what is to be said of them."""

    detections: Detections
    form: str
    start: dict[str, Array]  # This has the first of its bits, bases and pulse numbers, to explain a failure.
    hint: str  # If the block fails, this may be why.


def read_detections(paths: Sequence[Path], sites: Sequence[Site]) -> list[Record]:
    """Reads each site's detections from its own file or, if there is one for two, from that."""
    shared, tables, records = len(paths) < len(sites), list[Rows](), []
    paths, files = [*paths] * (1 + shared), [*map(_arrays, paths)] * (1 + shared)
    for path, among, site in zip(paths, files, sites, strict=True):
        # One --pulse-column may name a column that only one of two files has. The other's rows are pulses.
        if (name := site.wanted["pulses"]) and not names.matches(name, among) and name != ROWS:
            elsewhere = any(names.matches(name, each) for each in files)
            site = site._replace(wanted={**site.wanted, "pulses": None if elsewhere else name})
        with naming(path):
            taken = [rows.arrays[kind] for rows in tables * shared for kind in _NEEDED]
            tables.append(Rows(_chosen(site, among, shared, taken)))
    for path, among, site, rows in zip(paths, files, sites, tables, strict=True):
        with naming(path):
            values, remarks = rows.clicks(site, site.wanted["pulses"] == ROWS or _are_pulses(rows, tables))
            detections = Detections(**values)
        places = (f"{kind} from {names.place(each, among)}" for kind, each in rows.arrays.items())
        rising = [names.shown(each, among) for each in among if "pulses" not in values and rises(each.first)]
        hint = "".join(f"If {name} has pulse numbers, give --pulse-column {name}" for name in rising[:1])
        start = {kind: each[: 1 << 19].copy() for kind, each in values.items()}
        records.append(Record(detections, ", ".join(places) + remarks, start, hint))
    return records


def _arrays(path: Path) -> list[Named]:
    with naming(path):
        if not (arrays := loaders.load(source := source_of(path)).arrays):
            what = container_of(source.head) or "raw bytes"
            raise KeyFileError(f"it is {what}; give named arrays, or a table in text with a row a detection")
        return leaves(arrays)


def _chosen(site: Site, among: Sequence[Named], shared: bool, taken: Sequence[Named]) -> dict[str, Named]:
    """Returns the array of each kind. A `shared` file holds the other site's too, who has `taken` some."""
    chosen, free = dict[str, Named](), [each for each in among if each not in taken]
    for kind, flag in FLAGS.items():
        if (wanted := site.wanted[kind]) == ROWS and kind == "pulses":
            continue
        found = [names.named_by(wanted, among, flag)] if wanted else _by_name(kind, free, site.role, shared)
        if len(found) > 1 or (kind in _NEEDED and not found) or not {*found} <= {*free}:
            what = f"{among[0].kind} holds {site.role.title()}'s {kind}, of {names.listing(among, among)}"
            raise KeyFileError(f"give {flag}{' twice' * (shared and kind in _NEEDED)}: which {what}?")
        chosen |= dict(zip([kind], found, strict=False))
        free = [each for each in free if each not in found]
    others = [each for each in free if not any(names.is_called(each, kind) for kind in FLAGS)]
    guards.require_clicks(chosen["bits"], others, among, by_name=site.role is Role.BOB)
    # The bits come first, so that a line which is no row is refused for its bit.
    return {"bits": chosen["bits"]} | chosen


def _by_name(kind: str, arrays: Sequence[Named], role: Role, shared: bool) -> list[Named]:
    """Returns those that may be this site's of that kind. Only the sender has intensities."""
    site = int(role is Role.BOB)
    own = [each for each in arrays if not names.is_of(each, 1 - site)]
    own = [each for each in own if names.is_of(each, site)] if shared and kind in _NEEDED else own
    found = [each for each in own if names.is_called(each, kind) and not (site and kind == "intensities")]
    if found or kind not in _NEEDED:
        return found
    if kind == "bases":
        return [*filter(guards.holds_bases, own)]
    rest = [each for each in own or arrays if not any(names.is_called(each, other) for other in FLAGS)]
    # Two unnamed rows are Alice's and then Bob's.
    return choice.only_reading(rest, 2)[:1] if shared and not (own or site) else choice.only_reading(rest)


def _are_pulses(rows: Rows, tables: Sequence[Rows]) -> bool:
    """Says whether rows of separators alone are pulses with no click, or blank space, if anything tells."""
    as_many_filled = len({np.count_nonzero(~each.empty) for each in tables}) == 1
    as_many_in_all = len({each.empty.size for each in tables}) == 1
    if "pulses" in rows.arrays or as_many_filled != as_many_in_all:
        return "pulses" not in rows.arrays and as_many_in_all
    # They do no harm below the last detection, or in the same places at both sites.
    are_alike = tables[1:] and np.array_equal(tables[0].empty, tables[1].empty)
    if (inner := np.flatnonzero(rows.empty[: np.count_nonzero(~rows.empty)])).size and not are_alike:
        remedy = f"if they are pulses with no click, give --pulse-column {ROWS}, and otherwise delete them"
        raise rows.error(inner[0], f"this row, and perhaps others, has only separators; {remedy}")
    return False
