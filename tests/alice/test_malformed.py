"""A peer that sends malformed or out-of-order messages gets a protocol error, and crashes nothing."""

from functools import cache

import pytest
from google.protobuf.descriptor import FieldDescriptor as Field
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from keymend.common.block.methods import METHODS
from keymend.common.errors import REPORTED
from keymend.common.wire.transcript import Role
from keymend.v1 import peer_pb2 as wire
from tests.conversation import converse, keys, wrong_word

PAIR = keys(5000, 0.04)
NUMBERS = st.sampled_from([0, 1, 2, 3, 63, 64, 65, 255, 5000, 1 << 14, 1 << 24, 1 << 31, (1 << 32) - 1])
VALUES = {
    Field.CPPTYPE_UINT32: NUMBERS,
    Field.CPPTYPE_UINT64: NUMBERS | st.just((1 << 64) - 1),
    Field.CPPTYPE_DOUBLE: st.floats() | st.floats(0, 0.5),
    Field.CPPTYPE_BOOL: st.booleans(),
}


def run(method, alter=lambda _: None):
    with wrong_word():
        return converse(*PAIR, method=method, sample_bits=8, alter=alter)


@cache
def honest(method):
    talk = run(method)
    assert talk.keys[0] == talk.keys[1]
    kinds = {"alice": wire.AliceMessage, "bob": wire.BobMessage}
    return [kinds[sender].FromString(raw) for sender, raw in talk.messages[:-1]]


def at_step(step, change):
    steps = iter(range(100_000))
    return lambda message: change(message) if next(steps) == step else None


def value_for(field, old, data):
    if field.type == Field.TYPE_STRING:
        return data.draw(st.text(max_size=200))
    if field.type == Field.TYPE_BYTES:
        same_size = st.randoms(use_true_random=True).map(lambda random: random.randbytes(len(old)))
        return data.draw(
            st.sampled_from([b"", old[1:], old + b"\0", 2 * old, b"\xff" * len(old)]) | same_size
        )
    return data.draw(VALUES[field.cpp_type])


def damage(message, data):
    """Changes one field, at any depth; fields that are set are the likelier."""
    fields = [field for field, _ in message.ListFields()] * 6 + list(message.DESCRIPTOR.fields)
    if not fields:
        return
    field = data.draw(st.sampled_from(fields))
    held = getattr(message, field.name)
    if data.draw(st.integers(0, 9)) == 9:
        message.ClearField(field.name)
    elif field.message_type and field.is_repeated:
        damage(held[-1] if held and data.draw(st.integers(0, 4)) < 4 else held.add(), data)
    elif field.message_type:
        held.SetInParent()
        damage(held, data)
    elif field.is_repeated:
        old = held.pop() if held and data.draw(st.booleans()) else b""
        held.append(value_for(field, old, data))
    else:
        setattr(message, field.name, value_for(field, held, data))


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=250)
@given(data=st.data())
def test_any_damaged_field_ends_in_a_named_error_or_the_right_key(method, data):
    steps = len(honest(method))
    step = data.draw(st.integers(0, min(steps - 1, 7)) | st.integers(0, steps - 1))
    talk = run(method, at_step(step, lambda message: damage(message, data)))
    if talk.error:
        assert talk.error.reason in REPORTED
    else:
        assert talk.keys[0] == talk.keys[1]
    # A claim of Bob's about earlier attempts may pass the cap, and then she says nothing. What he says was
    # disclosed under other ids is reported, but is not this block's to cap.
    cap, account = 1 if METHODS[method].low_rate else 0.8, talk.alice.account
    assert account.spent_bits - account.elsewhere_bits <= cap * 5000 + 512 or not talk.parsed(Role.ALICE)


@pytest.mark.parametrize("method", METHODS)
@settings(max_examples=60)
@given(data=st.data())
def test_a_message_of_another_step_or_method_is_a_protocol_error(method, data):
    def kind(message):
        body = message.WhichOneof("body")
        inner = getattr(message, body).WhichOneof("method") if body in ("ask", "answer") else None
        return body, inner, hasattr(message, "accept") and message.HasField("accept")

    step = data.draw(st.integers(0, min(len(honest(method)) - 1, 5)))
    due = honest(method)[step]
    others = {kind(m): m for name in METHODS for m in honest(name) if type(m) is type(due)}
    wrong = data.draw(st.sampled_from([type(due)(), *others.values()]))
    # Done is in order whenever Ask is.
    assume(kind(wrong) != kind(due) and {kind(wrong)[0], kind(due)[0]} != {"ask", "done"})
    assert run(method, at_step(step, lambda _: wrong)).error.reason == "protocol_error"


def huge_framing(message):
    message.answer.ldpc.framing.frames = 1 << 31


def huge_degree(message):
    message.answer.ldpc.code.degrees[-1] = 1 << 30


def unsorted_degrees(message):
    message.answer.ldpc.code.degrees.reverse()


def nan_qber(message):
    message.answer.ldpc.code.qber = float("nan")


def false_credit(message):
    message.answer.ldpc.code.punctured_bits = 4000


def short_syndrome(message):
    message.answer.ldpc.reveals[0].parities = bytes(8)


def unknown_frame(message):
    message.answer.ldpc.reveals[0].frame = 9


def no_tag(message):
    message.ClearField("key_hash")


@pytest.mark.parametrize("method", ["ldpc", "ldpc-classic"])
@pytest.mark.parametrize(
    "change",
    [
        huge_framing,
        huge_degree,
        unsorted_degrees,
        nan_qber,
        false_credit,
        short_syndrome,
        unknown_frame,
        no_tag,
    ],
)
def test_fields_that_would_size_an_allocation_or_reach_the_kernel(method, change):
    assert (
        converse(*PAIR, method=method, qber_hint=0.04, alter=at_step(1, change)).error.reason
        == "protocol_error"
    )


def test_sides_that_count_the_leak_differently_get_no_key():
    def undercount(message):
        if isinstance(message, wire.BobMessage) and message.HasField("done"):
            message.done.leaked_bits -= 1

    assert "leaked bits" in converse(*PAIR, alter=undercount).error.detail
