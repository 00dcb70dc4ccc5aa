"""Runs the demo, in which two local daemons take simulated detections to a secret key."""

import click
import numpy as np

from keymend.cli.options import Latency
from keymend.cli.output import NOT_RECONCILED, Failure, print_table
from keymend.common.amplify.estimation import terms_for
from keymend.common.amplify.protocols import Decoy
from keymend.common.block.options import Options
from keymend.inputs.arguments import Wishes
from keymend.lab.exchange import Exchange
from keymend.lab.local_pair import LocalPair

_FEW_DETECTIONS, _DETECTIONS, _QBER = 400_000, 4_000_000, 0.02


async def run_demo(latency: Latency) -> None:
    click.echo("Starting Alice's and Bob's daemons, linked by mutual TLS. Neither is told the error rate.\n")
    async with LocalPair(*latency.delay) as daemons:
        await _reconcile(daemons)
        await _distil(daemons)


async def _reconcile(daemons: LocalPair) -> None:
    """Reconciles two blocks by LDPC and one by Cascade, and prints what each cost."""
    results = []
    for number, method in enumerate(("ldpc", "ldpc", "cascade")):
        detections = Exchange(qber=_QBER).record(_FEW_DETECTIONS, np.random.default_rng(number)).detections()
        alices, bobs = await daemons.submit(f"demo-{number}", *detections, Wishes(Options(method)))
        if not bobs.reconciled or alices.key != bobs.key:
            raise Failure(f"{method} did not reconcile the block: {bobs.reason}", NOT_RECONCILED)
        results.append(bobs)
    cold, *warm = results
    click.echo(
        f"Alice and Bob hold {_FEW_DETECTIONS:,} detections each, of which sifting keeps {cold.key_bits:,}.\n"
        f"Reconciled: both keys are identical. Bob corrected {cold.corrected_errors:,} errors\n"
        f"(QBER {cold.qber:.2%}) in {cold.round_trips} round trips, one of them to sift,\n"
        f"on the {cold.kernel} kernel. {cold.leaked_bits:,} bits leaked: "
        f"{cold.efficiency:.3f} times the Shannon limit.\n\n"
        "Two more blocks, now that the link's QBER is known, the second by Cascade:\n"
    )
    print_table(
        ["method", "leaked bits", "efficiency", "round trips", "seconds"],
        ([each.method, each.leaked_bits, each.efficiency, each.round_trips, each.seconds] for each in warm),
    )


async def _distil(daemons: LocalPair) -> None:
    """Distils a secret key from a decoy-state exchange, and prints where the other bits went."""
    link = Decoy(intensities=(0.5, 0.15, 0), probabilities=(0.6, 0.3, 0.1))
    sent, seen = Exchange(link, _QBER).record(_DETECTIONS, np.random.default_rng()).detections()
    wishes = Wishes(Options("polar"), terms_for(link, None, None, None), link)
    alices, bobs = await daemons.submit("demo-secret", sent, seen, wishes)
    report, sifting, estimate = bobs.report, bobs.report.sifting, bobs.report.estimate
    if bobs.key is None or alices.key != bobs.key or not (sifting and estimate):
        raise Failure(f"the block gave no secret key: {report.reason}", NOT_RECONCILED)
    click.echo(
        f"\nA longer exchange, with decoy states. Its test has {sum(sifting.test_errors):,} errors,\n"
        f"which bound the phase error rate by {estimate.phase_error_rate:.1%}:\n"
    )
    entropy = int(report.entropy_bits)
    margin = entropy - report.disclosed_bits - report.refill_bits - bobs.secret_bits
    print_table(
        ["", "bits"],
        [
            ["detections", sifting.detections],
            ["in bases that differ", -sifting.mismatched],
            ["compared, as the test", -sifting.tested],
            ["perhaps known to an eavesdropper", entropy - report.input_bits],
            ["disclosed to correct errors", -report.disclosed_bits],
            [f"margin for an epsilon of {estimate.epsilon_sec:g}", -margin],
            ["kept to authenticate later blocks", -report.refill_bits],
        ],
    )
    click.echo(
        f"\nBoth sites hold the same secret key of {bobs.secret_bits:,} bits. It starts {bobs.key[:8].hex()}."
    )
