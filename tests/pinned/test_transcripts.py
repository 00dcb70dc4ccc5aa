"""Every message, report and key of some seeded blocks, through the public `Side`.

A change that is meant to alter them rewrites the record: `python -m tests.pinned.test_transcripts`.
"""

import hashlib
import json
import warnings
from collections import Counter
from pathlib import Path
from unittest import mock

import pytest
from google.protobuf.message import Message

import keymend
from keymend.v1 import peer_pb2 as wire
from tests.conftest import as_in_a_new_process
from tests.pinned.cases import CASES

RECORD = Path(__file__).with_name("transcripts.json")
# These depend on the CPU or on the clock. The length of the kernel's name is a part of `wire_bytes`.
_OF_THE_MACHINE = "kernel", "seconds", "wire_bytes", "epsilon_forgery"


def seeded_bytes():
    """Returns a stand-in for the OS's randomness, in which draws of different sizes may change places."""
    draws = Counter()

    def draw(size):
        draws[size] += 1
        return hashlib.shake_128(f"{size} {draws[size]}".encode()).digest(size)

    return draw


def canonical(value):
    """Names fields by their numbers, and rounds the figures whose last digit depends on the CPU."""
    if isinstance(value, Message):
        fields = {field: each for field, each in value.ListFields() if field.name != "kernel"}
        return {f.number: len(each) if f.name == "mapping" else canonical(each) for f, each in fields.items()}
    if isinstance(value, dict):
        return {name: canonical(each) for name, each in value.items() if each not in (None, 0, False)}
    if isinstance(value, bytes):
        return hashlib.sha256(value).hexdigest()[:12]
    if isinstance(value, float):
        return f"{value:.5g}"
    return value if isinstance(value, str | int | None) else [*map(canonical, value)]


def summary_of(message):
    if message.HasField("abort"):
        return f"abort {message.abort.reason}"  # Its words are pinned in the other side's report.
    return canonical(repr(canonical(message)).encode())


def run_once(case, inputs):
    alice = keymend.Side("alice", inputs[0], seed=34, **case.both | case.alice)
    bob = keymend.Side("bob", inputs[1], **case.both | case.bob)
    messages, raw = [], bob.start()
    while raw is not None:
        receiver, kind = (bob, wire.AliceMessage) if len(messages) % 2 else (alice, wire.BobMessage)
        messages.append(summary_of(kind.FromString(raw)))
        raw = receiver.receive(raw)
    found = {"messages": " ".join(messages) if len(messages) < 16 else canonical(repr(messages).encode())}
    for name, side in ("alice", alice), ("bob", bob):
        result = side.result
        fields = getattr(result, "report", result).to_dict()
        code, remedy, reason = fields.pop("reason_code"), fields.pop("remedy"), fields["reason"] or ""
        assert reason.startswith(f"{code}: ") == bool(reason) and reason.endswith(remedy or "")
        fields |= {"key": result.key, "classes": result.class_errors, "said": side.disclosed_bits}
        found[name] = canonical({name: each for name, each in fields.items() if name not in _OF_THE_MACHINE})
    return found


def transcripts_of(name):
    as_in_a_new_process()
    case = CASES[name]
    inputs = case.make()
    with mock.patch("secrets.token_bytes", seeded_bytes()), warnings.catch_warnings(action="ignore"):
        return [run_once(case, inputs) for _ in range(case.attempts)]


@pytest.mark.parametrize("name", CASES)
def test_a_seeded_block_goes_as_it_did(name):
    assert transcripts_of(name) == json.loads(RECORD.read_text())[name]


if __name__ == "__main__":
    rows = (f"{json.dumps(name)}: {json.dumps(transcripts_of(name))}" for name in CASES)
    RECORD.write_text("{\n" + ",\n".join(rows) + "\n}\n")
