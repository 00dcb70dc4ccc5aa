"""Reads one block's files of keys, detections or quadratures, as the flags of `reconcile` and `pair` say."""

from collections.abc import Sequence
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import click

from keymend.cli.options import FileFlags
from keymend.common.amplify.protocols import QkdProtocol
from keymend.common.bits import Bits, BitString
from keymend.common.block.classes import MAX_LABELLED_BITS
from keymend.common.block.input import Input
from keymend.common.kinds.bits import SiftedBits
from keymend.common.kinds.detections import DetectionRecord
from keymend.common.kinds.quadratures import Quadratures
from keymend.common.service.settings import load_settings
from keymend.common.wire.transcript import Role
from keymend.inputs.judgement import pattern_in
from keymend.inputs.keys import data_of
from keymend.inputs.numbers import TYPES
from keymend.keyfiles.base import STDIN, Found, Reading, name_of, naming
from keymend.keyfiles.clicks import Site
from keymend.keyfiles.detections import Record, read_detections
from keymend.keyfiles.guards import require_sifted
from keymend.keyfiles.keys import finished, read_raw
from keymend.keyfiles.labels import read_labels
from keymend.keyfiles.protocol import read_protocol_file
from keymend.keyfiles.samples import read_arrays, samples_in

_OF_SAMPLES = "auto", "csv", "npy"  # Only these values of --format go with --samples.
_MAY_BE_UNSIFTED = (
    "it has bases, and was taken as sifted; if it is not, give --basis-column {} for later blocks, "
    "and discard this one and its key"
)


class FileInput(NamedTuple):
    """Holds what was read for one block."""

    data: list[Input]  # This is one site's input, or Alice's and Bob's.
    forms: list[str]  # These say in words how each input was read.
    warnings: list[str]
    labels: Bits | None = None  # This holds the class of each of Bob's bits, if classes were given.
    records: Sequence[Record] = ()  # For detections, these can explain a failure.

    @property
    def keys(self) -> list[BitString]:
        return [each.bits for each in self.data]

    @property
    def size(self) -> int:
        """Returns the block's length. If the sites' lengths differ, as for detections, it is the shorter."""
        return min(key.size for key in self.keys)


