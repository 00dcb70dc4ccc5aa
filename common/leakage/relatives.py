"""Works out what a block must pay for the earlier blocks that share bits with it. This does no I/O.

The same bits give one secret key at most, and every key pays for all that was disclosed about them. A
*relative* is an earlier block that shares bits or bases with this one. If it shares bits, it is a duplicate.
Relatives are found by their marks and anchors, which common/checks/landmarks.py explains.
"""

from dataclasses import dataclass, field
from typing import NamedTuple

from keymend.common import _native
from keymend.common.bits import BitString
from keymend.common.block.block import Block
from keymend.common.block.trace import KEY_ANCHORS, Search, Trace
from keymend.common.checks.landmarks import LONGEST_RUN, MARK_BITS, run_of
from keymend.common.errors import BlockError, Reason
from keymend.common.leakage.disclosed import NOTHING, Disclosed
from keymend.common.leakage.duplicates import MAX_DUPLICATES, UNNAMED, Duplicates, total_bits
from keymend.common.wire.transcript import Role


class Relative(NamedTuple):
    """Holds what the leak ledger knows of an earlier block."""

    id: str
    fingerprint: bytes
    disclosed: Disclosed
    closed: bool
    unconfirmed: bool
    secret: bool
    anchors: list[int]


@dataclass
class Matches:
    """Holds the fingerprints of the blocks that share bits with this one, and of those that share bases."""

    bits: set[bytes] = field(default_factory=set)
    bases: set[bytes] = field(default_factory=set)

    @property
    def all(self) -> set[bytes]:
        return self.bits | self.bases


class RecentBlocks:
    """Remembers all the marks of the latest blocks, so that even a short piece of a long one is recognised.

    The marks are kept only in memory. On disk, so many of them would give the keys away.
    """

    def __init__(self) -> None:
        # This is the run of the commonest anchor of any block, recent or not. Every search goes down to it.
        self.least_run = LONGEST_RUN
        self._marks = _native.RecentMarks()

    def take_memory(self) -> None:
        """Makes the system provide the table's pages at a daemon's start, so that no block waits for them."""
        self._marks.clear()

    def allow_for(self, anchors: list[int]) -> None:
        """Lowers `least_run` if need be, so that later searches include marks as common as these anchors."""
        self.least_run = min([self.least_run, *map(run_of, anchors)])

    def scan(self, block: Block, derived: BitString | None) -> tuple[Trace, list[int], Search]:
        """Returns a block's trace, its anchors and the marks to look up.

        If `derived` is given, the three describe those bits, which were made from the block's.
        """
        trace = Trace(derived) if derived else block.trace
        return (
            trace,
            trace.rows.anchors(KEY_ANCHORS) if derived else trace.anchors,
            trace.search(self.least_run),
        )

    def meet(self, trace: Trace, anchors: list[int], search: Search, fingerprint: bytes) -> Matches:
        """Returns the recent blocks that have any of the marks, and then remembers this block's marks too."""
        self.allow_for([*anchors, *trace.anchors])
        owner = int.from_bytes(fingerprint)
        # The marks to look up are also the marks to store, so one pass does both.
        if search.bits is trace.rows.ledger_marks:
            return Matches(
                {fingerprint, *(each.to_bytes(8) for each in self._marks.meet(search.bits, owner))}
            )
        bits, bases = (
            {each.to_bytes(8) for each in self._marks.meet(marks, 0)} for marks in (search.bits, search.bases)
        )
        for landmarks in filter(None, (trace.rows, trace.tests, trace.bases)):
            self._marks.meet(landmarks.ledger_marks, owner)
        return Matches(bits | {fingerprint}, bases)


def duplicates_of(block: Block, role: Role, relatives: list[Relative], matches: Matches) -> Duplicates:
    """Returns what was disclosed about the block's bits under other ids, which the block must pay for.

    It refuses the block if those bits have given a key, or may have, and either key is a secret one. It also
    fails a secret block if an earlier block has made some of its bases public.
    """
    named, unnamed = {}, NOTHING
    for each in relatives:
        if each.fingerprint not in matches.bits:
            continue
        if (each.closed or each.unconfirmed) and (each.secret or block.terms):
            raise key_is_out(each)
        said = each.disclosed
        if each.fingerprint == block.fingerprint:
            named[each.id] = with_test_told(said, role)
        elif said.shows_key:
            # That block is not identical to this one, so both leak ledgers store other marks for it. A secret
            # key must pay for those too.
            marks = Disclosed(feedback_bits=2 * MARK_BITS * (len(each.anchors) + 1) * bool(block.terms))
            named[each.id] = with_test_told(said, role) + marks
        elif said.tested_bits and block.trace.holds_in_public(each.anchors):
            # The earlier block was joined to others to make this one, and its test bits are still test bits.
            # So they are not charged.
            # The extra bit pays for the news that the earlier block failed.
            unnamed += Disclosed(feedback_bits=said.feedback_bits + 1)
        else:
            unnamed += with_test_told(said, role)
    if block.terms and (
        earlier := next((it for it in relatives if it.fingerprint not in matches.bits), None)
    ):
        raise BlockError(
            Reason.CHECK_FAILED,
            f"{role.title()}'s bases are not random: the block {_shown(earlier)} has made some of them "
            "public. The records overlap, or the generator repeats itself",
            "Discard this block",
        )
    if len(named) > MAX_DUPLICATES:
        return {UNNAMED: Disclosed(max(total_bits(named) + unnamed.total_bits, block.size))}
    return named | ({UNNAMED: unnamed} if unnamed.total_bits else {})


def with_test_told(disclosed: Disclosed, role: Role) -> Disclosed:
    """Returns the counts with a site's test bits moved among the key bits that the site has disclosed.

    They count as told at Alice, and as sampled at Bob. Under another id, the same bits may be key bits.
    """
    tested = disclosed.tested_bits
    own = Disclosed(told_bits=tested) if role is Role.ALICE else Disclosed(sampled_bits=tested)
    return disclosed._replace(tested_bits=0) + own


def key_is_out(earlier: Relative) -> BlockError:
    """Returns the error for a block whose bits have given a key, or may have, under an earlier id."""
    return BlockError(
        Reason.ID_REUSED,
        f"these bits, or some of them, {'gave' if earlier.closed else 'may have given'} a key under the id "
        f"{_shown(earlier)}, and a second would give it away",
        "discard the block" if earlier.closed else "discard the block, and retry that one",
    )


def _shown(earlier: Relative) -> str:
    """Returns an earlier block's id, quoted for a message.

    When an id is given to other bits, the ledger adds a tab and a number to the old block's id. Those are
    left out here.
    """
    return repr(earlier.id.partition("\t")[0])
