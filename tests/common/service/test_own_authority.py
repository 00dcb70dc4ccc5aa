"""Daemons link up under a lab's own CA."""

import pytest
from cryptography import x509

from benchmarks.doubles.nodes import reconcile_at
from keymend import sites
from keymend.lab.local_pair import LocalPair
from tests.common.service.test_credentials import CLIENT, SERVER, OwnAuthority
from tests.conversation import keys

pytestmark = pytest.mark.processes


@pytest.mark.parametrize(("ca", "holders"), [("Ed25519", "RSA"), ("P-521", "P-384")])
async def test_what_is_let_through_works(monkeypatch, ca, holders):
    class Sparing(OwnAuthority):
        def issue(self, name, _hosts=()):
            purposes = {"alice.keymend": [SERVER], "bob.keymend": [SERVER, CLIENT]}.get(name, [CLIENT])
            return super().issue(name, kind=holders, extensions=[x509.ExtendedKeyUsage(purposes)])

    monkeypatch.setattr(sites, "Authority", lambda _: Sparing(ca))
    async with LocalPair() as pair:
        assert (await reconcile_at(pair, "b", *keys(2000, 0.01)))[1].reconciled
