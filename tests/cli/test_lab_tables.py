"""`keymend pair` on files in the forms that labs and instruments write."""

import json

import pytest

from tests.processes.daemons import keymend

pytestmark = pytest.mark.processes

BASES = "--basis-column alice_basis --basis-column bob_basis"
SAMPLES = "--samples --snr-hint 0.8"
OF_150_BITS = "strings1.json", "strings3.txt", "outcome1.csv", "remark1.xlsx", "header1.txt"
OF_150_BITS += "box1.json", "box2.mat", "box3.h5"

# Each has the arguments, the sifted bits, and their errors.
READ = [
    (f"third1.csv {BASES}", 1273, 17),
    (f"lost1.csv {BASES}", 217, 6),
    ("sparse1.mat", 2000, 38),
    *((f"{name} {BASES}", 150, 1) for name in OF_150_BITS),
]
SAID = [
    ("flag-a1.csv flag-b1.csv --protocol bb84.toml", "bits from column measured_bit"),
    ("flag-a1.csv flag-b1.csv --protocol bb84.toml --json", '"input_bits": 2306'),
    ("third1.csv --column alice_bit --column bob_bit", "it is not sifted"),
    (f"lost3.csv {BASES}", "column detected seems to mark pulses with no click"),
    (f"outcome3.csv {BASES}", "'2' is not a bit"),
    (f"remark2.csv {BASES}", "line 303: 'kept'"),
    (f"box4.xlsx {BASES}", "Strict Open XML"),
    (f"box5.csv.gz {BASES}", "gzip"),
    (f"drop1.csv sent.npy {SAMPLES}", "receiver's 1000 real symbols"),
    (f"spaced1-b.txt spaced1-a.txt {SAMPLES}", "receiver's 500 complex symbols"),
    (f"homodyne1-b.csv homodyne1-a.csv {SAMPLES}", "give --column"),
    (f"remark4.csv sent.npy {SAMPLES} --column 2 --column 1", "receiver's 1000 real symbols"),
    (f"header2.csv sent.npz {SAMPLES} --column Signal", "receiver's 1000 real symbols"),
    (f"cause1.npy sent.npy {SAMPLES}", "correlated, by 0.41 at a lag of 1;"),
    (f"cause2.txt sent.npy {SAMPLES}", "at a lag of 230"),
    (f"cause3.txt sent.npy {SAMPLES}", "saved as unsigned"),
    (f"cause4.npy sent.npy {SAMPLES}", "saved as unsigned"),
    ("cause5-a.csv cause5-b.csv --basis-column basis", "--pulse-column slot"),
    ("cause5-a.csv cause6-b.csv --basis-column basis", "shifted by an offset of -1"),
]


@pytest.fixture
def pair(outside_data, tmp_path, monkeypatch):
    monkeypatch.chdir(outside_data / "tables")
    return lambda arguments: keymend("pair", *arguments.split(), "--out", str(tmp_path / "keys"))


@pytest.mark.parametrize(("arguments", "bits", "errors"), READ)
def test_a_table_gives_its_bits(pair, arguments, bits, errors):
    report = json.loads(pair(f"{arguments} --json").stdout)
    assert (report["key_bits"], report["corrected_errors"]) == (bits, errors)


@pytest.mark.parametrize(("arguments", "said"), SAID)
def test_the_command_says_what_it_read_or_why_it_did_not(pair, arguments, said):
    run = pair(arguments)
    assert said in run.stdout + run.stderr
