"""How a block ended, in a form that holds no key bits and can therefore be stored."""

from dataclasses import dataclass, field, replace
from typing import Self

from keymend.common.amplify.toeplitz import hash_bits
from keymend.common.bits import BitString
from keymend.common.block.classes import Classes, Tally
from keymend.common.block.input import Input
from keymend.common.block.report import Report, SecretReport
from keymend.common.block.seeds import sample_mask


def attempt_mark(attempt: bytes, seed: int) -> bytes:
    """Names an attempt uniquely. Bob draws one part and Alice the other, so no peer can repeat a name."""
    return attempt + seed.to_bytes(8)


@dataclass(frozen=True)
class Outcome:
    """Holds a block's report, and all that is needed to rebuild its key once the node gives the input."""

    report: Report
    seed: int = 0
    attempt: bytes = b""
    recipe: bytes = field(default=b"", repr=False)  # Only the block's kind of input knows what this means.
    # The next two mark bits of the prepared block, less its sample. Each is empty if it marks none.
    corrections: bytes = field(default=b"", repr=False)  # It is compressed, and perhaps sealed by the kind.
    discards: bytes = field(default=b"", repr=False)
    hash_seed: bytes = field(default=b"", repr=False)
    tally: Tally | None = None  # It counts the errors in any classes that the kind has made.
    # A session leaves the corrected bits here, so that the hash need not rebuild them. They are not stored.
    unhashed: list[BitString] = field(default_factory=list, repr=False, compare=False)

    def key(self, data: Input, kernel: str | None = None) -> BitString:
        """Returns the node's key: the secret one if it asked for that, and otherwise the reconciled one."""
        report = self.report
        if not report.reconciled:
            return BitString(b"", 0)
        if isinstance(report, SecretReport):
            bits = self.unhashed.pop() if self.unhashed else self._reconciled(data)
            length = report.refill_bits + report.secret_bits
            return hash_bits(bits, self.hash_seed, length, report.refill_bits, None, kernel)
        return self._reconciled(data)

    def refill(self, data: Input, kernel: str | None = None) -> bytes:
        """Returns the first bits of the hash, which go to the pad pool and not to the node."""
        report = self.report
        assert isinstance(report, SecretReport)
        bits = self.unhashed[0] if self.unhashed else self._reconciled(data)
        length = report.refill_bits + report.secret_bits
        return hash_bits(bits, self.hash_seed, length, 0, report.refill_bits, kernel).data

    def only_flips(self, data: Input) -> bool:
        """Says whether the reconciled key is just the submitted bits, with `corrections` flipped."""
        return data.key_is_in_bits and self.report.key_bits == data.bits.size

    def class_counts(self, classes: Classes | None) -> Tally | None:
        """Counts the bits and the errors in each class, if there are classes and a key."""
        if not (classes and self.report.reconciled):
            return self.tally
        size, sampled = self.report.input_bits, self.report.sampled_bits
        errors = (~BitString.ones(size - sampled)).flipped(self.corrections)
        return (classes.where(~sample_mask(self.seed, size, sampled)) if sampled else classes).tally(errors)

    def repeated(self) -> Self:
        """Returns the outcome with a note that an earlier call may have been given its key too."""
        return replace(self, report=replace(self.report, repeated=self.report.reconciled))

    def _reconciled(self, data: Input) -> BitString:
        key = data.prepared_bits(self.recipe)
        if self.report.sampled_bits:
            key = key.where(sample_mask(self.seed, key.size, self.report.sampled_bits), 0)
        key = key.flipped(self.corrections and data.unseal(self.corrections))
        return key.where(BitString(self.discards, key.size), 0) if self.discards else key
