"""Tables of detections in many forms, which all mean the same, or are refused with the cause."""

import json

import click
import numpy as np
import pytest

from keymend.inputs.keys import data_of
from keymend.keyfiles.base import KeyFileError
from tests.keyfiles.containers import CONTAINERS
from tests.sifting import TWO_DECOYS, record_of

RECORD = record_of(TWO_DECOYS, 300)
PULSES = np.arange(300) * 3 + 1000
LINK = "intensities = [0.5, 0.15, 0]\nprobabilities = [0.5, 0.35, 0.15]\n"
COLUMNS = {
    "pulse": PULSES,
    "intensity": RECORD.intensities,
    "alice_basis": RECORD.alices_bases,
    "alice_bit": RECORD.sent,
    "bob_basis": RECORD.bobs_bases,
    "bob_bit": RECORD.seen,
}
BY_NUMBER = "--pulse-column=1 --intensity-column=2 --basis-column=3 --column=4 --basis-column=5 --column=6"


def table(delimiter=",", cell=str, header="{}", across=False, **changes):
    columns = {name: [*map(cell, np.asarray(cells).tolist())] for name, cells in (COLUMNS | changes).items()}
    if across:
        return "\n".join(delimiter.join([name] * bool(header) + cells) for name, cells in columns.items())
    rows = map(delimiter.join, zip(*columns.values(), strict=True))
    return "\n".join([header.format(delimiter.join(columns)), *rows]) + "\n"


def named(first, second):
    return {name: np.array([first, second])[COLUMNS[name]] for name in ("alice_basis", "bob_basis")}


def spoiled(name, value):
    return table(**{name: [*map(str, COLUMNS[name][:40]), value, *map(str, COLUMNS[name][41:])]})


@pytest.fixture
def read(job_with, tmp_path):
    def read(texts, flags="", link=LINK):
        paths = []
        for text in texts if isinstance(texts, tuple) else [texts]:
            paths.append(tmp_path / f"{len(paths)}.csv")
            paths[-1].write_bytes(text if isinstance(text, bytes) else text.encode())
        (tmp_path / "link.toml").write_text(link or "")
        arguments = [*flags.split(), *[f"--protocol={tmp_path / 'link.toml'}"] * bool(link)]
        job = job_with(arguments)
        found = job.reader.read(paths)
        job.blocks("b", found)
        return found

    return read


@pytest.mark.parametrize(
    ("text", "flags", "more"),
    [
        *((table(delimiter), "", "") for delimiter in (",", ";", "\t", " ", " , ", "|")),
        (table().replace("\n", "\r\n").encode("utf-16"), "", ""),
        (table(cell='"{}"'.format), "", ""),
        (table(" ", "{:.18e}".format, "# {}"), "", ""),
        (table(header="Run 7, of Tuesday\n\n{}") + ",,,,,\n# the end", "", ""),
        (table(header=""), BY_NUMBER, ""),
        *((save(COLUMNS), "", "") for save in CONTAINERS.values()),
        (json.dumps({name: cells.tolist() for name, cells in COLUMNS.items()}), "", ""),
        (table(across=True), "", ""),
        (table(" ", across=True) + "\n\f\n", "", ""),
        (table(across=True, header=""), BY_NUMBER, ""),
        (table(bob_bit=RECORD.seen.astype(bool), remark=["ok"] * 300), "", ""),
        (table(intensity=np.array(TWO_DECOYS.intensities)[RECORD.intensities]), "", ""),
        (table(";", intensity=np.array(["0,5", "0,15", "0"])[RECORD.intensities]), "", ""),
        (table(intensity=np.array(["Signal", "decoy", "vacuum"])[RECORD.intensities]), "", ""),
        *((table(**named(*pair)), "", f"key_basis = '{pair[0]}'") for pair in ("XZ", "ZX", "+\u00d7", "21")),
    ],
    ids=lambda value: repr(value[:10]),
)
def test_every_form_gives_the_same_detections(read, text, flags, more):
    assert read(text, flags, LINK + more).data == [*map(data_of, RECORD.detections(PULSES))]


