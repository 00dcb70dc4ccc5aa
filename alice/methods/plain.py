"""Tells Bob the key bits themselves, where a method would disclose more bits than a short block holds."""

from keymend.alice.methods.base import Method
from keymend.common.errors import ProtocolError
from keymend.common.wire.fields import bits_message
from keymend.v1 import peer_pb2 as wire


class Plain(Method):
    """Sends the whole key in one answer, which leaves nothing secret."""

    def begin(self) -> wire.Answer:
        self.account.charge(leaked=self.account.untold_bits)
        return wire.Answer(plain=bits_message(self.key))

    def answer(self, ask: wire.Ask) -> wire.Answer:
        raise ProtocolError("the whole key has been told")
