"""What `reconcile` and `pair` do with a block that is read: submit it, write its keys, explain a failure."""

from __future__ import annotations

import asyncio
import warnings
from collections.abc import Awaitable, Callable, Sequence
from typing import Any

import click

from keymend.cli import options
from keymend.cli.reading import Input, Reader
from keymend.client import AsyncClient
from keymend.client.bound import bound_for
from keymend.common.amplify.length import DEFAULT_EPSILON_PA
from keymend.common.bits import MAX_BLOCK_BITS, BitString
from keymend.common.block.methods import METHODS
from keymend.common.block.report import Report, hint_was_wrong
from keymend.common.errors import UNRELATED_KEYS_ADVICE, Reason
from keymend.common.leakage.account import Limits
from keymend.inputs.arguments import block_for, key_arguments
from keymend.inputs.judgement import KeyWarning, cautions, nothing_left
from keymend.keyfiles.mismatch import diagnose
from keymend.keyfiles.writing import Output, write_keys
from keymend.results import Result, Secret

Call = Callable[..., Awaitable[Result | Secret]]

_ABOUT_THE_KEYS = (
    *(Reason.LENGTH_MISMATCH, Reason.QBER_LIMIT, Reason.LEAK_CAP),
    *(Reason.REVEAL_LIMIT, Reason.VERIFICATION_FAILED),
)
_WRONG_HINT = "--qber-hint was wrong, which costs key and round trips"
_NOISY_LINK = ". If the link is that noisy, raise qber_limit in both sites' settings"
_ENTROPY_OF_OTHER_BITS = (
    ".\nWork --entropy-bits out afresh first: it must hold for the bits that are left, and at their true QBER"
)


def warn(message: str) -> None:
    click.echo(f"Warning: {message}", err=True)


class FileJob:
    def __init__(self, given: dict[str, Any], sites: int) -> None:
        self.given, self.reader = given, Reader(given, sites)
        self.protocol = self.reader.protocol
        self.secret = given["entropy_bits"] is not None or self.protocol is not None
        self.delivers = bool(given.get("deliver"))
        if self.delivers and not self.secret:
            raise click.UsageError("--deliver is for a secret key; give --protocol or --entropy-bits too")
        # A protocol's threshold is the same for any length, but a bound is for one.
        self.bound: float | None = None if self.protocol else given["entropy_bits"]
        # Only a `pair` that reconciles can make its outputs again.
        self.replaces = given["force"] or (sites == 2 and not self.secret)
        # Those about files name the file.
        warnings.simplefilter("ignore", KeyWarning)

    def check_options(self, block_id: str) -> None:
        """Those that would not do for any block."""
        options.protocol_options(self.given, MAX_BLOCK_BITS, block_id)
        options.terms(self.given, MAX_BLOCK_BITS, self.protocol)

    def single_calls(self, clients: Sequence[AsyncClient]) -> list[Call]:
        return [client.distil if self.secret else client.reconcile for client in clients]

    def arguments(self, block_id: str, found: Input, longest: int = 0) -> list[dict[str, Any]]:
        """Returns those of each site's call. In a folder, the bound is for a block of `longest` bits."""
        given, size = self.given, found.size
        if self.bound is not None and self.bound <= longest:
            given = given | {"entropy_bits": bound_for(size, longest, self.bound)}
        common = {
            "block_id": block_id,
            "key_bits": None,
            **vars(options.protocol_options(given, size, block_id)),
        }
        if terms := options.terms(given, size, self.protocol):
            common |= vars(terms) | {"protocol": self.protocol, "refill": not given.get("no_refill")}
            common["deliver"] = self.delivers
        if self.protocol:
            common |= {"entropy_bits": given["entropy_bits"], "epsilon_pa": DEFAULT_EPSILON_PA}
        calls = [
            common | key_arguments(held) | {"classes": None}
            for held in found.detections or found.samples or found.keys
        ]
        calls[-1]["classes"] = found.labels
        # Or one site's call would fail while the other's waits.
        for role, call in zip(self.reader.roles, calls, strict=True) if self.reader.sifts else ():
            try:
                block_for(call, self.secret, warn=False).check_site(role)
            except ValueError as error:
                raise click.UsageError(str(error)) from None
        return calls

    async def run(
        self,
        calls: Sequence[Call],
        arguments: Sequence[dict[str, Any]],
        outputs: Sequence[Output],
        record: Callable[[dict[str, Any]], object] = lambda _: None,
    ) -> tuple[Report, dict[str, Any]]:
        """Submits a block and writes its keys. Returns the last site's report and the fields to print.

        If the block succeeds, `record` gets those fields once the keys are on the disk, but not yet in place.
        """
        endings = await asyncio.gather(*(call(**own) for call, own in zip(calls, arguments, strict=True)))
        last = endings[-1]
        report = last.report if isinstance(last, Secret) else last
        counts = {"class_bits": last.class_bits, "class_errors": last.class_errors}
        fields = report.to_dict() | (counts if last.class_bits else {})
        if report.reconciled:
            keys = {
                output: BitString(each.key, each.secret_bits if isinstance(each, Secret) else each.key_bits)
                for output, each in zip(outputs, endings, strict=not self.delivers)
                if each.key is not None
            }
            await asyncio.to_thread(write_keys, keys, lambda: record(fields))
        return report, fields

    def explanation(self, report: Report, keys: Sequence[BitString]) -> str | None:
        """Why it failed, or what is amiss although it did not."""
        if not (reason := report.reason):
            wrong = hint_was_wrong(self.given["qber_hint"], report)
            amiss = [nothing_left(report) or _WRONG_HINT * wrong, *cautions(report)]
            return ". Also, ".join(filter(None, amiss)) or None
        if METHODS[report.method].low_rate:
            return reason.replace("snr_hint", "--snr-hint")
        if len(keys) == 1 or self.reader.sifts or not reason.startswith(_ABOUT_THE_KEYS):
            return reason + _NOISY_LINK * reason.startswith(Reason.QBER_LIMIT)
        flags = self.reader.readings[0].skip, self.reader.readings[1].skip, self.given["invert"]
        cause = diagnose(keys[0], keys[1], self.given["qber_limit"] or Limits.qber_limit, flags)
        cap = ". A higher --leak-cap allows more" * (reason.startswith(Reason.LEAK_CAP) and "--" not in cause)
        secret = _ENTROPY_OF_OTHER_BITS * (self.given["entropy_bits"] is not None)
        return f"{reason.removesuffix(f'; {UNRELATED_KEYS_ADVICE}')}.\n{cause}{cap}{secret}"
