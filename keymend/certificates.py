"""Provides a throw-away certificate authority (CA) for one pair of sites. Its key is never stored."""

import ipaddress
import secrets
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

# A certificate is backdated by so much, in case a site's clock is behind.
_CLOCK_SKEW = timedelta(days=1)


def _subject(name: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, name)])


def _general_name(host: str) -> x509.GeneralName:
    """Returns a host as a subject alternative name: an IP address if it is one, or else a DNS name."""
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        return x509.DNSName(host)


def _key_usage(ca: bool) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=not ca,
        key_cert_sign=ca,
        crl_sign=ca,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )


class Authority:
    """Issues certificates under a fresh CA, all of which expire with it after `days`.

    `pem` is the CA's own certificate.
    """

    def __init__(self, days: float) -> None:
        self._key = ec.generate_private_key(ec.SECP256R1())
        self._name = _subject(f"keymend CA {secrets.token_hex(4)}")
        self.expires = datetime.now(UTC) + timedelta(days=days)
        self.pem = self._sign(
            self._name,
            self._key,
            (x509.BasicConstraints(ca=True, path_length=0), True),
            (_key_usage(ca=True), True),
        )

    def issue(self, name: str, server_hosts: Iterable[str] = ()) -> tuple[bytes, bytes]:
        """Returns a new certificate for `name` and its private key, both in PEM.

        With `server_hosts`, it is also valid for a server at those hosts. Without, only a client can use it.
        """
        key, hosts = ec.generate_private_key(ec.SECP256R1()), list(dict.fromkeys(server_hosts))
        usages = [ExtendedKeyUsageOID.CLIENT_AUTH, *([ExtendedKeyUsageOID.SERVER_AUTH] if hosts else [])]
        certificate = self._sign(
            _subject(name),
            key,
            (x509.BasicConstraints(ca=False, path_length=None), True),
            (_key_usage(ca=False), True),
            (x509.ExtendedKeyUsage(usages), False),
            (
                x509.SubjectAlternativeName([_general_name(host) for host in dict.fromkeys((name, *hosts))]),
                False,
            ),
        )
        plain = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        return certificate, key.private_bytes(*plain)

    def _sign(
        self,
        subject: x509.Name,
        key: ec.EllipticCurvePrivateKey,
        *extensions: tuple[x509.ExtensionType, bool],
    ) -> bytes:
        """Returns a signed certificate in PEM.

        Each extension comes with a flag that says if it is critical.
        """
        starts = min(datetime.now(UTC), self.expires) - _CLOCK_SKEW
        builder = x509.CertificateBuilder(
            self._name, subject, key.public_key(), x509.random_serial_number(), starts, self.expires
        )
        identifiers = (
            (x509.SubjectKeyIdentifier.from_public_key(key.public_key()), False),
            (x509.AuthorityKeyIdentifier.from_issuer_public_key(self._key.public_key()), False),
        )
        for extension, critical in *extensions, *identifiers:
            builder = builder.add_extension(extension, critical)
        return builder.sign(self._key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM)
