"""All that a peer of an earlier release needs. Without such peers, every flag here would be true.

Protocol version 1 grows by *revisions*, each of which an older peer can do without. docs/protocol.md
lists them. A peer states its revision in its Hello, and again in each session, where the tags cover it.
"""

from __future__ import annotations

from keymend.common.errors import BlockError, Reason, expect
from keymend.common.protocol.block import Block
from keymend.common.protocol.entry import Doubt
from keymend.common.protocol.leakage import Disclosed
from keymend.common.protocol.methods import METHODS
from keymend.common.protocol.states import Move, State, move_of
from keymend.common.protocol.transcript import Role
from keymend.common.protocol.wire import MAX_EARLIER_BITS, read_text
from keymend.v1 import peer_pb2 as wire

REVISION = 8
_UNSTATED_VERSION, _MAX_VERSION = "0.1.0", 32  # every release that does not state its number had that one


class Peer:
    """What the other site's release can do. It *vouches* for what its attempts disclosed, and their ends."""

    def __init__(self, revision: int = 0, version: str = "") -> None:
        self.revision = revision
        self.version = read_text(version, _MAX_VERSION) or _UNSTATED_VERSION  # only ever shown
        self.vouches = self.pulses = revision >= 1
        self.distils = self.drops_loose_pads = revision >= 3
        self.takes_plain_keys = self.probes_twice = self.pays_for_grades = revision >= 4
        self.counts_uses = self.keeps_places = self.shares_sample_errors = revision >= 5
        self.sifts = self.pays_for_changes = revision >= 6
        self.delivers = revision >= 8


def outdated(role: Role, problem: str) -> BlockError:
    return BlockError(Reason.PEER_OUTDATED, f"{problem} upgrade {role.title()}'s site")


def needs_more_than_the_first(block: Block) -> bool:
    return bool(block.terms or block.announcement or METHODS[block.options.method].revision)


def require(peer: Peer, role: Role, block: Block, elsewhere_bits: int = 0) -> None:
    """Refuses a block that the peer in that role cannot take."""
    if block.announcement and not peer.sifts:
        raise outdated(role, f"{role.title()}'s release cannot sift detections;")
    if block.terms and not peer.distils:
        raise outdated(role, f"{role.title()}'s release lacks distil;")
    if block.deliver and not peer.delivers:
        raise outdated(role, f"{role.title()}'s release lacks key delivery;")
    if peer.revision < METHODS[block.options.method].revision:
        raise outdated(role, f"{role.title()}'s release lacks the method {block.options.method};")
    if block.terms and elsewhere_bits and not peer.counts_uses:
        leaked = f"these bits have leaked under another id, and {role.title()}'s release cannot count that"
        raise outdated(role, f"{leaked}; discard the block, and")
    if (
        block.terms_changed
        and block.terms
        and block.terms.leak_budget is not None
        and not peer.pays_for_changes
    ):
        changed = (
            f"the terms have changed since a failure, and {role.title()}'s release cannot charge for that"
        )
        raise outdated(role, f"{changed}; discard the block, and")


def read_earlier(opening: wire.Open) -> Disclosed:
    """What Bob's ledger shows. He adds his feedback to the sampled bits, as revision 0 counts only those."""
    sampled, feedback = opening.earlier_sampled_bits, opening.earlier_feedback_bits
    sampled -= feedback if opening.revision else 0
    earlier = Disclosed(opening.earlier_told_bits, sampled, feedback)
    expect(sampled >= 0 and earlier.total_bits < MAX_EARLIER_BITS, "the earlier leak is out of range")
    return earlier


def may_restart(doubt: Doubt, wegman_carter: bool) -> bool:
    """Whether Bob takes a new attempt for "unfinished". Its Accept has no tag, so only TLS vouches."""
    return not (wegman_carter or doubt.revision)


def state_before(state: State, message: wire.AliceMessage | wire.BobMessage, restart: bool) -> State:
    """Revision 0 has no word for "unfinished": there, Alice answers an inquiry with a new attempt."""
    if isinstance(message, wire.BobMessage):
        inquires = state is State.NEW and message.open.unconfirmed_attempt and not message.open.revision
        return State.IN_DOUBT if inquires else state
    if state is State.INQUIRED and move_of(message) in (Move.ACCEPT, Move.ACCEPT_AND_ANSWER):
        if restart:
            return State.OPENED
        if not message.accept.revision:
            raise outdated(Role.ALICE, "Alice's key may be out, and her release cannot vouch that it is not;")
    return state