@pytest.mark.parametrize("pair", ["ZX", "RD", "+x", ("HV", "DA"), "12"])
def test_without_a_protocol_the_bases_need_no_roles(read, pair):
    found = read(table(**named(*pair)), "--pulse-column pulse", link=None)
    assert found.data == [*map(data_of, RECORD.detections(PULSES))]


@pytest.mark.parametrize(
    ("text", "flags", "link", "cause"),
    [
        *((spoiled("bob_bit", odd), "", LINK, "line 42: .* not a bit.* double click") for odd in ("2", "-1")),
        *((spoiled("bob_basis", odd), "", LINK, "line 42: .* is a third basis") for odd in ("2", "Y")),
        *((spoiled("intensity", odd), "", LINK, "unknown intensity") for odd in ("3", "0.2", "weak")),
        *(
            (spoiled(name, ""), "", LINK, "line 42: a bit lacks")
            for name in ("bob_basis", "intensity", "pulse")
        ),
        *(
            (spoiled("pulse", odd), "", LINK, "line 42: .* no whole pulse")
            for odd in ("1120.5", "-3", "1e99", '"1,120"')
        ),
        (spoiled("pulse", "1117"), "", LINK, "line 42: the pulse number is repeated"),
        (spoiled("pulse", "7"), "", LINK, "out of order"),
        (spoiled("pulse", "1,2"), "", LINK, "line 42: .* has 7 cells"),
        (spoiled("bob_bit", "#N/A"), "", LINK, "line 42"),
        (table(**named(*"ZX")), "", LINK, 'key_basis: "X" or "Z"'),
        (table(**named(*"ZX")), "", LINK + "key_basis = 'R'", "no detection has the key_basis"),
        (table(header=""), "", LINK, "give --basis-column twice: which column holds Alice's bases"),
        (table(), "--basis-column alice_basis", LINK, "--basis-column twice"),
        (table(), "--pulse-column slot", LINK, "no column 'slot'; give --pulse-column"),
        (table(), "--class-column pulse", LINK, "for sifted keys"),
        (table(), "--bits 301", LINK, "too few"),
        (table(), "", "name = 'bb84'", "use Decoy"),
        (table(), "", "epsilon_sec = 1e-9", "a protocol's name is"),
        (table(), "", LINK + "epsilon = 1e-9", "Decoy has no 'epsilon'"),
        (table(), "", "name = decoy", "line 1"),
        (np.packbits(RECORD.sent).tobytes(), "", LINK, "a table in text"),
        (
            table(),
            "--column alice_bit --column bob_bit",
            None,
            "not sifted.*--basis-column alice_basis --basis-column bob_basis",
        ),
        (table(across=True, header="", **named(*"RD")), "", None, "not sifted: 3 and 5"),
    ],
    ids=lambda value: repr(value and value[-12:]),
)
def test_what_cannot_be_read_is_refused_with_its_cause(read, text, flags, link, cause):
    with pytest.raises((KeyFileError, click.UsageError), match=cause):
        read(text, flags, link)


def test_two_files_with_bases_pass_for_keys_only_if_they_are_sifted(read):
    def site(bases, names):
        return "\n".join(
            ["basis,bit", *(f"{names[basis]},{bit}" for basis, bit in zip(bases, RECORD.sent, strict=True))]
        )

    alices = site(RECORD.alices_bases, "ZX")
    with pytest.raises(KeyFileError, match=r"not sifted.* give --basis-column basis "):
        read((alices, site(RECORD.bobs_bases, "ZX")), link=None)
    assert read((alices, site(RECORD.alices_bases, "DR")), link=None).warnings == []
    (warning,) = read((alices, "".join(map(str, RECORD.sent))), link=None).warnings
    assert "was taken as sifted; if it is not, give --basis-column basis" in warning
