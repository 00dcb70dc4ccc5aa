"""Takes the key bits themselves from Alice, where a method would disclose more than a short block holds."""

from keymend.bob.methods.base import Method
from keymend.common.bits import BitString
from keymend.common.errors import ProtocolError, expect
from keymend.common.wire.fields import read_bits
from keymend.v1 import peer_pb2 as wire


class Plain(Method):
    """Finds the errors by comparing Bob's key with the whole of Alice's."""

    def receive(self, answer: wire.Answer) -> BitString:
        key, account = self.key, self.account
        expect(not account.discarded_bits, "the key cannot be told now")
        account.charge(leaked=account.untold_bits)
        return key ^ read_bits(answer.plain, key.size, "key")

    def try_again(self) -> wire.Ask:
        raise ProtocolError("the key that was told does not have its own hash")
