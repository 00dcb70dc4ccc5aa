"""The names that labs give their bases, and the guard that keeps an unsifted table from passing for a key."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from keymend.inputs.numbers import TIME_TAGS
from keymend.keyfiles.arrays import Named
from keymend.keyfiles.base import Array, Found, KeyFileError
from keymend.keyfiles.choice import BASIS_WORDS, PUBLIC_WORDS, Request, is_about_a_key, last_of, words_of
from keymend.keyfiles.encoding import COMMENT
from keymend.keyfiles.grid import label_of
from keymend.keyfiles.states import REMEDIES

# Without a protocol both bases give key, so this order only has to be the same at both sites.
PAIRS = [
    pair.split("/") for pair in ("z/x", "r/d", "+/x", "+/\u00d7", "hv/da", "hv/ad", "rectilinear/diagonal")
]
MAY_BE_UNSIFTED = (
    "it has bases, and was taken as sifted; if it is not, give --basis-column {} for later blocks, "
    "and discard this one and its key"
)
_RUN_OF_BASES = re.compile(rb"(?i)bas[ei]s\w*\W{1,4}(?:[01][ ,;\t]{,2}){32}|(?:[zxrd+][ ,;\t\"']{,4}){32}")
_ROWS_TO_JUDGE = 1000


def beside_bases(found: Found, runs: Sequence[Named], request: Request, head: bytes = b"") -> Found:
    """Judges a key by the arrays, or the text, around it."""
    unknown = [
        run for run in runs if not (is_about_a_key(run.name) or words_of(run.name) & {"time", "pulse"})
    ]
    words = words_of(last_of(unknown[0].name)) if len(unknown) == 1 and not request.wanted else set()
    if words & BASIS_WORDS:
        raise KeyFileError("it holds bases, and no key; --basis-column reads them from beside the bits")
    if words & {"channel", "ch", "detector"} and any("time" in run.name.casefold() for run in runs):
        raise KeyFileError(
            f"it seems to hold {TIME_TAGS} and their channels, and no key; {REMEDIES[TIME_TAGS]}"
        )
    if any(map(holds_bases, runs)):
        return replace(found, bases=bases_in(runs, found.keys[0].size))
    texts = [
        COMMENT.sub(b"", head),
        *(run.name.encode() + b":" + run.text[:4096] for run in runs if run.text),
    ]
    if not found.bases and any(map(_RUN_OF_BASES.search, texts)):
        return replace(found, warnings=[MAY_BE_UNSIFTED.format("NAME, with a column of them,")])
    return found


def bases_in(runs: Sequence[Named], size: int = 0) -> tuple[str, Array] | None:
    """The name and first cells of bases that no others confirm. Two arrays that differ are refused.

    An array of another `size` than the key's is from before sifting.
    """
    along = (at for at, run in enumerate(runs) if runs[1:] and (run.part != "array" or run.like.size == size))
    found = [(label_of(runs, at), runs[at]) for at in along if holds_bases(runs[at])]
    starts = [(name, run.values[:_ROWS_TO_JUDGE]) for name, run in found]
    for (hers, alices), (his, bobs) in combinations(starts, 2):
        require_sifted([hers, his], alices, bobs, f"its {found[0][1].part}s {hers} and {his}")
    return starts[0] if len(starts) == 1 else None


def holds_bases(run: Named) -> bool:
    # A column such as basis_match says whether the bases agree, and holds none itself.
    is_flag = words_of(last_of(run.name)) & (PUBLIC_WORDS - {"sifted", "kept", "detected"})
    named = words_of(run.name) & (BASIS_WORDS | {"base"}) and not is_flag
    if run.like.ndim != 1 or run.like.size < 2 or run.like.dtype.kind not in ("SUbiuf" if named else "SU"):
        return False
    labels = {cell.decode(errors="replace").casefold() for cell in run.values[:_ROWS_TO_JUDGE].astype("S")}
    return bool(named and max(map(len, labels)) < 25 and len(labels) <= 3) or labels in map(set, PAIRS)


def require_sifted(names: Sequence[str], alices: Array, bobs: Array, holders: str) -> None:
    """The sites may have other names for the same bases."""
    pairs = {*zip(alices.tolist(), bobs.tolist(), strict=False)}
    if len(pairs) > min(np.unique(alices).size, np.unique(bobs).size):
        flags = " ".join(f"--basis-column {name}" for name in dict.fromkeys(names))
        raise KeyFileError(
            f"it is not sifted: {holders} hold bases that differ. To sift it, give {flags} "
            "(at one site, its own), and for a secret key --protocol"
        )
