"""Faults in a certificate that gRPC would report only as a closed socket."""

from collections.abc import Sequence
from typing import TypeVar

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric import ec, ed25519, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID

Extension = TypeVar("Extension", bound=x509.ExtensionType)

_PURPOSES = {"serverAuth": ExtendedKeyUsageOID.SERVER_AUTH, "clientAuth": ExtendedKeyUsageOID.CLIENT_AUTH}
# gRPC's BoringSSL checks more kinds of signature than it will shake hands with.
_HOLDER_KEYS = "RSA", "secp256r1", "secp384r1"
_ISSUER_KEYS = *_HOLDER_KEYS, "secp224r1", "secp521r1", "Ed25519"


def issued(certificate: x509.Certificate, authority: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(authority)
    except (ValueError, TypeError, InvalidSignature):
        return False
    return True


def names(certificate: x509.Certificate) -> list[str]:
    found = _extension(certificate, x509.SubjectAlternativeName)
    return found.get_values_for_type(x509.DNSName) if found else []


def holder_fault(certificate: x509.Certificate, purposes: Sequence[str]) -> str | None:
    if (kind := _key_kind(certificate)) not in _HOLDER_KEYS:
        return f"has a key that gRPC cannot use ({kind}); issue one for P-256, P-384 or RSA"
    if (usage := _extension(certificate, x509.KeyUsage)) and not usage.digital_signature:
        return "may not sign; issue one with the key usage digitalSignature"
    allowed = _extension(certificate, x509.ExtendedKeyUsage)
    if allowed and any(_PURPOSES[purpose] not in allowed for purpose in purposes):
        return f"is for another purpose; issue one with the extended key usage {' and '.join(purposes)}"
    return None


def issuer_fault(certificate: x509.Certificate) -> str | None:
    if (kind := _key_kind(certificate)) not in _ISSUER_KEYS:
        return f"has a CA whose key gRPC cannot use ({kind}); use a CA with P-256, P-384 or RSA"
    if (usage := _extension(certificate, x509.KeyUsage)) and not usage.key_cert_sign:
        return "has a CA that may not sign certificates; use one with the key usage keyCertSign"
    return None


def _key_kind(certificate: x509.Certificate) -> str:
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
