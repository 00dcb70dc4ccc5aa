"""Defines what a caller gets for a block, from a client or from the library."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from keymend.common.bits import BitString
from keymend.common.block.report import Report, SecretReport


@dataclass(frozen=True, kw_only=True)
class ClassCounts:
    """Holds the number of bits and of errors in each class, indexed by label.

    They are set only if Bob's node gave classes or detections, and the block gave a key.
    """

    class_bits: tuple[int, ...] | None = None
    class_errors: tuple[int, ...] | None = None


@dataclass(frozen=True, kw_only=True)
class Result(ClassCounts, Report):
    """A reconciled key, and the report on its block. docs/report.md defines each field in full.

    To amplify it yourself, subtract `leaked_bits`, `feedback_bits`, `sampled_bits`, `discarded_bits`,
    `sample_error_bits` and `ledger_bits` from the entropy of all `input_bits`. `distil` does that for you,
    and checks the bits too.

    Attributes:
        key: Packed, most significant bit first; None if the block failed.
        status: "reconciled" or "failed".
        reason: Why it failed, such as "length_mismatch: Alice holds 2048 bits, Bob 2045".
        reason_code: The start of `reason`, for programs: a word such as "length_mismatch".
        remedy: The end of `reason` that says what to do; None if it has none.
        block_id: As submitted.
        method: As submitted.
        input_bits: The block's length; for detections, after sifting; for samples, in real symbols.
        sampled_bits: Compared in public, and dropped.
        discarded_bits: Dropped by winnow.
        key_bits: The key's length.
        leaked_bits: Alice's parities and hashes, and all that was disclosed before, under any id.
        feedback_bits: Bob's bits that depend on the key, other than the sample.
        corrected_errors: Among the bits not sampled; None if the block failed.
        qber: Their share. It is no phase error rate.
        efficiency: `leaked_bits` over the Shannon limit; None at zero errors.
        net_efficiency: The same, with the sampled and discarded bits. Compare methods by this.
        round_trips: Bob's waits for Alice.
        messages: In both directions.
        wire_bytes: Their size in all.
        epsilon_correct: A bound on the chance that the two keys differ.
        authentication_bits: Pool key spent on Wegman-Carter tags.
        epsilon_forgery: A bound on the chance that a forgery passed; None without such tags.
        kernel: The CPU instructions that Bob's decoder used.
        seconds: How long the block took here.
        disclosed_elsewhere_bits: The part of `leaked_bits` that was disclosed under other ids.
        peer_may_hold_key: The block failed here, but perhaps not at the other site. With a client, submit
            the same id and bits again; with a `Side`, have the other site discard it.
        sample_errors: How many sampled bits differed; None without a sample.
        sample_error_bits: The charge for that count, and for where they were.
        sifting: For detections: how many this site gave, as `detections`; of those, how many were `unpaired`,
            `mismatched` in basis, `tested`, or `surplus` to a subset; and by intensity, `key_detections`,
            `test_detections`, `test_errors` and `key_errors`.
        estimate: Under a protocol: the `entropy_bits` that the test gave, its `phase_error_rate`, and the
            other terms of the bound.
        snr: For samples: their signal-to-noise ratio, as measured once the block is corrected.
        beta: With ldpc-soft: the bits left after all that was disclosed, over the channel's capacity.
        defect_bits: The entropy that the checks of a secret block, or of samples, have taken away.
        defect: What those checks found, in words; None if they found nothing.
        ledger_bits: What the two daemons' ledgers store about the key, to know its bits again.
        repeated: An earlier call for this block may have been given the same key.
        class_bits: At Bob, if he gave `classes` or detections and has a key: the bits in each class.
        class_errors: The errors in each.

    Example:
        >>> import keymend
        >>> _, bob = keymend.reconcile("01101001", "0110100")
        >>> bob.reconciled, bob.key, bob.reason
        (False, None, 'length_mismatch: Alice holds 8 bits, Bob 7')
    """

    key: bytes | None = field(repr=False)

    def bits(self) -> NDArray[np.uint8]:
        """Unpacks the key.

        Returns:
            An array of zeros and ones.

        Raises:
            ValueError: The block failed, so there is no key.
        """
        return _unpacked(self.key, self.key_bits, self)


@dataclass(frozen=True, kw_only=True)
class Secret(ClassCounts):
    """A secret key, and the report on its block. Use each bit of it once.

    Attributes:
        key: Packed, most significant bit first; None if the block failed or was delivered. The last byte may
            end in padding, so take `key[: secret_bits // 8]` where you need whole bytes.
        report: The report's fields, as in a `Result`, and the sums: the agreed `entropy_bits`, less
            `defect_bits`; `epsilon_pa` and `leak_budget`; `disclosed_bits`, `variable_length_bits` and
            `hashing_bits`, which were charged; `refill_bits`, kept for the authentication pool;
            `secret_bits`; `epsilon_total`, the failure chance, but for that of a bound of yours;
            `authentication`, which is "wegman_carter", or None from the library; and `delivered`, if the key
            went to the key store.
        class_bits: At Bob, if he gave `classes` or detections and has a key: the bits in each class.
        class_errors: The errors in each.

    Example:
        >>> import os, numpy as np, keymend
        >>> alices = np.unpackbits(np.frombuffer(os.urandom(12_500), np.uint8))  # for sifted bits
        >>> bobs = alices ^ (np.random.default_rng().random(100_000) < 0.02)
        >>> _, bob = keymend.distil(alices, bobs, entropy_bits=10_000)
        >>> bob.key, bob.secret_bits, bob.report.reason.partition(":")[0]
        (None, 0, 'no_secret_key')
    """

    key: bytes | None = field(repr=False)
    report: SecretReport

    @property
    def secret_bits(self) -> int:
        """The key's length; 0 if the block failed."""
        return self.report.secret_bits

    def bits(self) -> NDArray[np.uint8]:
        """Unpacks the key.

        Returns:
            An array of zeros and ones.

        Raises:
            ValueError: The block failed or was delivered, so there is no key.
        """
        if self.report.delivered:
            raise ValueError(
                f"block {self.report.block_id!r} was delivered, so only applications get its key"
            )
        return _unpacked(self.key, self.secret_bits, self.report)


def _unpacked(key: bytes | None, size: int, report: Report) -> NDArray[np.uint8]:
    """Returns a key as zeros and ones. If there is none, it raises ValueError with the report's reason."""
    if key is None:
        raise ValueError(f"block {report.block_id!r} failed, so there is no key: {report.reason}")
    return BitString(key, size).unpack()
