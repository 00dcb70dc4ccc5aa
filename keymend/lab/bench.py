"""Pushes simulated blocks through a pair of daemons and totals their reports."""

import asyncio
import secrets
import time
import warnings
from collections import Counter
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import aclosing, closing
from dataclasses import dataclass, field
from itertools import chain, islice, tee
from typing import Any

from keymend.client import Result, Secret
from keymend.client.asynchronous import connection_of
from keymend.client.streams import AsyncResults
from keymend.client.window import Window
from keymend.common.amplify.length import Terms
from keymend.common.bits import Bits, BitString
from keymend.common.block.options import Options
from keymend.common.block.report import Report
from keymend.common.entropy import binary_entropy, gaussian_capacity
from keymend.common.session.refill import RESERVED_PADS
from keymend.common.state.pads import MAX_KEY_BYTES
from keymend.common.wire.transcript import PAD_BYTES, Role
from keymend.inputs.arguments import Wishes
from keymend.inputs.judgement import KeyWarning
from keymend.inputs.symbols import Samples
from keymend.lab.channel import Channel, GaussianChannel
from keymend.lab.local_pair import LocalPair

# Up to so many bytes of keys are made before the clock starts. Making any further keys is part of the time
# measured.
_PREPARED_BYTES = 1 << 30
MAX_BITS_IN_FLIGHT = 1 << 29

Ending = Result | Secret
# These are Alice's input, Bob's input, and the class labels of Bob's bits if he has any.
Keys = tuple[BitString, BitString, Bits | None] | tuple[Samples, Samples, None]
Endings = AsyncGenerator[tuple[Ending, Ending], None]  # Each item is Alice's result for a block, and Bob's.


@dataclass
class Totals:
    """Holds the sums over the blocks of one run, as Bob's reports give them."""

    blocks: int = 0
    mismatched: int = 0  # The two sites got different keys from so many blocks.
    input_bits: int = 0
    leaked_bits: int = 0
    spent_bits: int = 0  # These bits were leaked, sampled or discarded.
    feedback_bits: int = 0
    key_entropy: float = 0  # This is the Shannon limit on the leak, for the bits that stayed in the key.
    input_entropy: float = 0  # This is the same limit for all of the input bits.
    round_trips: int = 0
    messages: int = 0
    seconds: float = 0
    bob_cpu_seconds: float = 0
    cluster: dict[str, int | None] = field(default_factory=dict)
    kernel: str | None = None
    secret_bits: int | None = None  # Each node got so many secret bits, if the blocks were distilled.
    snr: float | None = None  # This is set only for a Gaussian channel.
    failures: Counter[str] = field(default_factory=Counter)

    def add(self, alices: Ending, bobs: Ending, keys: Keys) -> None:
        """Adds one block to the sums. A block that failed is charged as if all of its bits had leaked."""
        bob: Report = bobs.report if isinstance(bobs, Secret) else bobs
        if isinstance(bobs, Secret):
            self.secret_bits = (self.secret_bits or 0) + bobs.secret_bits
        self.blocks += 1
        self.input_bits += bob.input_bits
        self.round_trips += bob.round_trips
        self.messages += bob.messages
        self.mismatched += alices.key != bobs.key
        self.kernel = bob.kernel
        if bob.qber is None:
            self.failures[str(bob.reason_code)] += 1
            leaked = spent = key_bits = bob.input_bits
            entropy = (
                1.0 if isinstance(keys[0], Samples) else binary_entropy((keys[0] ^ keys[1]).count() / spent)
            )
        else:
            # Methods are compared on the same simulated bits, so each is charged for its own leak alone.
            leaked = bob.leaked_bits - bob.disclosed_elsewhere_bits
            key_bits, entropy = bob.key_bits, binary_entropy(bob.qber)
            spent = leaked + bob.sampled_bits + bob.discarded_bits
            self.feedback_bits += bob.feedback_bits
        self.leaked_bits += leaked
        self.spent_bits += spent
        self.key_entropy += key_bits * entropy
        self.input_entropy += bob.input_bits * entropy

    def summary(self) -> dict[str, Any]:
        """Returns the figures to print: efficiencies, means for each block, and speeds."""
        secret = {}
        if self.secret_bits is not None:
            secret = {
                "secret_bits": self.secret_bits,
                "secret_mbit_per_s": self.secret_bits / self.seconds / 1e6,
            }
        kept = max(self.input_bits - self.spent_bits - self.feedback_bits, 0) / self.input_bits
        speed = self.input_bits / self.seconds / 1e6
        symbols = {"beta": kept / gaussian_capacity(self.snr), "msymbols_per_s": speed} if self.snr else {}
        return {
            "blocks": self.blocks,
            "failed": self.failures.total(),
            "mismatched": self.mismatched,
            "efficiency": self.leaked_bits / self.key_entropy if self.key_entropy else None,
            "net_efficiency": self.spent_bits / self.input_entropy if self.input_entropy else None,
            "round_trips": self.round_trips / self.blocks,
            "messages": self.messages / self.blocks,
            "mbit_per_s": speed,
            **symbols,
            **secret,
            "seconds": self.seconds,
            "bob_cpu_seconds": self.bob_cpu_seconds,
            **self.cluster,
            "kernel": self.kernel,
            "failure_reasons": dict(self.failures),
        }


