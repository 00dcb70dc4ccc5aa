"""The polar decoder beside that of `ldpc-fast`, on one core and the same blocks, for each vector kernel.

Two sessions are joined in memory and only the decoder's CPU time counts, with its set-up, stalls and
searches. The leak is all that the method disclosed, with the true QBER as its hint.
"""

from dataclasses import dataclass
from itertools import islice

import click

from keymend.alice.session import AliceSession
from keymend.bob.session import BobSession
from keymend.bob.workers import Workers
from keymend.cli.options import RATE, list_of
from keymend.cli.output import print_table
from keymend.common.bits import BitString
from keymend.common.entropy import binary_entropy
from keymend.common.ldpc.decoder import cpu_seconds, usable_kernels
from keymend.common.protocol.block import Block, Options
from keymend.common.protocol.leakage import Limits
from keymend.lab.channel import Channel


@dataclass
class Tally:
    method: str
    bits: int = 0
    seconds: float = 0
    leaked_bits: int = 0
    entropy: float = 0

    def reconcile(self, alices: BitString, bobs: BitString, qber: float, workers: Workers) -> None:
        options = Options(self.method, qber)
        alice = AliceSession(Block("b", alices, options), Limits(), {})
        bob = BobSession(Block("b", bobs, options), Limits(), workers)
        message, started = bob.open(), cpu_seconds()
        while not message.HasField("done"):
            message = bob.receive(alice.receive(message))
        self.seconds += cpu_seconds() - started
        self.bits += alices.size
        self.leaked_bits += message.done.leaked_bits
        self.entropy += alices.size * binary_entropy(message.done.corrected_errors / alices.size)

    def figures(self) -> tuple[float, float]:
        return self.leaked_bits / self.entropy, self.bits / self.seconds / 1e6


@click.command(help=__doc__)
@click.option("--qbers", type=list_of(RATE), default="0.5%,1%,2%,5%,8%")
@click.option("--bits", default=1 << 22)
@click.option("--blocks", default=30)
def main(qbers: list[float], bits: int, blocks: int) -> None:
    rows = []
    for kernel in usable_kernels()[:-1] or usable_kernels():
        workers = Workers(kernel, threads=1)
        for qber in qbers:
            ldpc, polar = Tally("ldpc-fast"), Tally("polar")
            for keys in islice(Channel(qber).pairs(bits, 1), blocks):
                for tally in ldpc, polar:
                    tally.reconcile(*keys, qber, workers)
            rows.append(
                [kernel, f"{qber:.1%}", *ldpc.figures(), *polar.figures(), ldpc.seconds / polar.seconds]
            )
    print_table(["kernel", "QBER", "ldpc-fast: f", "Mbit/s", "polar: f", "Mbit/s", "times as fast"], rows)


if __name__ == "__main__":
    main()
