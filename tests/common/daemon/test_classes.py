"""Classes, hints and what a link remembers, through real daemons."""

import json

import numpy as np
import pytest

from benchmarks.doubles.nodes import distil_at, reconcile_at
from keymend.common.entropy import binary_entropy
from keymend.lab.channel import Channel
from tests.conversation import keys
from tests.processes.daemons import ALICE, BOB, keymend, new_id, reason_of, restart, submit
from tests.processes.wiretap import TappedPair, parse

pytestmark = pytest.mark.processes

CHANNEL = Channel(0.03, class_qbers=(0.004, 0.056))


async def test_classes_pay_and_are_remembered_across_a_restart():
    blocks = CHANNEL.labelled_pairs(100_001, 1)
    async with TappedPair() as pair:
        for call in reconcile_at, distil_at, reconcile_at:
            alices, bobs, labels = next(blocks)
            terms = {"entropy_bits": 90_000} if call is distil_at else {}
            first, second = await call(pair, block_id := new_id(), alices, bobs, classes=labels, **terms)
            assert first.key == second.key is not None and first.class_errors is None
            assert second.class_errors == tuple(np.bincount(labels, (alices ^ bobs).unpack()))
        (again,) = [
            each async for each in pair.clients[BOB].reconcile_many([(block_id, bobs.unpack(), None, labels)])
        ]
        assert again == second
        assert reason_of(await submit(pair, ALICE, new_id(), alices, classes=labels)) == "invalid_request"

        await restart(pair, ALICE, BOB)
        *both, labels = next(blocks)
        _, warm = await reconcile_at(pair, "warm", *both, classes=labels)
        told = parse(ALICE, pair.transcripts("warm")[0][1][1].message).answer.ldpc
        # No probe, and fewer rows than the same errors would need if they were even.
        assert 0 < 64 * told.code.rows < 100_001 * binary_entropy(0.03) and warm.net_efficiency < 1.05

        await reconcile_at(pair, "right", *keys(30_000, 0.03, 2), qber_hint=0.03)
        assert (await reconcile_at(pair, "wrong", *keys(30_000, 0.03, 3), qber_hint=0))[
            1
        ].net_efficiency < 1.35
        lines = map(json.loads, pair.log(ALICE).read_text().splitlines())
        assert [line["block_id"] for line in lines if line["event"] == "hint_wrong"] == ["wrong"]


def test_the_commands(tmp_path):
    alices, bobs, labels = next(CHANNEL.labelled_pairs(5000, 1))
    rows = zip(alices.unpack(), np.array(["X", "Z"])[labels], bobs.unpack(), strict=True)
    (tmp_path / "both.csv").write_text(
        "alice,basis,bob\n" + "".join("{},{},{}\n".format(*row) for row in rows)
    )
    run = keymend(
        "pair",
        "both.csv",
        "--class-column",
        "basis",
        "--skip",
        9,
        "--out",
        "out",
        "--json",
        "--qber-hint",
        0,
        cwd=tmp_path,
    )
    report = json.loads(run.stdout)
    assert report["class_errors"] == np.bincount(labels[9:], (alices ^ bobs).unpack()[9:]).tolist()
    assert "--qber-hint was wrong" in run.stderr

    run = keymend(
        "bench",
        "--class-qbers",
        "0.4%,5.6%,5.6%",
        "--asymmetry",
        3,
        "--blocks",
        20,
        "--block-bits",
        50_000,
        "--json",
    )
    assert json.loads(run.stdout)["net_efficiency"] == pytest.approx(1, abs=0.05)