@dataclass(frozen=True)
class Workload:
    """Describes the blocks of one run, and how they are submitted."""

    channel: Channel | GaussianChannel
    block_bits: int
    blocks: int
    options: Options
    seed: int = 1
    in_flight: int | None = 1  # With None, the client chooses how many blocks are in flight.
    terms: Terms | None = None  # With terms, each block is distilled into a secret key.


def room_for(in_flight: int) -> dict[str, Any]:
    """Returns the settings that let the daemons take `in_flight` blocks at a time."""
    return {"max_open_blocks": max(2 * in_flight, 256), "max_blocks_in_flight": max(in_flight, 64)}


async def run_bench(pair: LocalPair, load: Workload, on_block: Callable[[], None] = lambda: None) -> Totals:
    """Runs a workload through the pair and returns its totals. It calls `on_block` after each block."""
    # Warnings about the keys do not apply, since they are simulated and come again in later runs.
    warnings.simplefilter("ignore", KeyWarning)
    await _top_up(pair, load)
    channel, totals = load.channel, Totals()
    keys: Iterator[Keys] = islice(channel.labelled_pairs(load.block_bits, load.seed), load.blocks)
    if isinstance(channel, GaussianChannel):
        totals.snr, block_bytes = channel.snr, 5 * load.block_bits
    else:
        block_bytes = load.block_bits // 4 + load.block_bits * bool(channel.class_qbers) + 1
    prepared = await asyncio.to_thread(list, islice(keys, max(_PREPARED_BYTES // block_bytes, 1)))
    submitted, compared = tee(chain(prepared, keys))
    run = secrets.token_hex(4)
    blocks = ((f"{run}-{number}", each) for number, each in enumerate(submitted))
    started, bobs_cpu = time.perf_counter(), pair.cpu_seconds(Role.BOB)
    async with aclosing(_endings(pair, load, blocks)) as endings:
        for each in compared:
            totals.add(*await anext(endings), each)
            on_block()
        totals.seconds = time.perf_counter() - started
        totals.bob_cpu_seconds = pair.cpu_seconds(Role.BOB) - bobs_cpu
    if (status := await pair.clients[Role.BOB].status()).dask_workers is not None:
        totals.cluster = {"dask_jobs": status.dask_jobs, "dask_fallbacks": status.dask_fallbacks}
    return totals


def _most_in_flight(load: Workload) -> int:
    """Returns how many blocks may be in flight: as many as were asked for, within `MAX_BITS_IN_FLIGHT`."""
    held_bits = load.block_bits * (17 if isinstance(load.channel, GaussianChannel) else 1)
    return max(min(load.in_flight or load.blocks, MAX_BITS_IN_FLIGHT // held_bits), 1)


def _key_and_size(held: BitString | Samples) -> tuple[bytes | Samples, int]:
    return (held.data, held.size) if isinstance(held, BitString) else (held, len(held))


async def _endings(pair: LocalPair, load: Workload, blocks: Iterator[tuple[str, Keys]]) -> Endings:
    """Streams the blocks to both daemons, and yields Alice's and Bob's results for each block, in order."""
    in_flight = load.in_flight and _most_in_flight(load)

    def submit(role: Role, source: Iterator[tuple[str, Keys]]) -> AsyncResults[Any]:
        items = (
            (name, *_key_and_size(bob), labels) if role is Role.BOB else (name, *_key_and_size(alice), None)
            for name, (alice, bob, labels) in source
        )
        window = Window[Any](items, Wishes(load.options, load.terms), in_flight)
        return AsyncResults(connection_of(pair.clients[role]), window)

    first, second = tee(blocks)
    with closing(submit(Role.ALICE, first)) as alices, closing(submit(Role.BOB, second)) as bobs:
        async for ending in alices:
            yield ending, await anext(bobs)


async def _top_up(pair: LocalPair, load: Workload) -> None:
    """Adds random authentication key at both sites until there is a pad for every block, and the reserve.

    It does nothing if the run will spend no pads.
    """
    while (status := await pair.clients[Role.BOB].status()).wegman_carter or load.terms:
        missing = (load.blocks + RESERVED_PADS) * PAD_BYTES - status.authentication_bits_left // 8
        if missing <= 0:
            return
        key_id, key = secrets.token_hex(8), secrets.token_bytes(min(missing, MAX_KEY_BYTES))
        for client in pair.clients.values():
            await client.add_authentication_key(key_id, key)
