"""A block as a node submits it."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass
from functools import cached_property

from cryptography.hazmat.primitives.poly1305 import Poly1305

from keymend.common.amplify.length import Terms
from keymend.common.amplify.protocols import Decoy, QkdProtocol
from keymend.common.bits import MAX_BLOCK_BITS, BitString
from keymend.common.block.classes import Classes
from keymend.common.block.methods import DEFAULT_METHOD, METHODS, SOFT_METHOD
from keymend.common.block.trace import Trace, ledger_bits
from keymend.common.cv.numbers import Llrs, Quadratures, Symbols
from keymend.common.sifting.announcement import Announcement
from keymend.common.wire.fields import MAX_ID_BYTES, optional
from keymend.common.wire.transcript import Role
from keymend.v1 import node_pb2, peer_pb2

MAX_REVEALS = 1000
_LOWEST_SNR, _HIGHEST_SNR = 0.001, 1000
_PLAINLY_DIGESTED_BITS = 1 << 18
_FINGERPRINT_KEY = hashlib.sha256(b"keymend").digest()


def check_id(name: str, what: str = "a block id") -> None:
    if not (0 < len(name) <= MAX_ID_BYTES and name.isprintable() and len(name.encode()) <= MAX_ID_BYTES):
        raise ValueError(f"{what} is 1 to {MAX_ID_BYTES} bytes of printable text")


def lower_limit(*limits: int | None) -> int | None:
    return min((limit for limit in limits if limit is not None), default=None)


def default_method(*held: BitString) -> str:
    return SOFT_METHOD if any(isinstance(each, Symbols) for each in held) else DEFAULT_METHOD


@dataclass(frozen=True)
class Options:
    method: str = DEFAULT_METHOD
    qber_hint: float | None = None
    sample_bits: int | None = None
    max_reveals: int | None = None
    snr_hint: float | None = None

    @classmethod
    def of(cls, message: node_pb2.ReconcileRequest | peer_pb2.Open, default: str = DEFAULT_METHOD) -> Options:
        given = (optional(message, name) for name in ("qber_hint", "sample_bits", "max_reveals", "snr_hint"))
        return cls(message.method or default, *given)

    def check(self, input_bits: int) -> None:
        if self.method not in METHODS:
            raise ValueError(f"unknown method {self.method[:40]!r}; choose one of: {', '.join(METHODS)}")
        if not 1 <= input_bits <= MAX_BLOCK_BITS:
            raise ValueError(f"a block has 1 to 2^28 bits, not {input_bits}")
        if self.qber_hint is not None and not 0 <= self.qber_hint <= 0.5:
            raise ValueError(f"qber_hint is a fraction from 0 to 0.5, not {self.qber_hint}")
        if self.snr_hint is not None and not _LOWEST_SNR <= self.snr_hint <= _HIGHEST_SNR:
            ratio = f"a ratio from {_LOWEST_SNR} to {_HIGHEST_SNR}, not in decibels"
            raise ValueError(f"snr_hint is {ratio}; not {self.snr_hint}")
        if self.sample_bits is not None and not 0 <= self.sample_bits <= input_bits // 2:
            raise ValueError(
                f"sample_bits is at most half the block, {input_bits // 2}, not {self.sample_bits}"
            )
        if self.max_reveals is not None and not 0 <= self.max_reveals <= MAX_REVEALS:
            raise ValueError(f"max_reveals is from 0 to {MAX_REVEALS}, not {self.max_reveals}")

    def check_kind(self, *, samples: bool, symbols: bool) -> None:
        if samples and self.qber_hint is not None:
            raise ValueError("samples have no QBER; give snr_hint in place of qber_hint")
        if not samples and self.snr_hint is not None:
            raise ValueError("snr_hint is for samples; give qber_hint for bits, and no hint for LLRs")
        if symbols and not METHODS[self.method].low_rate:
            raise ValueError(f"samples and LLRs need the method {SOFT_METHOD}, not {self.method}")
        if symbols and self.sample_bits:
            raise ValueError("leave sample_bits out: it is for bits")


@dataclass(frozen=True)
class Block:
    id: str
    bits: BitString
    options: Options = Options()
    terms: Terms | None = None  # for a secret key, in place of the reconciled one
    classes: Classes | None = None  # at Bob
    refill: bool = True  # whether the node lets its secret key feed the pool
    announcement: Announcement | None = None  # if the bits are detections, not yet sifted
    protocol: QkdProtocol | None = None  # by which their entropy is estimated
    terms_changed: bool = False  # since an earlier attempt, so they were not fixed beforehand
    deliver: bool = False  # its secret key goes to the key store, and not to the node

    def __post_init__(self) -> None:
        check_id(self.id)
        self.options.check(self.bits.size)
        if self.terms:
            self.terms.check(self.bits.size, bool(self.protocol))
        if self.announcement:
            self.announcement.check(self.protocol)
            if self.classes:
                raise ValueError(
                    "leave classes out: the bases and intensities of detections serve as classes"
                )
        elif self.protocol:
            raise ValueError(
                "a protocol needs Detections, with their bases; for sifted bits give entropy_bits"
            )
        if self.protocol and self.options.sample_bits:
            raise ValueError("leave sample_bits out: under a protocol, the test shows the QBER")
        self.options.check_kind(samples=self.has_samples, symbols=isinstance(self.bits, Symbols))
        if self.classes and isinstance(self.bits, Symbols):
            raise ValueError("leave classes out: they are for bits")

    @property
    def is_checked(self) -> bool:
        """Whether the sites check their data. Samples can leak even if they are only reconciled."""
        return self.terms is not None or self.has_samples

    @property
    def is_quick_to_scan(self) -> bool:
        """Whether a search or a check of its data takes too little time to be worth a thread."""
        return self.bits.size <= (1 << 16 if self.has_samples else 1 << 19 if self.layout else 1 << 22)

    @property
    def has_samples(self) -> bool:
        return isinstance(self.bits, Quadratures)

    def check_site(self, role: Role) -> None:
        """For what only one site may give."""
        intensities = self.announcement and self.announcement.intensities
        if self.classes and role is Role.ALICE:
            raise ValueError("only Bob gives classes; leave them out at Alice")
        if isinstance(self.bits, Llrs) and role is Role.ALICE:
            raise ValueError("only Bob gives LLRs; Alice gives the bits that they are about")
        if intensities and role is Role.BOB:
            raise ValueError("only Alice gives intensities: she sends, and the key is made of her bits")
        if isinstance(self.protocol, Decoy) and not intensities and role is Role.ALICE:
            raise ValueError("Decoy needs the intensities of Alice's pulses; she is the one who sends")

    @property
    def held_bytes(self) -> int:
        announced = sum(map(len, self.announcement.parts)) if self.announcement else 0
        values = len(self.bits.raw) if isinstance(self.bits, Symbols) else 0
        planes = 1 + len(self.classes.planes if self.classes else ())
        return len(self.bits.data) * planes + announced + values

    @property
    def terms_mark(self) -> str:
        """The same only for the same terms."""
        terms = self.terms
        return f"{float(terms.entropy_bits)} {float(terms.epsilon_pa)} {terms.leak_budget}" if terms else ""

    @cached_property
    def layout(self) -> bytes:
        """A digest of all that decides which bits are tested, and what passes, or of symbols; else empty."""
        if isinstance(self.bits, Symbols):
            return self._digest_of(self.bits.digest, "samples" if self.has_samples else "llrs")
        if self.announcement is None:
            return b""
        tags = (Poly1305.generate_tag(_FINGERPRINT_KEY, part) for part in self.announcement.parts)
        return self._digest_of(b"".join(tags), f"{self.protocol} {self.terms_mark}" if self.protocol else "")

    @cached_property
    def fingerprint(self) -> bytes:
        """Knows the bits again, under any id. It never leaves this site."""
        # Far faster than SHA-256 alone. Only our own node chooses the bits, so the key need not be secret.
        return self._digest_of(Poly1305.generate_tag(_FINGERPRINT_KEY, self.bits.data), "")

    @cached_property
    def trace(self) -> Trace:
        """Knows the bits again when they are cut or joined. It never leaves this site either."""
        return Trace(
            self.bits,
            self.announcement,
            tests_in_public=self.protocol is not None,
            for_checks=bool(self.terms),
        )

    def ledger_bits(self, role: Role) -> int:
        """The most that this site's ledger stores about the key."""
        # Alice also marks a key that she hands out unhashed, and the sifted forms but for public test bits.
        forms = self.announcement and 2 + (self.protocol is None) + bool(self.announcement.intensities)
        other_keys = (forms or 0) + (self.terms is None) if role is Role.ALICE else 0
        return ledger_bits(self.bits, self.announcement is not None, other_keys)

    @property
    def digest(self) -> bytes:
        """What state formats 3 and 4 kept in its place, with the id mixed in."""
        data = self.bits.data
        if self.bits.size > _PLAINLY_DIGESTED_BITS:
            data = Poly1305.generate_tag(hashlib.sha256(self.id.encode()).digest(), data)
        return self._digest_of(data, self.id)

    def has_digest(self, start: bytes) -> bool:
        """From any state format; 1 and 2 digested long blocks plainly too."""
        return (
            self.fingerprint.startswith(start)
            or self.digest.startswith(start)
            or self._digest_of(self.bits.data, self.id).startswith(start)
        )

    def _digest_of(self, data: bytes, name: str) -> bytes:
        digest = hashlib.sha256(f"{self.bits.size}:{name}:".encode())
        digest.update(data)
        return digest.digest()[:8]
