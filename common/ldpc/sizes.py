"""The *size*: the one byte with which Bob answers for each frame.

It is either ACK, if he needs nothing more, or a NACK that says coarsely how many more rows, or exactly how
many more power sums, he wants. sketch.py explains power sums.
"""

ACK = 0
_FIRST_SKETCH = 192  # From this value on, the byte asks for power sums instead of rows.
MAX_ROWS = 31 << 10


def rows_asked(size: int) -> int:
    """Returns how many rows a size asks for, or 0 if it asks for none.

    The size is a tiny floating-point number, with four bits of exponent and four of mantissa.
    """
    if size >= _FIRST_SKETCH:
        return 0
    return size if size < 16 else (16 + size % 16) << (size // 16 - 1)


def sums_asked(size: int) -> int:
    """Returns how many power sums a size asks for, or 0 if it asks for none."""
    return max(size - _FIRST_SKETCH + 1, 0)


def for_rows(rows: float) -> int:
    """Returns the size that asks for this many rows, and for at least one.

    A whole number of rows that no size stands for is rounded down.
    """
    count = min(max(round(rows), 1), MAX_ROWS)
    exponent = max(count.bit_length() - 5, 0)
    return 16 * exponent + (count >> exponent)


def for_sums(sums: int) -> int:
    """Returns the size that asks for this many power sums."""
    return _FIRST_SKETCH + sums - 1
