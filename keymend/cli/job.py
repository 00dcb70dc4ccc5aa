"""What `reconcile` and `pair` do with a block: read it, submit it, write its keys, explain a failure."""

from __future__ import annotations

import asyncio
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import click

from keymend.cli import options
from keymend.client import AsyncClient
from keymend.common.amplify.length import DEFAULT_EPSILON_PA
from keymend.common.amplify.protocols import QkdProtocol
from keymend.common.bits import MAX_BLOCK_BITS, Bits, BitString
from keymend.common.daemon.settings import load_settings
from keymend.common.errors import UNRELATED_KEYS_ADVICE, Reason
from keymend.common.protocol.classes import MAX_LABELLED_BITS
from keymend.common.protocol.leakage import Limits
from keymend.common.protocol.report import Report, hint_was_wrong
from keymend.common.protocol.transcript import Role
from keymend.inputs.arguments import block_for, key_arguments
from keymend.inputs.detections import Detections, parts_of
from keymend.inputs.judgement import KeyWarning, cautions, nothing_left, pattern_in
from keymend.keyfiles.base import Found
from keymend.keyfiles.bases import MAY_BE_UNSIFTED, require_sifted
from keymend.keyfiles.detections import FLAGS, Site, read_grid
from keymend.keyfiles.labels import read_labels
from keymend.keyfiles.mismatch import diagnose
from keymend.keyfiles.protocol import read_protocol_file
from keymend.keyfiles.reading import STDIN, Reading, finished, name_of, naming, read_raw
from keymend.keyfiles.writing import write_key
from keymend.results import Result, Secret

_ABOUT_THE_KEYS = (
    *(Reason.LENGTH_MISMATCH, Reason.QBER_LIMIT, Reason.LEAK_CAP),
    *(Reason.REVEAL_LIMIT, Reason.VERIFICATION_FAILED),
)
_WRONG_HINT = "--qber-hint was wrong, which costs key and round trips"
_NOISY_LINK = ". If the link is that noisy, raise qber_limit in both sites' settings"
_ENTROPY_OF_OTHER_BITS = (
    ".\nWork --entropy-bits out afresh first: it must hold for the bits that are left, and at their true QBER"
)


@dataclass(frozen=True)
class Input:
    keys: list[BitString]  # this site's, or Alice's and Bob's
    forms: list[str]
    warnings: list[str]
    labels: Bits | None = None
    detections: Sequence[Detections] = ()  # whose bits the keys are


def warn(message: str) -> None:
    click.echo(f"Warning: {message}", err=True)


