"""What the worst messages we know of cost a daemon, beyond an honest block of the same size."""

import asyncio
import random
import zlib
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import grpc
import numpy as np
import psutil

from benchmarks.doubles.mock_peer import MockPeer, mock_of
from benchmarks.doubles.nodes import reconcile_at
from benchmarks.run import PLAIN, Run, Tables, peak_mib, table
from keymend import KeymendError
from keymend.common.bits import BitString, ceil_div
from keymend.common.ldpc import sizes
from keymend.common.ldpc.code import CodeShape, construct
from keymend.common.ldpc.tree.code import LeafShape
from keymend.common.ldpc.tree.frame import UNITS, Kind, Patch, pack_patches, read_patches
from keymend.common.service.tls import MAX_PEER_MESSAGE_BYTES
from keymend.common.wire.fields import bits_message
from keymend.common.wire.transcript import Role
from keymend.lab.channel import Channel
from keymend.lab.local_pair import LocalPair
from keymend.v1 import peer_pb2 as wire

_HONEST_QBER, _BITS = 0.05, 1 << 22


@dataclass(frozen=True)
class Case:
    target: Role
    play: Callable[[MockPeer, int], Awaitable[None]]  # up to and including the hostile message
    method: str | None = None  # of the block that the target's node submits, if any
    compression: grpc.Compression | None = None


def _noise(bits: int) -> BitString:
    return BitString.leading(random.Random(bits).randbytes(ceil_div(bits, 8)), bits)


def _batch(make: Callable[[], bytes]) -> Callable[[MockPeer, int], Awaitable[None]]:
    return lambda mock, _: mock.write(make())


def _many_sessions() -> bytes:
    opens = (wire.BobMessage(open=wire.Open(block_id=str(number))) for number in range(40_000))
    envelopes = (wire.Envelope(session=n, message=m.SerializeToString()) for n, m in enumerate(opens, 1))
    return wire.LinkRequest(envelopes=envelopes).SerializeToString()


def _one_envelope(size: int) -> bytes:
    return wire.LinkRequest(envelopes=[wire.Envelope(session=1, message=bytes(size))]).SerializeToString()


async def _ask(method: str, make: Callable[[wire.Answer, int], wire.Ask], mock: MockPeer, bits: int) -> None:
    opening = wire.Open(block_id=method, method=method, input_bits=bits, qber_hint=0.01, attempt=bytes(16))
    opening.on_a_cluster = make is not _noisiest_tree  # This keeps Alice from taking the tree.
    await mock.say(wire.BobMessage(open=opening))
    await mock.say(
        wire.BobMessage(ask=make(wire.AliceMessage.FromString(await mock.hear() or b"").answer, bits))
    )


def _sizes(size: int, answer: wire.Answer, _: int) -> wire.Ask:
    return wire.Ask(ldpc=wire.LdpcAsk(sizes=bytes([size]) * answer.ldpc.framing.frames))


