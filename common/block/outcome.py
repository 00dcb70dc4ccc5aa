"""How a block ended, in a form that holds no key bits and so can be stored."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

from keymend.common import _native
from keymend.common.amplify.toeplitz import hash_bits
from keymend.common.bits import BitString, ceil_div
from keymend.common.block.classes import Classes, Tally
from keymend.common.block.report import Report, SecretReport
from keymend.common.block.seeds import sample_mask
from keymend.common.cv.mapping import signs_heard, standardised
from keymend.common.cv.numbers import Quadratures, Symbols


def attempt_mark(attempt: bytes, seed: int) -> bytes:
    """Bob draws the one and Alice the other, so no peer can make two attempts look alike."""
    return attempt + seed.to_bytes(8)


@dataclass(frozen=True)
class Outcome:
    report: Report
    seed: int = 0
    attempt: bytes = b""
    # Masks over the block less its sample, empty for none. The first is shrunk, and for symbols sealed.
    corrections: bytes = field(default=b"", repr=False)
    discards: bytes = field(default=b"", repr=False)
    hash_seed: bytes = field(default=b"", repr=False)  # public
    # For detections: a mask of those that sifting kept, and at Bob the counts of their classes.
    # For samples: the mapping's message.
    kept: bytes = field(default=b"", repr=False)
    tally: Tally | None = None
    # A session leaves the corrected bits here, so that the hash need not rebuild them. They are not stored.
    unhashed: list[BitString] = field(default_factory=list, repr=False, compare=False)

    def key(self, submitted: BitString, kernel: str | None = None) -> BitString:
        """What the node gets, from the bits that it submitted: the reconciled key, or else the secret one."""
        report = self.report
        if not report.reconciled:
            return BitString(b"", 0)
        if isinstance(report, SecretReport):
            bits = self.unhashed.pop() if self.unhashed else self._reconciled(submitted)
            return self._hashed(bits, report, report.refill_bits, None, kernel)
        return self._reconciled(submitted)

    def refill(self, submitted: BitString, kernel: str | None = None) -> bytes:
        """What the pool gets: the bits of the hash before the node's."""
        assert isinstance(self.report, SecretReport)
        bits = self.unhashed[0] if self.unhashed else self._reconciled(submitted)
        return self._hashed(bits, self.report, 0, self.report.refill_bits, kernel).data

    def class_counts(self, classes: Classes | None) -> Tally | None:
        """The bits and the errors in each class, if there are classes and a key."""
        if not (classes and self.report.reconciled):
            return self.tally
        size, sampled = self.report.input_bits, self.report.sampled_bits
        none = BitString(bytes(ceil_div(size - sampled, 8)), size - sampled)
        errors = (
            BitString(_native.flip_marked(none.data, self.corrections), none.size)
            if self.corrections
            else none
        )
        return (classes.where(~sample_mask(self.seed, size, sampled)) if sampled else classes).tally(errors)

    def _hashed(
        self, bits: BitString, report: SecretReport, start: int, end: int | None, kernel: str | None
    ) -> BitString:
        length = report.refill_bits + report.secret_bits
        return hash_bits(bits, self.hash_seed, length, start, end, kernel)

    def _reconciled(self, submitted: BitString) -> BitString:
        key, corrections = submitted, self.corrections
        if isinstance(submitted, Quadratures):
            key = signs_heard(self.kept, standardised(submitted), submitted.size)
        elif self.kept:
            key = submitted.where(BitString(self.kept, submitted.size))
        if corrections and isinstance(submitted, Symbols):
            corrections = submitted.unseal(corrections)
        if self.report.sampled_bits:
            key = key.where(sample_mask(self.seed, key.size, self.report.sampled_bits), 0)
        key = BitString(_native.flip_marked(key.data, corrections) if corrections else key.data, key.size)
        if self.discards:
            key = key.where(BitString(self.discards, key.size), 0)
        return key


def repeated(outcome: Outcome) -> Outcome:
    """Marks an outcome whose key an earlier call may have been given too."""
    return replace(outcome, report=replace(outcome.report, repeated=outcome.report.reconciled))
