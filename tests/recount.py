"""Recounts a block's cost from its serialised messages, by docs/protocol.md, with no product code."""

import math
from collections import Counter

import numpy as np

from keymend.v1 import peer_pb2 as wire


def _unpacked(bits):
    return np.unpackbits(np.frombuffer(bits.data, np.uint8), count=bits.size).view(bool)


def pulses_in(bases):
    """Bob's pulse numbers."""
    numbers, value, shift, gaps = [], 0, 0, []
    for byte in bases.pulses:
        value, shift = value | (byte & 127) << shift, shift + 7
        if byte < 128:
            numbers.append(value)
            value = shift = 0
    for number in (rest := iter(numbers)):
        gaps += [number] if number else [1] * next(rest)
    return np.cumsum(gaps or [1] * bases.bases.size) - 1


def sifted_rows(bases, sifted):
    """Which of Bob's detections make the key, and which the test."""
    rows = (
        np.flatnonzero(_unpacked(sifted.paired)) if sifted.HasField("paired") else np.arange(bases.bases.size)
    )
    bobs = _unpacked(bases.bases)
    rows = rows[bobs[rows] == _unpacked(sifted.bases)]
    if not sifted.HasField("test_bits"):
        return rows, rows[:0]
    key = rows[~bobs[rows]]
    return key[_unpacked(sifted.subset)] if sifted.HasField("subset") else key, rows[bobs[rows]]


def _verdict_bits(opening, input_bits):
    """For the checks' verdicts, and for the count of errors that one decoy needs."""
    checked, one_decoy = opening.HasField("terms") or opening.maps, len(opening.protocol.intensities) == 2
    return 2 * checked + input_bits.bit_length() * one_decoy