def _most_questions(_: wire.Answer, bits: int) -> wire.Ask:
    frames = ceil_div(bits, 1 << 20)
    questions = np.arange(1, bits // frames // 4, dtype=np.uint32).tobytes()
    return wire.Ask(cascade=wire.CascadeAsk(questions=[questions] * frames))


def _all_blocks_odd(answer: wire.Answer, _: int) -> wire.Ask:
    odd = bits_message(BitString.pack(np.ones(answer.winnow.parities.size, bool)))
    return wire.Ask(winnow=wire.WinnowAsk(odd_blocks=odd, next_block_bits=2))


async def _answer(make: Callable[[int], wire.Answer], mock: MockPeer, bits: int) -> None:
    await mock.hear()
    await mock.say(
        wire.AliceMessage(accept=wire.Accept(), key_hash=wire.KeyHash(hash_key=bytes(40)), answer=make(bits))
    )


def _code(columns: int, low: int, high: int, mean: float, rows: int, bits: int) -> wire.Answer:
    """Columns of two degrees, and a syndrome of noise."""
    columns = min(columns, bits // 64)
    heavy, frames = int(columns * (mean - low) / (high - low)), bits // 64 // columns
    shape = CodeShape(((low, columns - heavy), (high, heavy)), min(rows, columns // 2))
    degrees, counts = zip(*shape.columns_by_degree, strict=True)
    fingerprint, parities = construct(shape).fingerprint, _noise(64 * shape.rows).data
    return wire.Answer(
        ldpc=wire.LdpcAnswer(
            framing=wire.LdpcFraming(frames=frames, columns=columns),
            code=wire.LdpcCode(
                degrees=degrees, counts=counts, rows=shape.rows, fingerprint=fingerprint, qber=0.1
            ),
            reveals=[wire.LdpcReveal(frame=frame, parities=parities) for frame in range(frames)],
        )
    )


def _padded_code(bits: int) -> wire.Answer:
    answer = _code(1 << 14, 2, 4, 3, 128, bits)
    answer.ldpc.code.degrees.extend([0] * 500_000)
    answer.ldpc.code.counts.extend([0] * 500_000)
    return answer


def _smallest_cascade_blocks(bits: int) -> wire.Answer:
    frames = ceil_div(bits, 1 << 20)
    parities = bits_message(_noise(frames * ceil_div(bits // frames, 3)))
    return wire.Answer(cascade=wire.CascadeAnswer(qber=0.25, parities=parities))


def _smallest_winnow_blocks(bits: int) -> wire.Answer:
    return wire.Answer(winnow=wire.WinnowAnswer(block_bits=2, parities=bits_message(_noise(bits // 2))))


def _polar(counts: Callable[[int], bytes], segments: int, bits: int) -> wire.Answer:
    """The shortest frames, with nothing told, and checks that are noise."""
    frames = max(bits >> 20, 1)
    words = bits // 64 // frames
    ends = np.arange(1, segments + 1, dtype=np.uint32) * (words // segments)
    reveal = wire.PolarReveal(counts=counts(words), ends=ends.tobytes(), checks=_noise(16 * segments).data)
    return wire.Answer(polar=wire.PolarAnswer(frames=frames, reveals=[reveal] * frames))


def _highest_estimate(answer: wire.Answer, _: int) -> wire.Ask:
    return wire.Ask(
        polar=wire.PolarAsk(quantised_qber=0, quantised_spread=63, passed=bytes(2 * answer.polar.frames))
    )


def _noisiest_tree(answer: wire.Answer, _: int) -> wire.Ask:
    opened = sum(patch.units for each in answer.tree.reveals for patch in read_patches(each.patches))
    ask = wire.TreeAsk(quantised_qber=160, quantised_spread=63, quantised_entropy=255)
    ask.progress = (2 * opened).to_bytes(2, "little")
    return wire.Ask(tree=ask)


def _densest_leaves(bits: int) -> wire.Answer:
    """Leaves of a quarter of the frame, each with a code of its own, and syndromes of noise."""
    columns = -(-bits // (64 * UNITS)) * UNITS // 4
    shapes = [
        LeafShape(columns, columns, columns // 2 - leaf, 0, 0, 3, columns * 3 // 10, 32, 0, 0)
        for leaf in range(4)
    ]
    patches = [Patch(64 * leaf, 64, Kind.CODE, shape=shape) for leaf, shape in enumerate(shapes)]
    parities = _noise(64 * sum(shape.core_rows for shape in shapes)).data
    reveal = wire.TreeReveal(patches=pack_patches(patches), parities=parities, checks=bytes(8))
    return wire.Answer(tree=wire.TreeAnswer(qber=0.1, quantised_entropy=255, reveals=[reveal]))


def _to_alice(method: str, make: Callable[[wire.Answer, int], wire.Ask]) -> Case:
    return Case(Role.ALICE, partial(_ask, method, make), method)


def _to_bob(method: str, make: Callable[[int], wire.Answer]) -> Case:
    return Case(Role.BOB, partial(_answer, make), method)


_BATCHES: dict[str, tuple[Callable[[], bytes], grpc.Compression | None]] = {
    "not protobuf": (lambda: b"\xff" * 9, None),
    "ten million empty envelopes": (lambda: b"\x12\x00" * 10_000_000, None),
    "the longest batch": (lambda: _one_envelope(MAX_PEER_MESSAGE_BYTES - 64), None),
    "256 MiB of zeros, compressed": (lambda: _one_envelope(1 << 28), grpc.Compression.Gzip),
}
CASES = {
    **{
        f"{role}: {name}": Case(role, _batch(make), compression=compression)
        for role in Role
        for name, (make, compression) in _BATCHES.items()
    },
    "alice: 40,000 sessions": Case(Role.ALICE, _batch(_many_sessions)),
    "alice: every power sum": _to_alice("ldpc-fast", partial(_sizes, sizes.for_sums(64))),
    "alice: every row": _to_alice("ldpc", partial(_sizes, sizes.for_rows(sizes.MAX_ROWS))),
    "alice: most questions": _to_alice("cascade", _most_questions),
    "alice: all blocks odd": _to_alice("winnow", _all_blocks_odd),
    "alice: the highest estimate": _to_alice("polar", _highest_estimate),
    "alice: the noisiest tree": _to_alice("ldpc", _noisiest_tree),
    "bob: the densest leaves": _to_bob("ldpc", _densest_leaves),
    "bob: counts that unpack to 128 MiB": _to_bob(
        "polar", partial(_polar, lambda _: zlib.compress(bytes(1 << 27)), 1)
    ),
    "bob: one hopeless segment": _to_bob(
        "polar", partial(_polar, lambda words: zlib.compress(bytes(words)), 1)
    ),
    "bob: a thousand segments": _to_bob("polar", partial(_polar, lambda _: b"", 1024)),
    "bob: a padded code": _to_bob("ldpc", _padded_code),
    "bob: degrees 1 and 128 in 128 rows": _to_bob("ldpc", partial(_code, 1 << 13, 1, 128, 10, 128)),
    "bob: degrees 1 and 128 in 800 rows": _to_bob("ldpc", partial(_code, 1 << 14, 1, 128, 10, 800)),
    "bob: the densest code": _to_bob("ldpc", partial(_code, 1 << 14, 3, 30, 10, 1 << 13)),
    "bob: the shortest frames": _to_bob("ldpc", partial(_code, 256, 3, 30, 10, 128)),
    "bob: smallest Cascade blocks": _to_bob("cascade", _smallest_cascade_blocks),
    "bob: smallest Winnow blocks": _to_bob("winnow", _smallest_winnow_blocks),
}


async def provoke(pair: LocalPair, case: Case, bits: int, wait_seconds: float = 120) -> str:
    """Returns what the daemon did about it."""
    async with mock_of(pair, case.target.peer, case.compression) as mock, asyncio.TaskGroup() as calls:
        if case.method:
            node = calls.create_task(_submit(pair, case.target, case.method, bits))
        await case.play(mock, bits)
        try:
            async with asyncio.timeout(wait_seconds):
                raw = await mock.hear()
        except TimeoutError:
            return "ignored"
        finally:
            if case.method:
                node.cancel()
    if raw is None:
        return "hung up"
    reply = (wire.AliceMessage if case.target is Role.ALICE else wire.BobMessage).FromString(raw)
    return reply.abort.reason or "answered"


async def _submit(pair: LocalPair, role: Role, method: str, bits: int) -> None:
    """Under the method's name, or Bob would hold one method's leak against the next."""
    with suppress(KeymendError):
        await pair.clients[role].reconcile(method, _noise(bits).data, method=method)


@contextmanager
def _cost(pair: LocalPair, role: Role) -> Iterator[list[float]]:
    """Fills in the rise of the daemon's peak memory in MiB, and of its CPU seconds."""
    daemon, cost = psutil.Process(pair.processes[role].pid), list[float]()
    Path(f"/proc/{daemon.pid}/clear_refs").write_text("5")
    mib, seconds = peak_mib(pair, role), sum(daemon.cpu_times()[:2])
    yield cost
    cost += peak_mib(pair, role) - mib, sum(daemon.cpu_times()[:2]) - seconds


async def _honest(role: Role, method: str) -> list[float]:
    keys = next(Channel(_HONEST_QBER).pairs(_BITS, 1))
    async with LocalPair() as pair:
        with _cost(pair, role) as cost:
            await reconcile_at(pair, "b", *keys, method=method)
    return cost


async def _hostile(case: Case) -> list[float]:
    async with LocalPair() as pair:
        with _cost(pair, case.target) as cost:
            await provoke(pair, case, _BITS, 120 if case.method else 2)
    return cost


def measure(_: Run) -> Tables:
    honest = cache(lambda role, method: asyncio.run(_honest(role, method)) if method else [0, 0])
    extra: dict[str, list[list[float]]] = {}
    for name, case in CASES.items():
        costs = zip(asyncio.run(_hostile(case)), honest(case.target, case.method), strict=True)
        kind = "any about a block" if case.method else name.partition(": ")[2]
        extra.setdefault(kind, []).append([hostile - usual for hostile, usual in costs])
    rows = [[kind, *map(max, zip(*each, strict=True))] for kind, each in extra.items()]
    return {"hostile": table({"message": PLAIN, "most MiB": "{:+.0f}", "most CPU seconds": "{:+.2f}"}, rows)}
