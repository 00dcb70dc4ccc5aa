"""Submits a block that `reconcile` or `pair` has read, writes its keys, and explains any failure."""

import asyncio
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import click

from keymend.cli.options import BlockFlags, FileFlags, bad_usage
from keymend.cli.reading import FileInput, Reader
from keymend.client import AsyncClient, calls
from keymend.client.asynchronous import connection_of
from keymend.client.bound import bound_for
from keymend.common.bits import MAX_BLOCK_BITS, BitString
from keymend.common.block.block import Block, check_id
from keymend.common.block.methods import METHODS
from keymend.common.block.report import Report, hint_was_wrong
from keymend.common.errors import Reason
from keymend.common.leakage.account import Limits
from keymend.inputs.judgement import KeyWarning, cautions, nothing_left
from keymend.keyfiles.mismatch import diagnose, diagnose_pulses
from keymend.keyfiles.writing import Output, write_keys
from keymend.results import Secret

# A failure for one of these reasons may be explained by comparing the two keys.
_ABOUT_THE_KEYS = (
    *(Reason.LENGTH_MISMATCH, Reason.QBER_LIMIT, Reason.LEAK_CAP),
    *(Reason.REVEAL_LIMIT, Reason.VERIFICATION_FAILED),
)
_ABOUT_THE_PULSES = (*_ABOUT_THE_KEYS, Reason.CHECK_FAILED, Reason.NO_SECRET_KEY)
_WRONG_HINT = "--qber-hint was wrong, which costs key and round trips"
_ONLY_LATER = " for later blocks. These bits have leaked, so do not submit them again"
_NOISY_LINK = ". If the link is that noisy, raise qber_limit in both sites' settings"
_ENTROPY_OF_OTHER_BITS = (
    ".\nWork --entropy-bits out afresh first: it must hold for the bits that are left, and at their true QBER"
)


def warn(message: str) -> None:
    click.echo(f"Warning: {message}", err=True)


class FileJob:
    """Holds the flags of one run of `reconcile` or `pair`. Only `reconcile` has a site's `config`."""

    def __init__(
        self,
        asked: BlockFlags,
        files: FileFlags,
        config: Path | None,
        qber_limit: float | None = None,
        deliver: bool = False,
        refill: bool = True,
    ) -> None:
        self.asked, self.reader, self.delivers, self._refill = asked, Reader(files, config), deliver, refill
        self.protocol, self._qber_limit = self.reader.protocol, qber_limit or Limits.qber_limit
        self.secret = asked.entropy_bits is not None or self.protocol is not None
        if deliver and not self.secret:
            raise click.UsageError("--deliver is for a secret key; give --protocol or --entropy-bits too")
        # A protocol's threshold is the same for any length, but a user's bound is for one length.
        self.bound = None if self.protocol else asked.entropy_bits
        # Only a `pair` that reconciles can make its outputs again, so only it may replace them unasked.
        self.replaces = files.force or not (config or self.secret)
        # The reader gives its own warnings about the keys, which name the file.
        warnings.simplefilter("ignore", KeyWarning)

    def check_options(self, block_id: str) -> None:
        """Refuses flags that would be wrong for every block. Call it before a folder is read."""
        with bad_usage():
            check_id(block_id)
        self.asked.wishes(self.reader.kind, MAX_BLOCK_BITS, self.protocol)

    def blocks(self, block_id: str, found: FileInput, longest: int = 0) -> list[Block]:
        """Returns each site's block. In a folder, the user's bound is for a block of `longest` bits."""
        asked = self.asked
        if self.bound is not None and self.bound <= longest:
            asked = asked._replace(entropy_bits=bound_for(found.size, longest, self.bound))
        wishes = asked.wishes(self.reader.kind, found.size, self.protocol)
        wishes = wishes._replace(refill=self._refill, deliver=self.delivers)
        with bad_usage():
            *alices, last = found.data
            blocks = [
                *(wishes.block(block_id, each) for each in alices),
                wishes.block(block_id, last, found.labels),
            ]
            # Without this check, one site's call could fail while the other's waits.
            for role, block in zip(self.reader.roles, blocks, strict=True) if self.reader.sifts else ():
                block.check_site(role)
        return blocks

    async def run(
        self,
        clients: Sequence[AsyncClient],
        blocks: Sequence[Block],
        outputs: Sequence[Output],
        record: Callable[[dict[str, Any]], object] = lambda _: None,
    ) -> tuple[Report, dict[str, Any]]:
        """Submits a block and writes its keys. Returns the last site's report and the fields to print.

        If the block succeeds, `record` gets those fields once the keys are on the disk, but not yet in place.
        """
        pairs = zip(map(connection_of, clients), map(calls.submitting, blocks), strict=True)
        endings = await asyncio.gather(*(connection.make(call) for connection, call in pairs))
        last = endings[-1]
        reports = [each.report if isinstance(each, Secret) else each for each in endings]
        # Only Alice's report says why her samples could not be mapped, and `pair` has both.
        report = reports[0 if reports[0].reason_code == Reason.MAPPING_FAILED else -1]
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

    def explanation(self, report: Report, found: FileInput) -> str | None:
        """Returns why a block failed, or a warning about one that succeeded, or None if all is well."""
        if not (reason := report.reason):
            wrong = hint_was_wrong(self.asked.qber_hint, report)
            amiss = [nothing_left(report) or _WRONG_HINT * wrong, *cautions(report)]
            return ". Also, ".join(filter(None, amiss)) or None
        if METHODS[report.method].low_rate:
            return reason.replace("snr_hint", "--snr-hint")
        code, readings, keys = report.reason_code, self.reader.readings, found.keys
        records = found.records if code in _ABOUT_THE_PULSES else ()
        if records[1:] and (shift := diagnose_pulses(*(each.start for each in records))):
            return f"{reason.removesuffix(f'; {report.remedy}')}.\n{shift}"
        if len(keys) == 1 or found.records or code not in _ABOUT_THE_KEYS:
            later = _ONLY_LATER * (len(keys) == 1)
            hints = dict.fromkeys(f".\n{each.hint}{later}" for each in records if each.hint)
            return reason + _NOISY_LINK * (code == Reason.QBER_LIMIT) + "".join(hints)
        # With both keys at hand, the true cause can take the place of the daemons' general advice.
        flags = readings[0].skip, readings[1].skip, self.reader.files.invert
        cause = diagnose(keys[0], keys[1], self._qber_limit, flags)
        cap = ". A higher --leak-cap allows more" * (code == Reason.LEAK_CAP and "--" not in cause)
        secret = _ENTROPY_OF_OTHER_BITS * (self.asked.entropy_bits is not None)
        return f"{reason.removesuffix(f'; {report.remedy}')}.\n{cause}{cap}{secret}"
