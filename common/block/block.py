"""A block as a node submits it, and the digests by which a ledger knows it again."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property

from cryptography.hazmat.primitives.poly1305 import Poly1305

from keymend.common.amplify.length import Terms
from keymend.common.amplify.protocols import QkdProtocol
from keymend.common.block.classes import Classes
from keymend.common.block.input import Input
from keymend.common.block.methods import METHODS, MethodTraits
from keymend.common.block.options import Options
from keymend.common.block.trace import KEY_ANCHORS, Trace
from keymend.common.checks.landmarks import MARK_BITS, anchor_count
from keymend.common.wire.fields import MAX_ID_BYTES
from keymend.common.wire.transcript import Role

_PLAINLY_DIGESTED_BITS = 1 << 18
# Only our own node chooses the bits, so this key need not be secret.
_FINGERPRINT_KEY = hashlib.sha256(b"keymend").digest()


def check_id(name: str, what: str = "a block id") -> None:
    """Raises a ValueError unless `name` can serve as an id."""
    if not (0 < len(name) <= MAX_ID_BYTES and name.isprintable() and len(name.encode()) <= MAX_ID_BYTES):
        raise ValueError(f"{what} is 1 to {MAX_ID_BYTES} bytes of printable text")


def condensed(data: bytes, key: bytes = _FINGERPRINT_KEY) -> bytes:
    """Shrinks long data to 16 bytes ahead of a digest, which is far faster than SHA-256 of them all."""
    return Poly1305.generate_tag(key, data)


@dataclass(frozen=True)
class Block:
    """Holds one site's input under an id, with all that its node asked for. It checks itself when made."""

    id: str
    data: Input
    options: Options = field(default_factory=Options)
    terms: Terms | None = None  # With these the node wants a secret key, and not the reconciled one.
    protocol: QkdProtocol | None = None  # The daemons estimate the entropy by this.
    classes: Classes | None = None  # Only Bob's node gives labels.
    refill: bool = True  # The node lets a part of the secret key become pads.
    deliver: bool = False  # The secret key goes to the key store, and not to the node.
    terms_changed: bool = False  # An earlier attempt had other terms, so these were not fixed beforehand.

    def __post_init__(self) -> None:
        if not self.options.method:
            object.__setattr__(self, "options", replace(self.options, method=self.data.default_method))
        check_id(self.id)
        self.options.check(self.size)
        if self.terms:
            self.terms.check(self.size, bool(self.protocol))
        self.data.check(self)

    @property
    def size(self) -> int:
        return self.data.bits.size

    @property
    def method(self) -> MethodTraits:
        return METHODS[self.options.method]

    @property
    def is_checked(self) -> bool:
        """Says whether the sites test their data for defects."""
        return self.terms is not None or self.data.leaks_when_prepared

    @property
    def is_quick_to_scan(self) -> bool:
        """Says whether a search or a check of the data takes too little time to be worth a thread."""
        return self.size <= self.data.quick_scan_bits

    @property
    def class_bits(self) -> int:
        """Returns how many bits each of the node's labels has."""
        return len(self.classes.planes) if self.classes else 0

    @property
    def held_bytes(self) -> int:
        """Returns the memory that the input and its labels take."""
        return self.data.held_bytes + len(self.data.bits.data) * self.class_bits

    def check_site(self, role: Role) -> None:
        """Raises a ValueError if the block has something that only the other site may give."""
        if self.classes and role is Role.ALICE:
            raise ValueError("only Bob gives classes; leave them out at Alice")
        self.data.check_site(self, role)

    @property
    def terms_mark(self) -> str:
        """Spells the terms out, so that a ledger can tell whether a retry has changed them."""
        terms = self.terms
        return f"{float(terms.entropy_bits)} {float(terms.epsilon_pa)} {terms.leak_budget}" if terms else ""

    @cached_property
    def layout(self) -> bytes:
        """Digests all that a retry must repeat beside the bits, such as the bases of detections."""
        return self.data.layout(self)

    @cached_property
    def fingerprint(self) -> bytes:
        """Digests the bits, so that a ledger knows them again under any id. It never leaves this site."""
        return self.digest_of(condensed(self.data.bits.data), "")

    @cached_property
    def trace(self) -> Trace:
        """Returns the marks by which a ledger knows any part of the bits again. They stay here too."""
        return self.data.trace(self)

    def ledger_bits(self, role: Role) -> int:
        """Bounds what this site's ledger stores about the key, which a secret key must pay for."""
        # Alice also marks a key that she hands out unhashed, since it may come back as a block.
        of_key = anchor_count(self.size, KEY_ANCHORS) if role is Role.ALICE and not self.terms else 0
        return MARK_BITS * (self.data.stored_marks(self, role) + of_key)

    def has_digest(self, start: bytes) -> bool:
        """Says whether a ledger's digest, or the start of one, is of these bits.

        Rows from state formats 1 to 4 have the id mixed in, and formats 1 and 2 did not condense long blocks.
        Such rows cannot be migrated, because no ledger has the bits.
        """
        if self.fingerprint.startswith(start):
            return True
        bits, key = self.data.bits.data, hashlib.sha256(self.id.encode()).digest()
        forms = [condensed(bits, key), bits] if self.size > _PLAINLY_DIGESTED_BITS else [bits]
        return any(self.digest_of(form, self.id).startswith(start) for form in forms)

    def digest_of(self, data: bytes, name: str) -> bytes:
        """Digests some data about the block to eight bytes, together with its size and a name."""
        digest = hashlib.sha256(f"{self.size}:{name}:".encode())
        digest.update(data)
        return digest.digest()[:8]
