"""Fuzz targets for all that a daemon parses. Anything but a named refusal is a fault."""

from contextlib import suppress
from dataclasses import replace
from functools import cache
from itertools import count

import numpy as np
from google.protobuf.message import DecodeError

from keymend import Soft
from keymend.client.messages import request_parts
from keymend.common.amplify.length import Terms
from keymend.common.amplify.protocols import BB84
from keymend.common.block.methods import METHODS
from keymend.common.block.options import Options
from keymend.common.block.report import terms_of
from keymend.common.daemon.node_service import block_of
from keymend.common.errors import REPORTED, ProtocolError
from keymend.common.kinds.quadratures import Quadratures
from keymend.common.wire.fields import read_abort
from keymend.common.wire.parsing import parse
from keymend.common.wire.transcript import Role
from keymend.inputs.keys import data_of
from keymend.v1 import node_pb2
from keymend.v1 import peer_pb2 as wire
from tests.conversation import block_from, converse, keys, tree_from, wrong_word
from tests.samples import arrays, quadratures
from tests.sifting import ONE_DECOY, TWO_DECOYS, converse_on, record_of

# Each with a cold start and with a sample. Only the longer blocks have their QBER probed.
_CASES = [
    (method, keys(4200 if method in ("ldpc", "polar") else 700, 0.03), sample_bits, None)
    for method in METHODS
    for sample_bits in (0, 8)
]
_CASES += [("ldpc-fast", keys(1500, 0.01), 8, Terms(1500, 1e-3, budget)) for budget in (None, 1200)]
_CASES += [("ldpc-soft", quadratures(*arrays(size, 0.7)), None, None) for size in (5, 1500)]
_TREE_BITS = 20_000
_CASES += [
    ("ldpc-fast", keys(_TREE_BITS + extra, qber), 0, None) for extra, qber in ((0, 0.01), (70_000, 0.04))
]
_ALICES, _BOBS = keys(1500, 0.2)
_CASES.append(("ldpc-soft", (_ALICES, data_of(Soft(1.4 - 2.8 * _BOBS.unpack()))), None, None))
_PULSES = np.cumsum(np.random.default_rng(1).choice([1, 1, 1, 1, 1, 2, 200], 3000))
_SIFTED_CASES = [
    (record_of(None, 600).detections(), None, 8),
    (record_of(None, 600).detections(_PULSES[:600]), None, 0),
    (record_of(BB84(), 3000, test_share=0.5).detections(_PULSES), BB84(0.9, key_bits=700), 0),
    *(
        (record_of(each, 30_000, 0.002, test_share=0.5).detections(), replace(each, epsilon_sec=0.9), 0)
        for each in (ONE_DECOY, TWO_DECOYS)
    ),
]
_STEPS = 8  # of each side, before the fuzzed message and after it
# An unknown field, long enough that the message is walked before it is parsed.
_BALLAST = b"\x7a\x80\x41" + bytes(0x41 << 7)


class _Enough(Exception):
    pass


def _talk(case, alter=lambda _: None):
    case %= len(_CASES) + len(_SIFTED_CASES)
    with wrong_word(), tree_from(_TREE_BITS):
        if case >= len(_CASES):
            detections, protocol, sample_bits = _SIFTED_CASES[case - len(_CASES)]
            return converse_on(
                detections,
                protocol,
                method="ldpc-fast",
                qber_hint=0.005,
                sample_bits=sample_bits,
                alter=alter,
            )
        method, pair, sample_bits, terms = _CASES[case]
        options = {"sample_bits": sample_bits, "snr_hint": 0.9 if isinstance(pair[0], Quadratures) else None}
        return converse(*pair, method=method, terms=(terms, terms), alter=alter, **options)


def _session(kind, data):
    """Two bytes choose a conversation and a turn in it. The rest is the message that comes instead."""
    if len(data) < 2:
        return
    turns, fuzzed_turn = count(), data[1] % _STEPS

    def alter(message):
        if not isinstance(message, kind):
            return None
        if (turn := next(turns)) > fuzzed_turn + _STEPS:
            raise _Enough
        message = parse(kind, data[2:]) if turn == fuzzed_turn else message
        if message.HasField("abort"):
            read_abort(message.abort)
            raise _Enough
        return message

    with suppress(_Enough):
        talk = _talk(data[0], alter)
        if talk.error:
            assert talk.error.reason in REPORTED
        elif (
            len(
                {
                    (outcome.hash_seed, terms_of(outcome.report), outcome.report.estimate)
                    for outcome in talk.outcomes
                }
            )
            == 1
        ):
            # Only the tags, which are not in play here, can show that a seed or the terms were changed.
            assert talk.keys[0] == talk.keys[1]


@cache
def _honest(sender):
    return [
        bytes([case, turn]) + raw
        for case in range(len(_CASES) + len(_SIFTED_CASES))
        for turn, raw in enumerate([raw for role, raw in _talk(case).messages if role is sender][:_STEPS])
    ]


def to_alice(data):
    _session(wire.BobMessage, data)


def to_bob(data):
    _session(wire.AliceMessage, data)


def framing(data):
    """The walk that applies the caps must let through nothing that protobuf would read otherwise."""
    for kind in wire.LinkRequest, wire.AliceMessage, wire.BobMessage, wire.StoreMessage:
        with suppress(ProtocolError):
            assert parse(kind, _BALLAST + data) == kind.FromString(_BALLAST + data)
    with suppress(DecodeError, ValueError):
        request = node_pb2.ReconcileRequest.FromString(data)
        held = block_of(request, Role.BOB).data
        assert getattr(held, "raw", held.bits.data) == (
            request.key or request.detections.bits or request.samples or request.llrs
        )
    with suppress(DecodeError, ValueError):
        assert block_of(node_pb2.DistilRequest.FromString(data), Role.ALICE).terms


def _framing_seeds():
    messages = [seed[2:] for sender in Role for seed in _honest(sender)]
    batch = wire.LinkRequest(
        hello=wire.Hello(protocol_version=1),
        envelopes=[wire.Envelope(session=1, message=raw, mac=bytes(16)) for raw in messages[:3]],
    )
    request = node_pb2.ReconcileRequest(
        block_id="b", key=b"ke\x80", key_bits=17, qber_hint=0.1, sample_bits=1
    )
    block = block_from("b", record_of(None, 40).detections(_PULSES[:40])[0])
    blocks = block, replace(block, terms=Terms(9), protocol=TWO_DECOYS)
    blocks += tuple(
        block_from("b", held, Options("ldpc-soft"))
        for held in (*quadratures([1, 5, 2]), data_of(Soft([1, -2])))
    )
    return [
        *messages,
        batch.SerializeToString(),
        request.SerializeToString(),
        *(b"".join(request_parts(each)) for each in blocks),
    ]


SEEDS = {to_alice: lambda: _honest(Role.BOB), to_bob: lambda: _honest(Role.ALICE), framing: _framing_seeds}
