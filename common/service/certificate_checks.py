"""Finds the faults in a certificate that gRPC would report only as a closed socket.

The *holder* is the party that presents a certificate, and the *issuer* is the CA that signed it.
"""

from collections.abc import Sequence
from typing import TypeVar

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID

Extension = TypeVar("Extension", bound=x509.ExtensionType)

_PURPOSES = {"serverAuth": ExtendedKeyUsageOID.SERVER_AUTH, "clientAuth": ExtendedKeyUsageOID.CLIENT_AUTH}
# gRPC's BoringSSL can verify a CA's signature with more types of key than it accepts in a handshake.
_HOLDER_KEYS = "RSA", "secp256r1", "secp384r1"
_ISSUER_KEYS = *_HOLDER_KEYS, "secp224r1", "secp521r1", "Ed25519"


def issued(certificate: x509.Certificate, authority: x509.Certificate) -> bool:
    """Says whether `authority` signed the certificate directly."""
    try:
        certificate.verify_directly_issued_by(authority)
    except (ValueError, TypeError, InvalidSignature):
        return False
    return True


def names(certificate: x509.Certificate) -> list[str]:
    """Returns the DNS names among the certificate's subject alternative names."""
    found = _extension(certificate, x509.SubjectAlternativeName)
    return found.get_values_for_type(x509.DNSName) if found else []


def holder_fault(certificate: x509.Certificate, purposes: Sequence[str]) -> str | None:
    """Returns why the holder cannot use this certificate, or None if there is no fault.

    The text is worded to follow the file's name. `purposes` lists the extended key usages that are needed.
    """
    if (kind := _key_kind(certificate)) not in _HOLDER_KEYS:
        return f"has a key that gRPC cannot use ({kind}); issue one for P-256, P-384 or RSA"
    if (usage := _extension(certificate, x509.KeyUsage)) and not usage.digital_signature:
        return "may not sign; issue one with the key usage digitalSignature"
    allowed = _extension(certificate, x509.ExtendedKeyUsage)
    if allowed and any(_PURPOSES[purpose] not in allowed for purpose in purposes):
        return f"is for another purpose; issue one with the extended key usage {' and '.join(purposes)}"
    return None


def issuer_fault(certificate: x509.Certificate) -> str | None:
    """Returns why gRPC cannot accept this CA certificate, or None.

    The text is worded to follow a file's name.
    """
    if (kind := _key_kind(certificate)) not in _ISSUER_KEYS:
        return f"has a CA whose key gRPC cannot use ({kind}); use a CA with P-256, P-384 or RSA"
    if (usage := _extension(certificate, x509.KeyUsage)) and not usage.key_cert_sign:
        return "has a CA that may not sign certificates; use one with the key usage keyCertSign"
    return None


def _key_kind(certificate: x509.Certificate) -> str:
    """Returns the name of the public key's curve or algorithm."""
    key = certificate.public_key()
    if isinstance(key, ec.EllipticCurvePublicKey):
        return key.curve.name
    if isinstance(key, rsa.RSAPublicKey):
        return "RSA"
    return "Ed25519" if isinstance(key, ed25519.Ed25519PublicKey) else type(key).__name__


def _extension(certificate: x509.Certificate, kind: type[Extension]) -> Extension | None:
    try:
        return certificate.extensions.get_extension_for_class(kind).value
    except x509.ExtensionNotFound:
        return None
