"""The frozen records in which the stages of an attempt hand on what they have settled."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from keymend.common.amplify.estimation import Estimate
from keymend.common.amplify.length import Terms
from keymend.common.bits import BitString, Shorts
from keymend.common.block.classes import Classes, Tally
from keymend.common.block.options import Options
from keymend.common.block.report import Sifting
from keymend.common.checks.defects import Defect
from keymend.common.errors import BlockError
from keymend.common.session.findings import Findings


class Agreement(NamedTuple):
    """Holds what the two sites have agreed. Until they have, it holds this site's own wishes."""

    name: bytes  # Bob draws this name for the attempt.
    seed: int  # Alice draws this, and both sites derive all public choices from it.
    kernel: str  # Bob decodes with these CPU instructions.
    options: Options
    terms: Terms | None
    terms_changed: bool  # Either node has tried the block under other terms.
    pool_level_bits: int  # Alice lets this block refill the pad pool up to this level.
    must_refill: bool  # The pool is down to its reserve, so the block must bring more pads than it spends.
    on_a_cluster: bool = False  # Bob has told Alice that he hands his decoding to a cluster.


class Commitment(NamedTuple):
    """Holds a random choice of Alice's key bits, which every retry must repeat.

    The same input under two such choices would give both keys away.
    """

    recipe: bytes  # This is public, and is the `recipe` of `Prepared`.
    corrections: bytes  # These are sealed. They turn the bits that the recipe gives Alice into her choice.
    code: bytes = b""  # This is the method's first answer, without its syndromes, once there has been one.


class SoftInformation(NamedTuple):
    """Describes a block in which Bob has an LLR for each key bit, and not just a guess at its value."""

    capacity: float  # This is how much Bob knows of each bit, or 0 where this site has no use for it.
    llrs: Shorts | None = None  # Only Bob has these.
    # This returns the factor by which Bob multiplies the LLRs. Its arguments are the capacity that Alice
    # expects, and the fraction of it that he still assumes, which falls each time that his decoder stalls.
    scale: Callable[[float, float], float] = lambda capacity, share: math.sqrt(share)


class Prepared(NamedTuple):
    """Holds the bits to be corrected, as the block's kind of input has made them."""

    key: BitString
    classes: Classes | None = None  # These label the key's bits, at each site that knows the labels.
    class_bits: int = 0  # Each label has so many bits. Alice knows this even if she lacks the labels.
    recipe: bytes = b""  # It is stored, and lets the kind make `key` from the input again.
    soft: SoftInformation | None = None
    commitment: Commitment | None = None  # Only Alice has one.
    defect: Defect | None = None  # Alice has found this in her own data. Bob tells his by `tell_defect`.
    # This fails the block once the checks have passed. Their errors come first, as they name a cause better.
    objection: BlockError | None = None
    closing_feedback_bits: int = 0  # The kind will add so many bits that depend on the key to Bob's Done.


class Derived(NamedTuple):
    """Lists strings that follow from Alice's input, such as its sifted bits.

    A node could submit any of them as a block of its own, so her ledger looks each up and remembers it.
    """

    strings: Sequence[BitString] = ()


class Measured(NamedTuple):
    """Holds what the block's kind of input has found out about the link."""

    sifting: Sifting | None = None
    test_qber: float | None = None
    estimate: Estimate | None = None
    estimate_problem: str = ""  # It says why the counts allow no estimate.
    snr: float | None = None
    tally: Tally | None = None  # Bob counts the errors in each class that the kind has made.


class Sampled(NamedTuple):
    """Holds the result of the public sample."""

    errors: int | None = None  # It is None if there was no sample.


class Verified(NamedTuple):
    """Holds the result of error correction, once the two keys are known to be equal."""

    key: BitString  # This is Alice's key, with any bits that the method discards still in it.
    corrected_errors: int
    corrections: bytes  # These two are as in `Outcome`.
    discards: bytes


class Amplified(NamedTuple):
    """Holds the public seed of the hash that makes the secret key."""

    hash_seed: bytes = b""


Record = Agreement | Prepared | Derived | Measured | Findings | Sampled | Verified | Amplified
