"""Certificates: ours pass strict checkers, and those of another CA work or are refused at start-up."""

import ssl
from contextlib import suppress
from datetime import UTC, datetime, timedelta

import pytest
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, ed448, ed25519, rsa
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from keymend import sites
from keymend.common.errors import SetupError
from keymend.common.service.tls import Credentials

SERVER, CLIENT = ExtendedKeyUsageOID.SERVER_AUTH, ExtendedKeyUsageOID.CLIENT_AUTH
KEYS = {
    "P-256": lambda: ec.generate_private_key(ec.SECP256R1()),
    "P-384": lambda: ec.generate_private_key(ec.SECP384R1()),
    "P-521": lambda: ec.generate_private_key(ec.SECP521R1()),
    "secp256k1": lambda: ec.generate_private_key(ec.SECP256K1()),
    "Ed25519": ed25519.Ed25519PrivateKey.generate,
    "Ed448": ed448.Ed448PrivateKey.generate,
    "RSA": lambda: rsa.generate_private_key(65537, 2048),
}


class OwnAuthority:
    """As plain as a lab's own CA may be."""

    def __init__(self, kind="P-256", extensions=()):
        self._key = KEYS[kind]()
        self.pem = self._sign("ca", self._key, [x509.BasicConstraints(True, None), *extensions])

    def issue(self, name, _hosts=(), kind="P-256", extensions=()):
        key = KEYS[kind]()
        plain = serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        names = x509.SubjectAlternativeName([x509.DNSName(name)])
        return self._sign(name, key, [names, *extensions]), key.private_bytes(*plain)

    def _sign(self, name, key, extensions):
        issuer, subject = (
            x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, each)]) for each in ("ca", name)
        )
        now, day = datetime.now(UTC), timedelta(days=1)
        builder = x509.CertificateBuilder(issuer, subject, key.public_key(), 1, now - day, now + day)
        for extension in extensions:
            builder = builder.add_extension(extension, False)
        edwards = isinstance(self._key, ed25519.Ed25519PrivateKey | ed448.Ed448PrivateKey)
        return builder.sign(self._key, None if edwards else hashes.SHA256()).public_bytes(
            serialization.Encoding.PEM
        )


ONLY_ENCIPHERS = x509.KeyUsage(False, False, True, *[False] * 6)


@pytest.mark.parametrize(
    ("name", "ca", "holder", "cause"),
    [
        *(
            ("alice", {}, {"kind": kind}, "gRPC cannot use")
            for kind in ("P-521", "secp256k1", "Ed25519", "Ed448")
        ),
        ("bob-node", {}, {"kind": "Ed25519"}, "gRPC cannot use"),
        ("bob", {}, {"extensions": [x509.ExtendedKeyUsage([SERVER])]}, "serverAuth and clientAuth"),
        ("bob", {}, {"extensions": [x509.ExtendedKeyUsage([CLIENT])]}, "serverAuth and clientAuth"),
        ("alice", {}, {"extensions": [x509.ExtendedKeyUsage([CLIENT])]}, "serverAuth"),
        ("alice-node", {}, {"extensions": [x509.ExtendedKeyUsage([SERVER])]}, "clientAuth"),
        ("alice", {}, {"extensions": [ONLY_ENCIPHERS]}, "digitalSignature"),
        ("alice", {"extensions": [ONLY_ENCIPHERS]}, {}, "keyCertSign"),
        ("alice", {"kind": "Ed448"}, {}, "CA whose key"),
    ],
)
def test_what_would_fail_in_the_handshake_is_named_on_loading(tmp_path, name, ca, holder, cause):
    authority, paths = OwnAuthority(**ca), [tmp_path / file for file in ("ca.pem", "own.pem", "own.key")]
    for path, pem in zip(paths, (authority.pem, *authority.issue(f"{name}.keymend", **holder)), strict=True):
        path.write_bytes(pem)
    with pytest.raises(SetupError, match=cause):
        Credentials.load(*paths, f"{name}.keymend")


@pytest.mark.parametrize(("client", "stem"), [("bob", "daemon"), ("alice/node", "node")])
def test_our_certificates_pass_openssls_strict_checks(tmp_path, client, stem):
    sites.create_sites(tmp_path, sites.Ports(*range(1, 6)))

    def context(protocol, folder, stem):
        made = ssl.SSLContext(protocol)
        made.verify_mode, made.verify_flags = ssl.CERT_REQUIRED, ssl.VERIFY_X509_STRICT
        made.load_verify_locations(folder / "ca.pem")
        made.load_cert_chain(folder / f"{stem}.pem", folder / f"{stem}.key")
        return made

    there, back = ssl.MemoryBIO(), ssl.MemoryBIO()
    ends = (
        context(ssl.PROTOCOL_TLS_CLIENT, tmp_path / client, stem).wrap_bio(
            back, there, False, "alice.keymend"
        ),
        context(ssl.PROTOCOL_TLS_SERVER, tmp_path / "alice", "daemon").wrap_bio(there, back, True),
    )
    for end in ends * 3:
        with suppress(ssl.SSLWantReadError):
            end.do_handshake()
    assert all(end.getpeercert() for end in ends)
