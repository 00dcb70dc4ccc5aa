"""Reads one block's files of keys, detections or samples, as the flags of `reconcile` and `pair` say."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import click

from keymend.common.amplify.protocols import QkdProtocol
from keymend.common.bits import Bits, BitString
from keymend.common.block.classes import MAX_LABELLED_BITS
from keymend.common.service.settings import load_settings
from keymend.common.wire.transcript import Role
from keymend.inputs.detections import Detections, parts_of
from keymend.inputs.judgement import pattern_in
from keymend.inputs.numbers import TYPES
from keymend.inputs.symbols import Samples, symbols_of
from keymend.keyfiles.base import STDIN, Found, Reading, name_of, naming
from keymend.keyfiles.bases import MAY_BE_UNSIFTED, require_sifted
from keymend.keyfiles.detections import FLAGS, Site, read_grid
from keymend.keyfiles.labels import read_labels
from keymend.keyfiles.protocol import read_protocol_file
from keymend.keyfiles.reading import finished, read_raw
from keymend.keyfiles.samples import read_arrays, samples_in

_OF_SAMPLES = "auto", "csv", "npy"


@dataclass(frozen=True)
class Input:
    keys: list[BitString]  # this site's, or Alice's and Bob's
    forms: list[str]
    warnings: list[str]
    labels: Bits | None = None
    detections: Sequence[Detections] = ()  # whose bits the keys are
    samples: Sequence[Samples] = ()  # whose signs they are

    @property
    def size(self) -> int:
        """The block's length. Where the sites differ, as in their detections, it is the shorter."""
        return min(key.size for key in self.keys)