class Reader:
    """Checks the flags about input files, and reads blocks by them.

    With a site's `config`, it reads that site's input. Without one, it reads Alice's and Bob's. `sifts` says
    that the files hold detections, and `maps` that they hold quadratures.
    """

    protocol: QkdProtocol | None = None
    _key_basis: str | None = None

    def __init__(self, files: FileFlags, config: Path | None) -> None:
        sites = 1 if config else 2
        for name in "column", "basis_column", "pulse_column", "bit_order", "skip":
            if len(getattr(files, name)) > 2 or (
                sites == 1 and len(getattr(files, name)) > 1 and name != "bit_order"
            ):
                times = "once" if sites == 1 else "twice: Alice's, then Bob's"
                raise click.UsageError(f"give --{name.replace('_', '-')} {times}")
        if files.classes and files.class_column:
            raise click.UsageError("give --classes or --class-column, not both")
        self.files, self.config = files, config
        if files.protocol:
            self.protocol, self._key_basis = read_protocol_file(files.protocol)
        self.sifts = bool(
            files.protocol or files.basis_column or files.intensity_column or files.pulse_column
        )
        if files.sample_type not in (None, *TYPES):
            raise click.UsageError(f"--sample-type is one of {', '.join(TYPES)}")
        if files.sample_type and not files.samples:
            raise click.UsageError("--sample-type goes with --samples")
        self.maps = files.samples
        self.kind = DetectionRecord if self.sifts else Quadratures if self.maps else SiftedBits
        self.unit = "detections" if self.sifts else "samples" if self.maps else "bits"
        for_keys = files.classes, files.class_column, "lsb" in files.bit_order
        if self.sifts and (any(for_keys) or files.format not in ("auto", "csv")):
            raise click.UsageError(
                "--format, --bit-order and classes are for sifted keys, not for detections"
            )
        if self.maps and (any(for_keys) or self.sifts or files.invert or files.format not in _OF_SAMPLES):
            raise click.UsageError("--samples goes with none of the flags for bits or for detections")
        self.readings = [self._reading(slice(1), False)] * (sites - 1) + [
            self._reading(slice(-1, None), files.invert)
        ]

    def _reading(self, side: slice, invert: bool) -> Reading:
        """Returns how to read one site's file. `side` picks its value of a flag that may be given twice."""
        files = self.files
        (order,), (skip,) = files.bit_order[side], files.skip[side]
        return Reading(files.format, order, files.bits, files.column[side], skip, invert)

    def read(self, paths: Sequence[Path]) -> FileInput:
        """Reads one block. If there is one file for two sites, it holds the inputs of both."""
        if self.sifts:
            return self._read_detections(paths)
        if self.maps:
            return self._read_samples(paths)
        if len(paths) < len(self.readings):
            both = read_raw(paths[0], self.readings[0]._replace(columns=self.files.column), 2)
            parts = [(paths[0], both, key) for key in both.keys]
        else:
            found = [read_raw(path, reading) for path, reading in zip(paths, self.readings, strict=True)]
            parts = [(path, each, each.keys[0]) for path, each in zip(paths, found, strict=True)]
        keys = [finished(*part, reading) for part, reading in zip(parts, self.readings, strict=True)]
        remarks = [f"{name_of(path)}: {each}" for path, found, _ in parts for each in found.warnings]
        remarks += self._cautions_about_sifting(paths, [found for _, found, _ in parts])
        forms = [found.form for _, found, _ in parts]
        return FileInput(
            [*map(data_of, keys)], forms, [*dict.fromkeys(remarks)], self._labels(*parts[-1], keys[-1].size)
        )

    def _cautions_about_sifting(self, paths: Sequence[Path], files: Sequence[Found]) -> list[str]:
        """Returns warnings about key files that have a column of bases, and so may not be sifted.

        Only both sites' bases can show whether a table is sifted. If both are at hand, it compares them
        instead, and refuses keys that are not sifted.
        """
        tables = [(path, *each) for path, found in zip(paths, files, strict=False) for each in found.bases]
        if len(tables) < 2:
            cautions = (f"{name_of(path)}: {_MAY_BE_UNSIFTED.format(name)}" for path, name, _ in tables)
            return [] if self.files.class_column else [*cautions]
        pairs = zip(tables, self.readings, strict=True)
        with naming(paths[1]):
            bases = [(name, first[reading.skip :]) for (_, name, first), reading in pairs]
            require_sifted(bases, f"it and {name_of(paths[0])}")
        return []

    def _read_detections(self, paths: Sequence[Path]) -> FileInput:
        files, sites = self.files, []
        if len(paths) < len(self.readings) and len({*files.basis_column}) == 1:
            raise click.UsageError("give --basis-column twice: Alice's, then Bob's")
        for role, reading in zip(self.roles, self.readings, strict=True):
            flags = {"bits": files.column, "bases": files.basis_column, "pulses": files.pulse_column}
            wanted = {kind: (each or [None])[0 if role is Role.ALICE else -1] for kind, each in flags.items()}
            wanted["intensities"] = files.intensity_column if reading is self.readings[0] else None
            sites.append(Site(role, wanted, reading, self.protocol, self._key_basis))
        records = read_detections(paths, sites)
        data = [data_of(each.detections) for each in records]
        keys = [each.bits for each in data]
        patterns = [f"the bits are not random: {each}" for each in filter(None, map(pattern_in, keys))]
        return FileInput(data, [each.form for each in records], patterns, records=records)

    def _read_samples(self, paths: Sequence[Path]) -> FileInput:
        # The columns' names cannot say whose quadratures are whose, since a lab's Alice is the sender, and
        # keymend's Alice is the receiver.
        if len(paths) < len(self.readings) and len({*self.files.column}) < 2:
            raise click.UsageError("give two files, or --column twice: the receiver's samples first")
        arrays, samples, forms = [read_arrays(path, self.files.sample_type) for path in paths], [], []
        for role, reading in zip(self.roles, self.readings, strict=True):
            side = 0 if role is Role.ALICE else -1
            with naming(paths[side]):
                found, form = samples_in(arrays[side], reading)
            samples.append(found)
            forms.append(f"the {'receiver' if role is Role.ALICE else 'sender'}'s {form}")
        return FileInput([*map(data_of, samples)], forms, [])

    @cached_property
    def roles(self) -> list[Role]:
        """Returns the roles of the sites whose files are read, in the order of `readings`."""
        return [load_settings(self.config).role] if self.config else [*Role]

    def _labels(self, path: Path, found: Found, raw: BitString, size: int) -> Bits | None:
        """Returns the class label of each of Bob's bits, or None if no classes were given.

        The labels belong to his whole key as the file holds it, so --skip and --bits cut them as they cut the
        key.
        """
        column, reading = self.files.class_column, self.readings[-1]
        if not (column or self.files.classes):
            return None
        if column and path == STDIN:
            raise click.UsageError("--class-column reads the file again, so it cannot be standard input")
        if size > MAX_LABELLED_BITS:
            raise click.UsageError("a block with classes has at most 2^25 bits")
        # A key that is stored as bytes may end in padding bits, which have no labels.
        padded = found.bytewise and reading.bits and raw.size - reading.skip - size < 8
        whole = reading.skip + size if padded else finished(path, found, raw, Reading()).size
        return read_labels(self.files.classes or path, whole, column)[reading.skip :][:size]
