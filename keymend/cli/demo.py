"""The demo: simulated keys through two local daemons, from sifted bits to a secret key."""

from __future__ import annotations

from itertools import islice
from typing import TYPE_CHECKING, Any

import click

from keymend.cli import options
from keymend.cli.output import NOT_RECONCILED, Failure, print_table

if TYPE_CHECKING:
    from keymend.lab.local_pair import LocalPair

_QBER, _TOLERATED_QBER = 0.03, 0.035
_KEY_BITS, _TEST_BITS = 1 << 18, 1 << 16


@click.command()
@options.latency
def demo(**given: Any) -> None:
    """Take simulated bits to a secret key, with two local daemons."""
    import asyncio

    from keymend.lab.local_pair import LocalPair

    async def run() -> None:
        click.echo(
            "Starting Alice's and Bob's daemons, linked by mutual TLS. Neither is told the error rate.\n"
        )
        async with LocalPair(*options.delay(given), wegman_carter=True) as daemons:
            await _reconcile(daemons)
            await _distil(daemons)

    asyncio.run(run())


async def _reconcile(daemons: LocalPair) -> None:
    from keymend.lab.channel import Channel

    methods = "ldpc", "ldpc", "cascade"
    blocks = [*islice(Channel(_QBER).pairs(_KEY_BITS, seed=1), len(methods))]
    alice, bob = blocks[0]
    click.echo(
        f"Alice and Bob hold {alice.size:,} bits each, which differ in {(alice ^ bob).count():,} places."
    )
    results = []
    for number, method in enumerate(methods):
        alices, bobs = await daemons.reconcile(f"demo-{number}", *blocks[number], method=method)
        if not bobs.reconciled or alices.key != bobs.key:
            raise Failure(f"{method} did not reconcile the block: {bobs.reason}", NOT_RECONCILED)
        results.append(bobs)
    cold, *warm = results
    click.echo(
        f"Reconciled: both keys are identical. Bob corrected {cold.corrected_errors:,} errors\n"
        f"(QBER {cold.qber:.2%}) in {cold.round_trips} round trips, on the {cold.kernel} kernel.\n"
        f"{cold.leaked_bits:,} bits leaked: {cold.efficiency:.3f} times the Shannon limit.\n\n"
        "Two more blocks, now that the link's QBER is known, the second by Cascade:\n"
    )
    print_table(
        ["method", "leaked bits", "efficiency", "round trips", "seconds"],
        ([each.method, each.leaked_bits, each.efficiency, each.round_trips, each.seconds] for each in warm),
    )


async def _distil(daemons: LocalPair) -> None:
    from keymend import bounds
    from keymend.lab.channel import Channel

    alices_tests, bobs_tests = next(Channel(_QBER).pairs(_TEST_BITS, seed=2))
    errors = (alices_tests ^ bobs_tests).count()
    bound = bounds.bb84(_KEY_BITS, _TEST_BITS, _TOLERATED_QBER, test_errors=errors)
    keys = next(Channel(_QBER).pairs(_KEY_BITS, seed=3))
    alices, bobs = await daemons.distil("demo-secret", *keys, **bound._asdict())
    report = bobs.report
    if bobs.key is None or alices.key != bobs.key:
        raise Failure(f"the block gave no secret key: {report.reason}", NOT_RECONCILED)
    click.echo(f"\nA new block, as from ideal BB84, whose {_TEST_BITS:,} test bits have {errors:,} errors:\n")
    margin = int(report.entropy_bits) - report.disclosed_bits - report.refill_bits - bobs.secret_bits
    print_table(
        ["", "bits"],
        [
            ["unknown to an eavesdropper", int(report.entropy_bits)],
            ["disclosed to correct errors", -report.disclosed_bits],
            [f"margin for an epsilon of {report.epsilon_pa:g}", -margin],
            ["kept to authenticate later blocks", -report.refill_bits],
        ],
    )
    click.echo(
        f"\nBoth sites hold the same secret key of {bobs.secret_bits:,} bits. It starts {bobs.key[:8].hex()}."
    )


COMMANDS = (demo,)
