"""Describes once each argument that several public calls take, and adds it to their docstrings.

Args:
    block_id: The block's name in the report; the same at both sites.
    key: This site's `Detections`, 1 to 2^28 of them, its `Samples`, or at Bob `Soft`. Or its sifted
        bits: zeros and ones, as an array, a list or a str; or packed bytes, most significant bit
        first.
    alice: Alice's `Detections`, whose bits become the key, or the receiver's `Samples`. Or her sifted
        bits: zeros and ones, as an array, a list or a str; or packed bytes, most significant bit first.
    bob: Bob's, of the same kind; or `Soft`, for her bits.
    key_bits: The length of packed bits that end in padding.
    method: "ldpc" for a low leak, "ldpc-fast" or "polar" for speed, "ldpc-soft" for samples, LLRs and
        very high QBERs; or "ldpc-classic", "cascade", "cascade-optimised" or "winnow". The same at
        both sites. By default "ldpc-soft" for `Samples` and `Soft`, and otherwise "ldpc".
    qber_hint: The expected quantum bit error rate (QBER), as 0.03 or "3%". By default it is learnt
        from the link. Too high a hint may waste key.
    snr_hint: For `Samples`: the expected signal-to-noise ratio, not in decibels. A link needs one at
        first, and then learns it; a hint counts only while it is new.
    sample_bits: Bits to compare in public and drop, up to half the block. By default none, unless
        the method needs them to find the QBER. They are not fit for parameter estimation.
    max_reveals: How many times Bob may ask for more parities, with the LDPC methods and polar. Below
        2, more is disclosed in the rounds that are left.
    classes: At Bob only: a label for each bit, such as its basis or detector, of up to 16 kinds.
        Where their error rates differ, ldpc and ldpc-fast disclose less.
    history: The link's `History`, which spares later blocks the search for the QBER.
    qber_limit: A block with a higher QBER fails. Like `leak_cap`, it is not for ldpc-soft.
    leak_cap: A block fails rather than disclose more than this share of its bits, plus 512.
    seed: Makes a simulation repeatable, by fixing Alice's public choices. It never fixes the seed of a
        secret key's hash.
    entropy_bits: With a `protocol`, an optional threshold: the block fails unless the estimate
        reaches it, and just so much is used. Without one, your bound on the smooth min-entropy of all
        of Alice's sifted bits, given all that an eavesdropper holds before they are corrected. For
        `Samples`, docs/samples.md says what to bound.
    epsilon_pa: What hashing adds to your proof's failure chance. A `protocol` sets it itself.
    leak_budget: A limit on all that the block discloses, in bits. It is charged in full, so with
        `entropy_bits` the key's length is fixed. Choose both before the block is made.
    protocol: For `Detections`: a `protocols.BB84` or `protocols.Decoy`, the same at both sites. The
        test basis is compared, and the entropy estimated from that.
    refill: False keeps this block's key out of the authentication pool. It still spends a pad.
    deliver: True, at both sites, puts the key in the daemons' key stores, from which applications
        fetch it by ETSI GS QKD 014. The node then gets only the report.
    timeout: In seconds; None leaves it to the daemon's own limits.
    in_flight: How many blocks may be taken ahead of their results. By default 8 long ones, or up to
        128 short ones.
"""

import inspect
import re
from collections.abc import Callable
from typing import Any, TypeVar

Described = TypeVar("Described", bound=Callable[..., Any])

_ARGS = re.compile(r"^Args:\n(?:    .*\n)*", re.MULTILINE)
_ENTRY = re.compile(r"^    (\w+): .*\n(?:        .*\n)*", re.MULTILINE)


def described(call: Described) -> Described:
    """Completes the Args of a docstring from those above. An argument that it describes itself stays so."""

    def complete(own: re.Match[str]) -> str:
        entries = {entry[1]: entry[0] for entry in _ENTRY.finditer(f"{__doc__}{own[0]}")}
        return "Args:\n" + "".join(entries[name] for name in inspect.signature(call).parameters)

    call.__doc__ = _ARGS.sub(complete, inspect.cleandoc(call.__doc__ or ""))
    return call