def _after_polar_steps(answer, frames):
    """What an answer of the polar method, or of the tree, costs."""
    polar, tree = answer.polar.reveals, answer.tree.reveals
    assert all(len(reveal.lanes.data) == -(-reveal.lanes.size // 8) for reveal in polar)
    leaked = sum(reveal.lanes.size + 8 * len(reveal.checks) for reveal in polar)
    return {
        "leaked_bits": leaked + sum(8 * len(reveal.parities + reveal.checks) for reveal in tree),
        "feedback_bits": answer.HasField("polar") * (16 + 16 * frames)
        + answer.HasField("tree") * (24 + 16 * frames),
    }


def recount(messages):
    """`messages` is a list of (sender, bytes)."""
    totals, tags, frames, columns, input_bits = Counter(), 0, 0, 0, 0
    opening, earlier, bases, class_bits = wire.Open(), 0, None, 0
    for sender, raw in messages:
        totals.update(messages=1, wire_bytes=len(raw))
        if sender == "bob":
            message = wire.BobMessage.FromString(raw)
            input_bits = input_bits or message.open.input_bits
            opening = message.open if message.HasField("open") else opening
            bases = message.bases if message.HasField("bases") else bases
            totals["sampled_bits"] += message.sample.size
            totals["leaked_bits"] += message.done.disclosed_elsewhere_bits
            totals["feedback_bits"] += 40 * message.HasField("defect")
            totals["round_trips"] += not message.HasField("abort")
            continue
        message = wire.AliceMessage.FromString(raw)
        earlier += message.accept.earlier_leaked_bits
        totals["leaked_bits"] += message.accept.earlier_leaked_bits
        totals["feedback_bits"] += message.accept.earlier_feedback_bits + 40 * message.HasField("defect")
        if message.HasField("sifted"):
            input_bits, tests = sifted_rows(bases, message.sifted)[0].size, opening.HasField("protocol")
            class_bits = len(message.sifted.key_intensities) + (not tests)
        first, answer = message.HasField("key_hash") and not tags, message.answer
        totals["feedback_bits"] += first * _verdict_bits(opening, input_bits)
        if message.HasField("key_hash"):
            assert message.key_hash.value < 2 ** (41 + tags)
            totals["leaked_bits"] += 41 + tags
            totals["feedback_bits"] += 1 + (0 if tags else input_bits.bit_length())
            tags += 1
        if answer.HasField("plain"):
            totals["leaked_bits"] = earlier + sum(range(41, 41 + tags)) + answer.plain.size
        key_bits = input_bits - totals["sampled_bits"]
        if first and opening.method in ("ldpc", "ldpc-fast") and key_bits > 256:
            totals["feedback_bits"] += 8 + 16 * 2 ** (class_bits or opening.class_bits)
        totals["feedback_bits"] += 16 * (first and (opening.maps or opening.HasField("quantised_capacity")))
        if answer.HasField("ldpc"):
            columns = columns or sum(answer.ldpc.soft_code.class_columns)  # power sums are of the core
            frames, columns = frames or answer.ldpc.framing.frames, columns or answer.ldpc.framing.columns
            totals["leaked_bits"] += (
                8 * len(answer.ldpc.probe.parities) - frames * answer.ldpc.code.punctured_bits
            )
            for reveal in answer.ldpc.reveals:
                totals["leaked_bits"] += 8 * len(reveal.parities) * (not answer.ldpc.repeated)
                totals["leaked_bits"] += reveal.punctured_values.size
                totals["leaked_bits"] += len(reveal.power_sums) * (64 * columns).bit_length()
            totals["feedback_bits"] += (16 if opening.method == "ldpc-soft" else 8) * frames
        frames = frames or answer.polar.frames or len(answer.tree.reveals)
        totals.update(_after_polar_steps(answer, frames))
        totals["leaked_bits"] += answer.cascade.parities.size
        totals["discarded_bits"] += answer.winnow.parities.size + answer.winnow.syndromes.size
        totals["feedback_bits"] += answer.cascade.parities.size + answer.winnow.parities.size
    return dict(totals)


def assert_counted(report, messages):
    counted = recount(messages)
    assert len(counted) == 7
    assert {name: getattr(report, name) for name in counted} == counted


def _lost_bits(messages, entropy):
    """What the defects cost. Of two that are of one kind, only the greater counts."""
    said = [(wire.BobMessage if who == "bob" else wire.AliceMessage).FromString(raw) for who, raw in messages]
    size, by_kind = said[0].open.input_bits, {}
    for bases, sifted in zip(said[2::2], said[3::2], strict=False):
        size = sifted_rows(bases.bases, sifted.sifted)[0].size if sifted.HasField("sifted") else size
    for defect in sorted((each.defect for each in said), key=lambda each: each.known + each.skew):
        by_kind[max(defect.cause, 6)] = math.ceil((defect.known * size + defect.skew * entropy) / 65535)
    return sum(by_kind.values())


def hashed_bits(messages, estimate=None):
    """The length of a distilled block's hash, by docs/protocol.md, from the attempt that gave it."""
    counted = recount(messages)
    alices = [wire.AliceMessage.FromString(raw) for sender, raw in messages if sender == "alice"]
    terms, sampled = alices[0].accept.terms, counted["sampled_bits"]
    charged = sum(counted[f"{kind}_bits"] for kind in ("leaked", "feedback", "sampled", "discarded"))
    charged += wire.BobMessage.FromString(messages[0][1]).open.ledger_bits + alices[0].accept.ledger_bits
    if sampled:
        rates = (rate := sum(each.sample_errors for each in alices) / sampled), 1 - rate
        charged += sampled.bit_length() + math.ceil(-sampled * sum(p * math.log2(p) for p in rates if p))
    if terms.HasField("leak_budget"):
        assert charged <= terms.leak_budget
    entropy = terms.entropy_bits if terms.entropy_bits < math.inf else estimate
    lost = _lost_bits(messages, entropy)
    fixed = terms.HasField("leak_budget") and terms.entropy_bits < math.inf and not lost
    charged = (terms.leak_budget if terms.HasField("leak_budget") else charged) + 56 * (not fixed)
    return math.floor(entropy - lost - charged - 2 * math.log2(1 / terms.epsilon_pa) + 2)
