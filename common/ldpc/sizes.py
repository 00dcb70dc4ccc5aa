"""The one byte a frame with which Bob answers: ACK, or NACK with a coarse size."""

ACK = 0
_FIRST_SKETCH = 192  # from here on, the byte asks for power sums instead of rows
MAX_ROWS = 31 << 10


def rows_asked(size: int) -> int:
    """A tiny floating-point number: four bits of exponent, four of mantissa."""
    if size >= _FIRST_SKETCH:
        return 0
    return size if size < 16 else (16 + size % 16) << (size // 16 - 1)


def sums_asked(size: int) -> int:
    return max(size - _FIRST_SKETCH + 1, 0)


def for_rows(rows: float) -> int:
    """The size that asks for these rows, rounded down, and at least one."""
    count = min(max(round(rows), 1), MAX_ROWS)
    exponent = max(count.bit_length() - 5, 0)
    return 16 * exponent + (count >> exponent)


def for_sums(sums: int) -> int:
    return _FIRST_SKETCH + sums - 1
