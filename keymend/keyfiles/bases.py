"""The names that labs give their bases, and the guard that keeps an unsifted table from passing for a key."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from keymend.keyfiles.base import KeyFileError
from keymend.keyfiles.choice import words_of
from keymend.keyfiles.encoding import COMMENT, Chunk, plain_text
from keymend.keyfiles.grid import Cells, Grid, grid_of

BASIS_WORDS = {"basis", "bases"}
# Without a protocol both bases give key, so this order only has to be the same at both sites.
PAIRS = (
    ("z", "x"),
    ("r", "d"),
    ("+", "x"),
    ("+", "\u00d7"),
    ("hv", "da"),
    ("hv", "ad"),
    ("rectilinear", "diagonal"),
)
MAY_BE_UNSIFTED = (
    "it has bases, and was taken as sifted; if it is not, give --basis-column {} for later blocks, "
    "and discard this one and its key"
)
_ROWS_TO_JUDGE = 1000


def bases_in(head: bytes, encoding: str) -> tuple[str, Cells] | None:
    """The name and the first cells of a table's one array of bases. Two that differ are refused."""
    lines = COMMENT.sub(b"", text := plain_text(head, encoding)).split(b"\n", _ROWS_TO_JUDGE)
    try:
        # The last line may be cut short.
        grid = grid_of(iter([Chunk(b"\n".join(lines[:-1] if len(text) > 4096 else lines), 1)]), text)
    except KeyFileError:
        return None
    found = [at for at in range(len(grid.arrays)) if holds_bases(grid, at)]
    if len(found) == 2:
        names, (first, second) = [*map(grid.label, found)], (grid.arrays[at] for at in found)
        require_sifted(names, first, second, f"its {grid.part}s {' and '.join(names)}")
    return (grid.label(found[0]), grid.arrays[found[0]]) if len(found) == 1 and len(grid.arrays) > 1 else None


def holds_bases(grid: Grid, at: int) -> bool:
    labels = {cell.decode(errors="replace").casefold() for cell in grid.arrays[at][:_ROWS_TO_JUDGE].tolist()}
    named = (
        words_of(grid.names[at]) & BASIS_WORDS and {*map(len, labels)} <= {*range(25)} and len(labels) <= 3
    )
    return bool(named) or labels in map(set, PAIRS)


def require_sifted(names: Sequence[str], alices: Cells, bobs: Cells, holders: str) -> None:
    """The sites may have other names for the same bases."""
    pairs = {*zip(alices.tolist(), bobs.tolist(), strict=False)}
    if len(pairs) > min(np.unique(alices).size, np.unique(bobs).size):
        flags = " ".join(f"--basis-column {name}" for name in dict.fromkeys(names))
        raise KeyFileError(
            f"it is not sifted: {holders} hold bases that differ. To sift it, give {flags} "
            "(at one site, its own), and for a secret key --protocol"
        )
