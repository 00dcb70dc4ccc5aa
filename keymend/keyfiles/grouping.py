"""Checks that a run of digits is cut up evenly. An address, a count or a checksum would break the pattern."""

from __future__ import annotations

import numpy as np

from keymend.keyfiles.encoding import Chunk

LONG = 128  # nobody wraps text wider, so a longer group is a key or a block
_SHORTEST_BLOCK = 32


def check_grouping(chunk: Chunk, alphabet: str, is_first: bool = True) -> None:
    """`chunk` has only digits, spaces and line ends."""
    signs = np.frombuffer(chunk.data, np.uint8)
    edges = np.flatnonzero(np.diff(signs > ord(" "), prepend=False, append=False))[0 if is_first else 2 :]
    starts, widths = edges[::2], edges[1::2] - edges[::2]
    if widths.size < 2:
        return
    full = int(widths[:-1].max())
    odd = np.append(widths[:-1] != full, widths[-1] > full)
    if odd.any():
        shortest = widths[:-1].min()
        close = alphabet == "text" and 2 * widths.max() < 3 * shortest
        if shortest >= _SHORTEST_BLOCK and (close or np.unique(widths).size > 3):
            return  # blocks, as long as sifting left them
        ends_line = np.diff(np.searchsorted(np.flatnonzero(signs == ord("\n")), starts), append=-1) != 0
        folded = ends_line[:-1] & (widths[:-1] + widths[1:] == full)
        odd &= ~(np.append(folded, False) | np.append(False, folded))
        if alphabet == "text" and widths.size >= 3 * ends_line.sum():
            odd &= ~(ends_line & (widths < full))
    odd[-1] |= is_first and widths.size == 2 and widths[0] > LONG and widths[1] < _SHORTEST_BLOCK
    if odd.any():
        raise chunk.error(
            int(starts[odd.argmax()]),
            "a group differs in length from the others, so it may be an address, a count or a checksum; "
            f"remove it, or give --format {alphabet} if all of it is key",
        )