class Job:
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
        self.secret = given["entropy_bits"] is not None or self.protocol is not None
        self.sifts = any(
            given[name] for name in ("protocol", "basis_column", "intensity_column", "pulse_column")
        )
        self.unit = "detections" if self.sifts else "bits"
        for_keys = given["classes"], given["class_column"], "lsb" in given["bit_order"]
        if self.sifts and (any(for_keys) or given["format"] not in ("auto", "csv")):
            raise click.UsageError(
                "--format, --bit-order and classes are for sifted keys, not for detections"
            )
        self.readings = [self._reading(slice(1), False)] * (sites - 1) + [
            self._reading(slice(-1, None), given["invert"])
        ]
        # Those about files name the file.
        warnings.simplefilter("ignore", KeyWarning)

    def _reading(self, side: slice, invert: bool) -> Reading:
        given = self.given
        (order,), (skip,) = given["bit_order"][side], given["skip"][side]
        return Reading(given["format"], order, given["bits"], given["column"][side], skip, invert)

    def read(self, paths: Sequence[Path]) -> Input:
        """One file for two sites holds both keys."""
        if self.sifts:
            return self._read_detections(paths)
        if len(paths) < len(self.readings):
            both = read_raw(paths[0], replace(self.readings[0], columns=self.given["column"]), 2)
            parts = [(paths[0], both, key) for key in both.keys]
        else:
            found = [read_raw(path, reading) for path, reading in zip(paths, self.readings, strict=True)]
            parts = [(path, each, each.keys[0]) for path, each in zip(paths, found, strict=True)]
        keys = [finished(*part, reading) for part, reading in zip(parts, self.readings, strict=True)]
        remarks = [f"{name_of(path)}: {each}" for path, found, _ in parts for each in found.warnings]
        remarks += self._doubts_of_sifting(paths, [found for _, found, _ in parts])
        forms = [found.form for _, found, _ in parts]
        return Input(keys, forms, [*dict.fromkeys(remarks)], self._labels(*parts[-1], keys[-1].size))

    def _doubts_of_sifting(self, paths: Sequence[Path], files: Sequence[Found]) -> list[str]:
        """Only two sites' bases can show whether a table is sifted."""
        tables = [(path, *found.bases) for path, found in zip(paths, files, strict=False) if found.bases]
        if len(tables) < 2:
            doubts = (f"{name_of(path)}: {MAY_BE_UNSIFTED.format(name)}" for path, name, _ in tables)
            return [] if self.given["class_column"] else [*doubts]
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
        for role, reading in zip(self._roles(), self.readings, strict=True):
            side = 0 if role is Role.ALICE else -1
            wanted = {kind: (given[flag] or [None])[side] for kind, flag in FLAGS.items()}
            wanted["intensities"] = given["intensity_column"] if reading is self.readings[0] else None
            with naming(paths[side]):
                found.append(
                    Site(role, wanted, reading, self.protocol, self._key_basis).detections(
                        grids[side], shared
                    )
                )
        detections = [each for each, _ in found]
        keys = [parts_of(each)[0] for each in detections]
        patterns = [f"the bits are not random: {each}" for each in filter(None, map(pattern_in, keys))]
        return Input(keys, [form for _, form in found], patterns, None, detections)

    def _roles(self) -> list[Role]:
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

    def check_options(self, block_id: str) -> None:
        """Those that would not do for any block."""
        options.protocol_options(self.given, MAX_BLOCK_BITS, block_id)
        options.terms(self.given, MAX_BLOCK_BITS, self.protocol)

    def calls(self, block_id: str, found: Input) -> list[dict[str, Any]]:
        """The arguments of each site's."""
        given, size = self.given, min(key.size for key in found.keys)
        common = {
            "block_id": block_id,
            "key_bits": None,
            **vars(options.protocol_options(given, size, block_id)),
        }
        if terms := options.terms(given, size, self.protocol):
            common |= vars(terms) | {"protocol": self.protocol, "refill": not given.get("no_refill")}
        if self.protocol:
            common |= {"entropy_bits": given["entropy_bits"], "epsilon_pa": DEFAULT_EPSILON_PA}
        calls = [common | key_arguments(held) | {"classes": None} for held in found.detections or found.keys]
        calls[-1]["classes"] = found.labels
        # Or one site's call would fail while the other's waits.
        for role, call in zip(self._roles(), calls, strict=True) if self.sifts else ():
            try:
                block_for(call, self.secret, warn=False).check_site(role)
            except ValueError as error:
                raise click.UsageError(str(error)) from None
        return calls

    async def run(
        self,
        clients: Sequence[AsyncClient],
        block_id: str,
        found: Input,
        outputs: Sequence[Path],
        form: str,
    ) -> tuple[Report, dict[str, Any]]:
        """The last site's report and the fields to print, once the keys are written."""
        call = AsyncClient.distil if self.secret else AsyncClient.reconcile
        endings: list[Result | Secret] = await asyncio.gather(
            *(call(client, **own) for client, own in zip(clients, self.calls(block_id, found), strict=True))
        )
        for path, ending in zip(outputs, endings, strict=True):
            report = ending.report if isinstance(ending, Secret) else ending
            if ending.key is not None:
                size = ending.secret_bits if isinstance(ending, Secret) else ending.key_bits
                await asyncio.to_thread(write_key, path, BitString(ending.key, size), form)
        counts = {"class_bits": ending.class_bits, "class_errors": ending.class_errors}
        return report, report.to_dict() | (counts if ending.class_bits else {})

    def explanation(self, report: Report, keys: Sequence[BitString]) -> str | None:
        """Why it failed, or what is amiss although it did not."""
        if not (reason := report.reason):
            wrong = hint_was_wrong(self.given["qber_hint"], report)
            amiss = [nothing_left(report) or _WRONG_HINT * wrong, *cautions(report)]
            return ". Also, ".join(filter(None, amiss)) or None
        if len(keys) == 1 or self.sifts or not reason.startswith(_ABOUT_THE_KEYS):
            return reason + _NOISY_LINK * reason.startswith(Reason.QBER_LIMIT)
        flags = self.readings[0].skip, self.readings[1].skip, self.given["invert"]
        cause = diagnose(keys[0], keys[1], self.given["qber_limit"] or Limits.qber_limit, flags)
        cap = ". A higher --leak-cap allows more" * (reason.startswith(Reason.LEAK_CAP) and "--" not in cause)
        secret = _ENTROPY_OF_OTHER_BITS * (self.given["entropy_bits"] is not None)
        return f"{reason.removesuffix(f'; {UNRELATED_KEYS_ADVICE}')}.\n{cause}{cap}{secret}"
