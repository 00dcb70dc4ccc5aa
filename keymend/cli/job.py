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
from keymend.common.bits import MAX_BLOCK_BITS, Bits, BitString
from keymend.common.errors import UNRELATED_KEYS_ADVICE, Reason
from keymend.common.protocol.classes import MAX_LABELLED_BITS
from keymend.common.protocol.leakage import Limits
from keymend.common.protocol.report import Report, hint_was_wrong
from keymend.inputs.judgement import KeyWarning, cautions, nothing_left
from keymend.keyfiles.base import Found
from keymend.keyfiles.labels import read_labels
from keymend.keyfiles.mismatch import diagnose
from keymend.keyfiles.reading import STDIN, Reading, finished, name_of, read_raw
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
    labels: Bits | None


def warn(message: str) -> None:
    click.echo(f"Warning: {message}", err=True)


class Job:
    def __init__(self, given: dict[str, Any], sites: int) -> None:
        for name in "column", "bit_order", "skip":
            if len(given[name]) > 2 or (sites == 1 and len(given[name]) > 1 and name != "bit_order"):
                times = "once" if sites == 1 else "twice: Alice's, then Bob's"
                raise click.UsageError(f"give --{name.replace('_', '-')} {times}")
        if given["classes"] and given["class_column"]:
            raise click.UsageError("give --classes or --class-column, not both")
        self.given = given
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
        if len(paths) < len(self.readings):
            both = read_raw(paths[0], replace(self.readings[0], columns=self.given["column"]), 2)
            parts = [(paths[0], both, key) for key in both.keys]
        else:
            found = [read_raw(path, reading) for path, reading in zip(paths, self.readings, strict=True)]
            parts = [(path, each, each.keys[0]) for path, each in zip(paths, found, strict=True)]
        keys = [finished(*part, reading) for part, reading in zip(parts, self.readings, strict=True)]
        return Input(
            keys,
            [found.form for _, found, _ in parts],
            [*{f"{name_of(path)}: {each}": None for path, found, _ in parts for each in found.warnings}],
            self._labels(*parts[-1], keys[-1].size),
        )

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
        options.terms(self.given, MAX_BLOCK_BITS)

    def arguments(self, block_id: str, keys: Sequence[BitString]) -> dict[str, Any]:
        size = min(key.size for key in keys)
        terms = options.terms(self.given, size)
        secret = vars(terms) | {"refill": not self.given.get("no_refill")} if terms else {}
        return vars(options.protocol_options(self.given, size, block_id)) | secret

    async def run(
        self,
        clients: Sequence[AsyncClient],
        block_id: str,
        found: Input,
        outputs: Sequence[Path],
        form: str,
    ) -> tuple[Report, dict[str, Any]]:
        """The last site's report and the fields to print, once the keys are written."""
        keys, arguments = found.keys, self.arguments(block_id, found.keys)
        labels = [*[None] * (len(keys) - 1), found.labels]
        call = AsyncClient.distil if "entropy_bits" in arguments else AsyncClient.reconcile
        endings: list[Result | Secret] = await asyncio.gather(
            *(
                call(client, block_id, key.data, key_bits=key.size, classes=own, **arguments)
                for client, key, own in zip(clients, keys, labels, strict=True)
            )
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
        if len(keys) == 1 or not reason.startswith(_ABOUT_THE_KEYS):
            return reason + _NOISY_LINK * reason.startswith(Reason.QBER_LIMIT)
        flags = self.readings[0].skip, self.readings[1].skip, self.given["invert"]
        cause = diagnose(keys[0], keys[1], self.given["qber_limit"] or Limits.qber_limit, flags)
        cap = ". A higher --leak-cap allows more" * (reason.startswith(Reason.LEAK_CAP) and "--" not in cause)
        secret = _ENTROPY_OF_OTHER_BITS * (self.given["entropy_bits"] is not None)
        return f"{reason.removesuffix(f'; {UNRELATED_KEYS_ADVICE}')}.\n{cause}{cap}{secret}"
