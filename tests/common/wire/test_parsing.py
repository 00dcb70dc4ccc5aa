"""The caps that apply before a message is parsed."""

import pytest

from keymend.common.errors import ProtocolError
from keymend.common.wire.parsing import parse
from keymend.v1 import peer_pb2 as wire


@pytest.mark.parametrize(
    "answer",
    [
        wire.LdpcAnswer(code=wire.LdpcCode(counts=[0] * 20_000)),
        wire.LdpcAnswer(probe=wire.LdpcProbe(row_degrees=[1] * 20_000)),
        wire.LdpcAnswer(reveals=[wire.LdpcReveal(power_sums=[0] * 1000)] * 5000),
        wire.LdpcAnswer(reveals=[wire.LdpcReveal()] * 200_000),
    ],
    ids=["counts", "probe", "sums", "reveals"],
)
def test_long_lists_are_refused_unparsed(answer):
    with pytest.raises(ProtocolError, match="too"):
        parse(wire.AliceMessage, wire.AliceMessage(answer=wire.Answer(ldpc=answer)).SerializeToString())
