"""Settings. The format-1 sample must open in every release."""

import pytest

from keymend.common.errors import SetupError
from keymend.common.service.settings import load_settings
from tests.conftest import ROOT

FORMAT_1 = ROOT / "tests" / "common" / "service" / "format-1"


def test_format_1_settings_open():
    settings = load_settings(FORMAT_1 / "keymend.toml", {})
    assert (settings.role, settings.leak_cap, settings.partner_seconds) == ("bob", 0.7, 30)
    assert settings.node_certificate == FORMAT_1 / "node" / "node.pem"


@pytest.mark.parametrize(
    ("line", "environment", "cause"),
    [
        ("leak_kap = 0.5", {}, "leak_kap is not a setting; did you mean leak_cap?"),
        ('wegman_carter = "yes"', {}, "wegman_carter is 'yes'"),
        ("max_open_blocks = 1.5", {}, "integer"),
        ("qber_limit = 11", {}, "0.5"),
        ("partner_seconds = nan", {}, "finite"),
        ('node_listen = "7441"', {}, "host:port"),
        ("result_seconds = 1e6", {}, "ledger_seconds"),
        ('etsi_applications = ["alice-node.keymend"]', {}, "does not end in .keymend"),
        ("", {"KEYMEND_ETSI_APPLICATIONS": "vpn,"}, "1 to 64 bytes"),
        ("= 1", {}, "not TOML"),
        ("", {"KEYMEND_KERNAL": "avx2"}, "KEYMEND_KERNAL is not a setting"),
        ("", {"KEYMEND_LEAK_CAP": "most"}, "the variable KEYMEND_LEAK_CAP is 'most'"),
    ],
)
def test_bad_settings_name_cause_and_place(tmp_path, line, environment, cause):
    (tmp_path / "k.toml").write_text(f'version = 1\nrole = "alice"\n{line}\n')
    with pytest.raises(SetupError) as raised:
        load_settings(tmp_path / "k.toml", environment)
    assert cause in str(raised.value)


def test_newer_settings_are_refused(tmp_path):
    (tmp_path / "k.toml").write_text('version = 2\nrole = "alice"\n')
    with pytest.raises(SetupError, match="upgrade"):
        load_settings(tmp_path / "k.toml", {})


def test_what_kubernetes_sets_for_a_service_is_no_setting():
    variables = {
        "KEYMEND_PORT": "tcp://10.0.0.1:7440",
        "KEYMEND_SERVICE_HOST": "10.0.0.1",
        "KEYMEND_SERVICE_PORT": "7440",
        "KEYMEND_SERVICE_PORT_PEER": "7440",
        "KEYMEND_PORT_7440_TCP_ADDR": "10.0.0.1",
        "KEYMEND_ALICE_PORT": "tcp://10.0.0.2:7440",
        "KEYMEND_ALICE_SERVICE_HOST": "10.0.0.2",
    }
    assert load_settings(FORMAT_1 / "keymend.toml", variables) == load_settings(FORMAT_1 / "keymend.toml", {})


def test_variables_override_the_file():
    variables = {"KEYMEND_LEAK_CAP": "0.5", "KEYMEND_WEGMAN_CARTER": "false", "KEYMEND_DECODER_THREADS": "3"}
    settings = load_settings(FORMAT_1 / "keymend.toml", variables)
    assert (settings.leak_cap, settings.wegman_carter, settings.decoder_threads) == (0.5, False, 3)
