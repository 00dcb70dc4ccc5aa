"""A table that is saved in any ordinary way reads as a clean one, and no decoy is taken for its values."""

import numpy as np
import pytest

from keymend import Detections, Samples
from keymend.common.bits import BitString
from keymend.inputs.keys import data_of
from keymend.keyfiles.base import KeyFileError
from tests.keyfiles.tables import DECOYS, RIVALS, Style, spelt_bits


def a_key(style, size):
    """Returns the name of the column that matters, all columns, the flags, and the right result."""
    bits, name = style.random.integers(0, 2, size), style.pick("bit", "key", "raw key", "outcome", "y")
    return name, {name: spelt_bits(style.random, bits)}, [], data_of(BitString.pack(bits))


def detections(style, size):
    (bits, bases), name = style.random.integers(0, 2, (2, size)), style.pick("bit", "measured_bit", "result")
    labels = style.pick((0, 1), "ZX", "RD", ("HV", "DA"), ("rectilinear", "diagonal"))
    clicked, pulses = style.random.random(size) < style.pick(1, 1, 0.6), np.arange(size)
    columns = {name: spelt_bits(style.random, bits), "basis": [labels[basis] for basis in bases]}
    columns[name] = [bit if click else None for bit, click in zip(columns[name], clicked, strict=True)]
    if style.sometimes():
        columns["pulse"] = (pulses := np.cumsum(style.random.integers(1, 99, size))).tolist()
    pulses = pulses[clicked] if "pulse" in columns or not clicked.all() else None
    right = Detections(bits[clicked], bases[clicked], pulses=pulses)
    return name, columns, ["--basis-column=basis"], data_of(right)


def samples(style, size):
    values, name = style.random.normal(size=size).round(4), style.pick("signal", "ch1")
    return name, {name: values.tolist()}, ["--samples"], data_of(Samples(values))


def check_one_table(job_with, path, make, seed):
    style = Style(np.random.default_rng(seed))
    size = style.pick(70, 300, 300, 1500)
    name, columns, flags, right = make(style, size)
    decoys, rivals = style.some_of(DECOYS, 3, size), style.some_of(RIVALS, 2, size)
    path.write_bytes(style.save(columns | decoys | rivals))
    assert job_with([*flags, f"--column={name}"]).reader.read([path, path]).data[1] == right
    try:
        assert job_with(flags).reader.read([path, path]).data[1] == right
    except KeyFileError as error:
        assert "--column" in str(error)
        # A constant decoy could be a dead detector's column, unless a name says where the bits are.
        assert rivals or (decoys and "bit" not in name and "key" not in name)


@pytest.mark.parametrize("make", [a_key, detections, samples])
def test_a_random_table_is_read_by_its_name_and_otherwise_rightly_or_with_a_question(
    job_with, tmp_path, make
):
    for seed in range(100):
        check_one_table(job_with, tmp_path / f"{seed}.csv", make, seed)
