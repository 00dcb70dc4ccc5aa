"""What someone inside TLS can say. He has no pads, but may know the key, so that his stories hold up."""

from dataclasses import dataclass, replace

from hypothesis import strategies as st

from keymend.alice.session import AliceSession
from keymend.bob.session import BobSession
from keymend.common.block.options import Options
from keymend.common.errors import BlockError
from keymend.common.kinds.detections import DetectionRecord
from keymend.common.kinds.quadratures import Quadratures
from keymend.common.leakage.account import Limits
from keymend.common.session.attempt import Context
from keymend.v1 import peer_pb2 as wire
from tests.conversation import WORKERS, block_from

_RECKLESS = Limits(1, 0.5)
_EARLIER = "earlier_sampled_bits", "earlier_feedback_bits", "earlier_told_bits", "earlier_leaked_bits"


def put(message, **fields):
    """Sets those of the fields that this kind of message has."""
    for name, value in fields.items():
        if name in message.DESCRIPTOR.fields_by_name:
            setattr(message, name, value)


def _winnow_blocks_of(block_bits, key_bits, winnow):
    blocks = key_bits // block_bits
    winnow.block_bits, winnow.parities.size, winnow.parities.data = block_bits, blocks, bytes(-(-blocks // 8))


def _fill(bits, change):
    if bits.data:
        bits.data = bytes(map(change, bits.data[:-1])) + bits.data[-1:]


def _ask_for_more(message):
    if message.ask.HasField("ldpc"):
        message.ask.ldpc.sizes = b"\x05"
    elif message.ask.HasField("winnow"):
        message.ask.winnow.next_block_bits = 2
    elif message.ask.WhichOneof("method") == "polar":
        message.ask.polar.quantised_qber, message.ask.polar.quantised_spread = 200, 63
        return
    elif message.ask.WhichOneof("method") == "tree":
        message.ask.tree.quantised_qber, message.ask.tree.quantised_spread = 300, 63
        return
    message.ask.fresh_hash = True


# For each kind of message, changes that leave it well formed.
FORGERIES = {
    "open": [
        lambda message: put(message.open, **dict.fromkeys(_EARLIER, 0)),
        lambda message: put(message.open, unconfirmed_attempt=b""),
        lambda message: put(message.open, unconfirmed_attempt=message.open.attempt),
        lambda message: put(message.open, sample_bits=message.open.input_bits // 2),
    ],
    "accept": [
        lambda message: put(message.accept, **dict.fromkeys(_EARLIER, 0)),
        lambda message: put(message.accept, seed=message.accept.seed ^ 1),
        lambda message: put(
            message.accept, finished=not message.accept.finished, unfinished=message.accept.finished
        ),
    ],
    "bases": [
        lambda message: _fill(message.bases.bases, lambda byte: byte ^ 0xFF),
        lambda message: _fill(message.bases.bases, lambda byte: byte | 0xF0),
        lambda message: _fill(message.bases.bases, lambda byte: byte & 0x0F),
    ],
    "sifted": [
        lambda message: _fill(message.sifted.bases, lambda byte: byte ^ 0xFF),
        lambda message: _fill(message.sifted.subset, lambda byte: byte >> 4 | byte << 4 & 0xFF),
        lambda message: message.sifted.ClearField("test_bits"),
        lambda message: put(message, sample_bits=100),
    ],
    "test": [lambda message: put(message.test, entropy_bits=1e6)],
    "sample": [lambda message: put(message.sample, data=bytes(len(message.sample.data)))],
    "answer": [
        lambda message: (
            message.HasField("key_hash") and put(message.key_hash, value=message.key_hash.value ^ 1)
        )
    ],
    "ask": [_ask_for_more, lambda message: message.done.SetInParent()],
    "done": [
        lambda message: put(message.done, corrected_errors=0),
        lambda message: put(message.done.pad, index=message.done.pad.index + 1),
    ],
    "close": [lambda message: put(message.abort, reason="cancelled")],
    "abort": [lambda message: put(message.abort, reason="busy")],
}


@dataclass(frozen=True)
class Style:
    rounds: int = 1
    sample_share: float = 0
    qber_hint: float = 0.02
    forgets: bool = False  # claims that nothing was said before
    verdict: str | None = None  # as Alice, what he says of an attempt in doubt, rather than start a new one
    block_bits: int | None = None  # as Alice, of Winnow's first pass

    def block(self, real):
        sample_bits = int(self.sample_share * real.size)
        if isinstance(real.data, Quadratures):
            return replace(real, options=replace(real.options, snr_hint=50 * self.qber_hint))
        if isinstance(real.data, DetectionRecord):
            sample_bits = 0 if real.protocol else sample_bits // 4
            return replace(
                real, options=Options(real.options.method, self.qber_hint, sample_bits=sample_bits)
            )
        return block_from(
            real.id, real.data, Options(real.options.method, self.qber_hint, sample_bits=sample_bits)
        )


STYLES = st.builds(
    Style,
    rounds=st.sampled_from([1, 2, 3, 100]),
    sample_share=st.sampled_from([0, 0.05, 0.5]),
    qber_hint=st.sampled_from([0.02, 0.001, 0.14]),
    forgets=st.booleans(),
    verdict=st.sampled_from([None, None, "finished", "unfinished"]),
    block_bits=st.sampled_from([None, 1, 2]),
)


class MockAlice:
    def __init__(self, block, style, random):
        self._style = style
        self._session = AliceSession(style.block(block), Context(_RECKLESS, {}, random=random))

    def reply(self, message):
        style = self._style
        if message.HasField("done"):
            return wire.AliceMessage(close=wire.Close())
        if style.verdict and message.open.unconfirmed_attempt:
            reply = wire.AliceMessage(accept=wire.Accept())
            put(reply.accept, **{style.verdict: True})
            return reply
        if message.HasField("open"):
            put(message.open, unconfirmed_attempt=b"", cap_bits=1 << 30)
            put(message.open, **dict.fromkeys(_EARLIER if style.forgets else (), 0))
        try:
            reply = self._session.receive(message)
        except BlockError:
            return None
        if style.block_bits and reply.answer.HasField("winnow") and not message.HasField("ask"):
            key_bits = self._session.account.input_bits - self._session.account.sampled_bits
            _winnow_blocks_of(style.block_bits, key_bits, reply.answer.winnow)
        return reply


class MockBob:
    def __init__(self, block, style, random):
        self._style = style
        self._session = BobSession(style.block(block), Context(_RECKLESS, {}, random=random), WORKERS)

    def open(self, unconfirmed_attempt):
        opening = self._session.open()
        if self._style.verdict:
            opening.open.unconfirmed_attempt = unconfirmed_attempt
        return opening

    def reply(self, message):
        if self._style.verdict and message.accept.ByteSize() and not message.accept.seed:
            return wire.BobMessage(done=wire.Done(pad=wire.PadName(key_id="model", index=50)))
        try:
            return self._session.receive(message)
        except BlockError:
            return None
