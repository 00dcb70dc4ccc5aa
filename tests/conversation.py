"""Joins the two sessions in memory, through serialised messages."""

from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from unittest import mock

import numpy as np

from keymend.alice.methods.ldpc import Ldpc, LdpcFast
from keymend.alice.session import AliceSession
from keymend.bob import methods
from keymend.bob.session import BobSession
from keymend.bob.workers import Workers
from keymend.common.bits import BitString
from keymend.common.block.block import Block
from keymend.common.block.input import Input
from keymend.common.block.methods import METHODS
from keymend.common.block.options import Options
from keymend.common.errors import BlockError
from keymend.common.leakage.account import Limits
from keymend.common.session.attempt import Context
from keymend.common.wire.transcript import Role, Transcript
from keymend.inputs.keys import data_of
from keymend.lab.channel import Channel
from keymend.v1 import peer_pb2 as wire

WORKERS = Workers()
# The methods that `leak_cap` and `qber_limit` apply to, and that are made for a low QBER.
LIMITED = [name for name in METHODS if name != "ldpc-soft"]


def keys(bits, qber, seed=1, **channel):
    return next(Channel(qber, **channel).pairs(bits, seed))


@dataclass
class Conversation:
    alice: AliceSession
    bob: BobSession
    messages: list = field(default_factory=list)  # (sender, bytes)
    error: BlockError | None = None
    outcomes: tuple = ()

    @property
    def report(self):
        assert self.error is None, self.error
        return self.outcomes[0].report

    @property
    def keys(self):
        assert self.error is None, self.error
        return tuple(
            o.key(side.block.data) for o, side in zip(self.outcomes, (self.alice, self.bob), strict=True)
        )

    def parsed(self, sender):
        kind = wire.AliceMessage if sender is Role.ALICE else wire.BobMessage
        return [kind.FromString(raw) for role, raw in self.messages if role is sender]


def input_from(held):
    """Takes bits, a public class such as `Samples`, or an input itself."""
    return held if isinstance(held, Input) else data_of(held)


def block_from(block_id, held, *rest, **fields):
    return Block(block_id, input_from(held), *rest, **fields)


def seeded(seed=1):
    """Returns a stand-in for the operating system's randomness."""
    return np.random.default_rng(seed).bytes


def converse(
    alice_bits,
    bob_bits,
    *,
    history=None,
    bobs_history=None,
    limits=None,
    bob_options=None,
    terms=(None, None),
    protocol=None,
    classes=None,
    seed=1,
    random=None,
    workers=WORKERS,
    alter=lambda _: None,
    **options,
):
    """Runs one block. `alter` may change each message in place, or return another."""
    alices, bobs = (
        Context(limits or Limits(), {} if memory is None else memory, random=random or seeded([seed, site]))
        for site, memory in enumerate((history, bobs_history))
    )
    bobs_block = block_from("b", bob_bits, bob_options or Options(**options), terms[1], protocol, classes)
    talk = Conversation(
        AliceSession(block_from("b", alice_bits, Options(**options), terms[0], protocol), alices, seed),
        BobSession(bobs_block, bobs, workers),
    )
    transcript = Transcript()

    def carry(sender, message):
        raw = (alter(message) or message).SerializeToString()
        transcript.add(sender, raw)
        talk.messages.append((sender, raw))
        return type(message).FromString(raw)

    try:
        message = carry(Role.BOB, talk.bob.open())
        while not message.HasField("done"):
            message = carry(Role.BOB, talk.bob.receive(carry(Role.ALICE, talk.alice.receive(message))))
        talk.outcomes = (
            talk.alice.finish(message, transcript.traffic),
            talk.bob.finish(transcript.traffic),
        )
        talk.messages.append((Role.ALICE, wire.AliceMessage(close=wire.Close()).SerializeToString()))
    except BlockError as error:
        talk.error = error
        talk.alice.note_failure(error)
    return talk


@contextmanager
def tree_from(bits, room=0):
    """Lets Alice take the polar tree for blocks that are short enough to be checked bit by bit."""
    with ExitStack() as stack:
        for method in Ldpc, LdpcFast:
            policy = method.tree_policy._replace(long_bits=bits, least_entropy=0, room=room)
            stack.enter_context(mock.patch.object(method, "tree_policy", policy))
        yield


@contextmanager
def wrong_word(times=1):
    """Makes Bob's method offer a word with one wrong bit, as a decoder that settles wrongly does."""
    left = [times]

    def spoiling(receive):
        def spoiled(self, answer):
            step = receive(self, answer)
            if isinstance(step, BitString) and left[0]:
                left[0] -= 1
                return step ^ BitString(b"\x80" + bytes(len(step.data) - 1), step.size)
            return step

        return spoiled

    with ExitStack() as stack:
        for method, receive in {method: method.receive for method in methods.CLASSES.values()}.items():
            stack.enter_context(mock.patch.object(method, "receive", spoiling(receive)))
        yield
