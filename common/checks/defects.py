"""What a site's checks have found, what that costs the key, and how it is put into words.

A *defect* is a departure from randomness in a block's data. It has a cause, and a size that says how much
entropy the block loses.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from enum import IntEnum

SHARE_STEPS = (1 << 16) - 1  # A share is sent to the peer as a whole number, from 0 to this.
DEFECT_BITS = 8 + 2 * 16  # It takes so many bits to tell the peer a cause and two shares.
LARGEST_SHARE = 0.5  # A block that would lose more than this share of its entropy fails.


class Cause(IntEnum):
    """Lists the causes that a defect can have. docs/checks.md gives the test for each.

    The causes up to FEW_ONES form one family: a detector, or a source, that gives one bit value too seldom.
    """

    FEW_KEY_ZEROS = 1
    FEW_KEY_ONES = 2
    FEW_TEST_ZEROS = 3
    FEW_TEST_ONES = 4
    FEW_ZEROS = 5
    FEW_ONES = 6
    STUCK = 7
    REPEATS = 8
    CORRELATED = 9
    FOLLOWS_CHOICES = 10
    BASES_UNEVEN = 11
    BASES_PREDICTABLE = 12
    BASES_DEPENDENT = 13
    WRONG_PROBABILITIES = 14
    INTENSITIES_PREDICTABLE = 15
    SAMPLES_REPEAT = 16
    SAMPLES_CORRELATED = 17

    @property
    def family(self) -> Cause:
        """Returns the cause that stands for this one's family. Each cause after FEW_ONES stands alone."""
        return max(self, Cause.FEW_ONES)


def _too_few(bit: int, basis: str = "") -> str:
    """Returns the message for a bit value that is too rare, with `{site}` still to be filled in."""
    return (
        f"too few of the bits{basis} are {bit}: the detector for bit {bit}{basis} is weak or dead, most "
        "likely at {site}'s site, or the source is biased or stuck"
    )


_WORDS = {
    Cause.FEW_KEY_ZEROS: _too_few(0, " in the key basis"),
    Cause.FEW_KEY_ONES: _too_few(1, " in the key basis"),
    Cause.FEW_TEST_ZEROS: _too_few(0, " in the test basis") + ", or it sends only three states",
    Cause.FEW_TEST_ONES: _too_few(1, " in the test basis") + ", or it sends only three states",
    Cause.FEW_ZEROS: _too_few(0),
    Cause.FEW_ONES: _too_few(1),
    Cause.STUCK: (
        "{site}'s bits are stuck or unbalanced in stretches: a detector drops out, the source sticks, or "
        "part of the record was never written"
    ),
    Cause.REPEATS: (
        "{site}'s bits repeat themselves or follow a pattern: the source plays a loop or a PRBS, a buffer or "
        "a word was read twice, or the detectors' efficiencies follow the clock"
    ),
    Cause.CORRELATED: (
        "{site}'s bits depend on the bits before them: the source is not random, or the detectors have dead "
        "time or afterpulses"
    ),
    Cause.FOLLOWS_CHOICES: (
        "{site}'s bits depend on the bases or the intensities, which are public: they come from one "
        "generator, or from the wrong column"
    ),
    Cause.BASES_UNEVEN: (
        "the bases are not random: the test basis is commoner in some stretches than in others, so it does "
        "not test the whole key. Each pulse needs a basis that is chosen at random"
    ),
    Cause.BASES_PREDICTABLE: (
        "{site}'s bases are not random: they come in stretches, or follow a pattern. Each pulse needs a "
        "basis that is chosen at random"
    ),
    Cause.BASES_DEPENDENT: (
        "the two sites' bases are not independent: the detectors' delays are not calibrated, the sites share "
        "a generator, or the rows whose bases differ were left out"
    ),
    Cause.WRONG_PROBABILITIES: (
        "Alice's pulses do not have their intensities with the probabilities that the protocol states; check "
        "the values and their order"
    ),
    Cause.INTENSITIES_PREDICTABLE: (
        "Alice's intensities are not random: they come in stretches, or follow a pattern. Each pulse needs "
        "an intensity that is chosen at random"
    ),
    Cause.SAMPLES_REPEAT: (
        "{site}'s samples repeat themselves or stand still: the generator loops, or a buffer was read twice"
    ),
    Cause.SAMPLES_CORRELATED: "{site}'s samples may be a little correlated",
}


@dataclass(frozen=True)
class Defect:
    """Holds the cause of a departure from randomness, and the two parts of what it costs."""

    cause: Cause
    known: float  # An eavesdropper may know this share of the key's bits because of the defect.
    # This share of the entropy is lost as well, since the bits that she does not know are easier to guess.
    skew: float = 0.0

    @property
    def share(self) -> float:
        """Returns the sum of the two parts, by which defects are compared."""
        return self.known + self.skew

    def lost_bits(self, key_bits: int, entropy_bits: float) -> int:
        """Returns the bits of entropy that this defect takes from a key of that length and entropy."""
        return math.ceil(self.known * key_bits + self.skew * entropy_bits)

    def in_words(self, site: str) -> str:
        return _WORDS[self.cause].format(site=site.title())


def total_of(defects: Iterable[Defect | None]) -> Defect | None:
    """Returns the sum of some defects, under the cause of the greatest, or None if they cost nothing.

    Its shares are rounded up to the steps in which they are sent to the peer.
    """
    found: list[Defect] = []
    for each in defects:
        found += [each] if each and each.share > 0 else []
        if sum(each.share for each in found) > LARGEST_SHARE:
            break  # The block will fail, and further tests would only blur the cause.
    if not found:
        return None
    known, skew = (
        min(math.ceil(SHARE_STEPS * sum(shares)), SHARE_STEPS) / SHARE_STEPS
        for shares in zip(*((each.known, each.skew) for each in found), strict=True)
    )
    # A stuck stretch is also a repeat, so of two causes that explain about as much, the first is named.
    greatest = max(each.share for each in found)
    return Defect(next(each.cause for each in found if each.share >= 0.75 * greatest), known, skew)


def worst_of(defects: Iterable[Defect | None]) -> Defect | None:
    """Returns the greatest of several defects that may all be views of one fault, if there is any."""
    return max(filter(None, defects), key=lambda each: each.share, default=None)
