"""What follows for a block from the earlier ones that share bits with it. This does no I/O.

The same bits give one secret key at most, and every key pays for all that was disclosed about them.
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
    """An earlier block, as a ledger has it."""

    id: str
    fingerprint: bytes
    disclosed: Disclosed
    closed: bool
    unconfirmed: bool
    secret: bool
    anchors: list[int]


@dataclass
class Matches:
    """The fingerprints of the blocks that share bits with this one, and of those that share bases."""

    bits: set[bytes] = field(default_factory=set)
    bases: set[bytes] = field(default_factory=set)

    @property
    def all(self) -> set[bytes]:
        return self.bits | self.bases


class RecentBlocks:
    """Knows the latest blocks by all their marks, so that even a short cut from a long one is recognised.

    It is in memory only: on disk, so many marks would give the keys away.
    """

    def __init__(self) -> None:
        self.least_run = LONGEST_RUN  # of the commonest anchor of any block, recent or not
        self._marks = _native.RecentMarks()

    def take_memory(self) -> None:
        """Has the table's pages provided now, at a daemon's start, so that no block waits for them."""
        self._marks.clear()

    def allow_for(self, anchors: list[int]) -> None:
        self.least_run = min([self.least_run, *map(run_of, anchors)])

    def scan(self, block: Block, derived: BitString | None) -> tuple[Trace, list[int], Search]:
        """Returns the trace, the anchors and the marks to look up, of a block or of bits derived from it."""
        trace = Trace(derived) if derived else block.trace
        return (
            trace,
            trace.rows.anchors(KEY_ANCHORS) if derived else trace.anchors,
            trace.search(self.least_run),
        )

    def meet(self, trace: Trace, anchors: list[int], search: Search, fingerprint: bytes) -> Matches:
        """Returns the recent blocks that have any of the marks, and then adds this one to them."""
        self.allow_for([*anchors, *trace.anchors])
        owner = int.from_bytes(fingerprint)
        if search.bits is trace.rows.ledger_marks:  # one pass then does both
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
    """Returns what the block must pay for, or refuses it if an earlier key stands in its way."""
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
            # Both ledgers keep other marks of that block than of this one.
            marks = Disclosed(feedback_bits=2 * MARK_BITS * (len(each.anchors) + 1) * bool(block.terms))
            named[each.id] = with_test_told(said, role) + marks
        elif said.tested_bits and block.trace.holds_in_public(each.anchors):
            # The block was joined to others, and its test bits stay test bits.
            unnamed += Disclosed(feedback_bits=said.feedback_bits + 1)  # the 1 is for having failed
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
    """Counts a site's test bits among its own words, for under another id they may be key bits."""
    tested = disclosed.tested_bits
    own = Disclosed(told_bits=tested) if role is Role.ALICE else Disclosed(sampled_bits=tested)
    return disclosed._replace(tested_bits=0) + own


def key_is_out(earlier: Relative) -> BlockError:
    return BlockError(
        Reason.ID_REUSED,
        f"these bits, or some of them, {'gave' if earlier.closed else 'may have given'} a key under the id "
        f"{_shown(earlier)}, and a second would give it away",
        "discard the block" if earlier.closed else "discard the block, and retry that one",
    )


def _shown(earlier: Relative) -> str:
    """An id that was given to other bits has a tab and a number after it."""
    return repr(earlier.id.partition("\t")[0])