class Reader:
    protocol: QkdProtocol | None = None
    _key_basis: str | None = None

    def __init__(self, given: dict[str, Any], sites: int) -> None:
        for name in "column", "basis_column", "pulse_column", "bit_order", "skip":
            if len(given[name]) > 2 or (sites == 1 and len(given[name]) > 1 and name != "bit_order"):
                times = "once" if sites == 1 else "twice: Alice's, then Bob's"
                raise click.UsageError(f"give --{name.replace('_', '-')} {times}")
        if given["classes"] and given["class_column"]:
            raise click.UsageError("give --classes or --class-column, not both")
        self.given = given
        if given["protocol"]:
            self.protocol, self._key_basis = read_protocol_file(given["protocol"])
        self.sifts = any(
            given[name] for name in ("protocol", "basis_column", "intensity_column", "pulse_column")
        )
        if given["sample_type"] not in (None, *TYPES):
            raise click.UsageError(f"--sample-type is one of {', '.join(TYPES)}")
        if given["sample_type"] and not given["samples"]:
            raise click.UsageError("--sample-type goes with --samples")
        self.maps = given["samples"]
        self.unit = "detections" if self.sifts else "samples" if self.maps else "bits"
        for_keys = given["classes"], given["class_column"], "lsb" in given["bit_order"]
        if self.sifts and (any(for_keys) or given["format"] not in ("auto", "csv")):
            raise click.UsageError(
                "--format, --bit-order and classes are for sifted keys, not for detections"
            )
        if self.maps and (
            any(for_keys) or self.sifts or given["invert"] or given["format"] not in _OF_SAMPLES
        ):
            raise click.UsageError("--samples goes with none of the flags for bits or for detections")
        self.readings = [self._reading(slice(1), False)] * (sites - 1) + [
            self._reading(slice(-1, None), given["invert"])
        ]

    def _reading(self, side: slice, invert: bool) -> Reading:
        given = self.given
        (order,), (skip,) = given["bit_order"][side], given["skip"][side]
        return Reading(given["format"], order, given["bits"], given["column"][side], skip, invert)

    def read(self, paths: Sequence[Path]) -> Input:
        """One file for two sites holds both keys."""
        if self.sifts:
            return self._read_detections(paths)
        if self.maps:
            return self._read_samples(paths)
        if len(paths) < len(self.readings):
            both = read_raw(paths[0], replace(self.readings[0], columns=self.given["column"]), 2)
            parts = [(paths[0], both, key) for key in both.keys]
        else:
            found = [read_raw(path, reading) for path, reading in zip(paths, self.readings, strict=True)]
            parts = [(path, each, each.keys[0]) for path, each in zip(paths, found, strict=True)]
        keys = [finished(*part, reading) for part, reading in zip(parts, self.readings, strict=True)]
        remarks = [f"{name_of(path)}: {each}" for path, found, _ in parts for each in found.warnings]
        remarks += self._cautions_about_sifting(paths, [found for _, found, _ in parts])
        forms = [found.form for _, found, _ in parts]
        return Input(keys, forms, [*dict.fromkeys(remarks)], self._labels(*parts[-1], keys[-1].size))

    def _cautions_about_sifting(self, paths: Sequence[Path], files: Sequence[Found]) -> list[str]:
        """Only two sites' bases can show whether a table is sifted."""
        tables = [(path, *found.bases) for path, found in zip(paths, files, strict=False) if found.bases]
        if len(tables) < 2:
            cautions = (f"{name_of(path)}: {MAY_BE_UNSIFTED.format(name)}" for path, name, _ in tables)
            return [] if self.given["class_column"] else [*cautions]
        alices, bobs = (
            table[2][reading.skip :] for table, reading in zip(tables, self.readings, strict=True)
        )
        with naming(paths[1]):
            require_sifted([name for _, name, _ in tables], alices, bobs, f"it and {name_of(paths[0])}")
        return []

    def _read_detections(self, paths: Sequence[Path]) -> Input:
        given, shared = self.given, len(paths) < len(self.readings)
        if shared and len({*given["basis_column"]}) == 1:
            raise click.UsageError("give --basis-column twice: Alice's, then Bob's")
        grids, found = [*map(read_grid, paths)], []
        for role, reading in zip(self.roles, self.readings, strict=True):
            side = 0 if role is Role.ALICE else -1
            wanted = {kind: (given[flag] or [None])[side] for kind, flag in FLAGS.items()}
            wanted["intensities"] = given["intensity_column"] if reading is self.readings[0] else None
            site = Site(role, wanted, reading, self.protocol, self._key_basis)
            with naming(paths[side]):
                found.append(site.detections(grids[side], shared))
        detections = [each for each, _ in found]
        keys = [parts_of(each)[0] for each in detections]
        patterns = [f"the bits are not random: {each}" for each in filter(None, map(pattern_in, keys))]
        return Input(keys, [form for _, form in found], patterns, None, detections)

    def _read_samples(self, paths: Sequence[Path]) -> Input:
        # Names cannot settle it: a lab's Alice is the sender, and ours the receiver.
        if len(paths) < len(self.readings) and len({*self.given["column"]}) < 2:
            raise click.UsageError("give two files, or --column twice: the receiver's samples first")
        files, samples, forms = [read_arrays(path, self.given["sample_type"]) for path in paths], [], []
        for role, reading in zip(self.roles, self.readings, strict=True):
            side = 0 if role is Role.ALICE else -1
            with naming(paths[side]):
                found, form = samples_in(files[side], reading)
            samples.append(found)
            forms.append(f"the {'receiver' if role is Role.ALICE else 'sender'}'s {form}")
        return Input([*map(symbols_of, samples)], forms, [], samples=samples)

    @cached_property
    def roles(self) -> list[Role]:
        return [*Role] if len(self.readings) == 2 else [load_settings(self.given["config"]).role]

    def _labels(self, path: Path, found: Found, raw: BitString, size: int) -> Bits | None:
        """Bob's. They go with his key as the file has it, and are cut as it is."""
        column, reading = self.given["class_column"], self.readings[-1]
        if not (column or self.given["classes"]):
            return None
        if column and path == STDIN:
            raise click.UsageError("--class-column reads the file again, so it cannot be standard input")
        if size > MAX_LABELLED_BITS:
            raise click.UsageError("a block with classes has at most 2^25 bits")
        # Bytes may end in padding, which has no labels.
        padded = found.bytewise and reading.bits and raw.size - reading.skip - size < 8
        whole = reading.skip + size if padded else finished(path, found, raw, Reading()).size
        return read_labels(self.given["classes"] or path, whole, column)[reading.skip :][:size]
