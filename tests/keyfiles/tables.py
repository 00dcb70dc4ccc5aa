"""Writes a table in one of the ordinary ways, which a seeded generator picks."""

import uuid
from dataclasses import dataclass

import numpy as np

from tests.keyfiles.containers import workbook

TITLES = [
    ["Run 7 of Tuesday"],
    ["Link A to B, 25 km"],
    ["Exported 2026-03-01 10:00:01"],
    ["Gemessen in Köln"],
    ["Measurement log"],
    ["qber: 0.03"],
    ["Operator", "lab 2"],
    ["# 1 0 1"],
    [],
]
FOOTERS = [["# end of run"], ["qber: 0.031"], []]
ENCODINGS = "utf-8", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"
DECOYS = {
    "n": lambda random, size: np.arange(size) + random.integers(0, 1000),
    "time": lambda random, size: np.cumsum(random.random(size) + 0.01).round(3),
    "date": lambda _, size: [f"2026-03-01T10:{n // 60 % 60:02}:{n % 60:02}" for n in range(size)],
    "key_id": lambda random, size: [str(uuid.UUID(bytes=random.bytes(16))) for _ in range(size)],
    "sha256": lambda random, size: [random.bytes(32).hex() for _ in range(size)],
    "status": lambda _, size: ["ok"] * size,
    "gain": lambda _, size: [1.5] * size,
}
# Each of these could be the key or the outcomes, if nothing but its values counted.
RIVALS = {
    **dict.fromkeys(
        ("sifted", "basis_match", "flag", "x", "bit_error", "used"),
        lambda random, size: random.integers(0, 2, size),
    ),
    "channel": lambda random, size: random.integers(1, 3, size),
    "voltage": lambda random, size: random.normal(size=size).round(4),
}


def spelt_bits(random, bits):
    labels = [(0, 1), (0, 1), (0.0, 1.0), (False, True), ("H", "V"), (1, -1)][random.integers(6)]
    return [labels[bit] for bit in bits]


@dataclass
class Style:
    """Holds the random choices for one file."""

    random: np.random.Generator

    def pick(self, *choices):
        return choices[self.random.integers(len(choices))]

    def sometimes(self):
        return self.random.random() < 0.25

    def some_of(self, makers, most, size):
        names = self.random.permutation([*makers])[: self.random.integers(most + 1)]
        return {str(name): np.asarray(makers[name](self.random, size)).tolist() for name in names}

    def save(self, columns, empty_rows=True):
        """Returns the bytes of a table with these columns, in any order. None stands for a blank cell."""
        names = self.random.permutation([*columns]).tolist()
        rows = [[*row] for row in zip(*(columns[name] for name in names), strict=True)]
        only_separators = [[None] * len(names)] * (len(names) > 1)
        for _ in range(3 * empty_rows * self.sometimes()):
            rows.insert(self.random.integers(len(rows) + 1), self.pick([], ["# pause"], *only_separators))
        if len(names) > 1 and self.sometimes():
            rows.insert(0, [self.pick("(s)", "[V]", "-", "(1)") for _ in names])
        titles = [self.pick(*TITLES) for _ in range(self.pick(0, 0, 1, 3))]
        header = [*map(self.pick(str, str, str.upper, str.title), names)]
        rows = [*titles, header, *rows, *[self.pick(*FOOTERS)] * self.sometimes()]
        return workbook(Sheet=rows) if self.random.random() < 0.02 else self._text(rows, len(names))

    def _text(self, rows, width):
        has_blanks = any(None in row for row in rows)
        separator = self.pick(",", ",", ";", "\t", "|", ", ", "; ", *[" ", "   "] * (not has_blanks))
        mark = separator.strip(" ")
        point = "," if mark in (";", "\t") and width > 1 and self.sometimes() else "."
        quotes, case = self.pick("", "", "", '"'), self.pick(str, str, str.lower, str.upper)
        # A spreadsheet gives every row as many cells, and may leave a margin.
        padded, margin, end = (bool(mark) and self.sometimes() for _ in range(3))

        def cell(value):
            text = "" if value is None else str(value)
            text = text.replace(".", point) if isinstance(value, float) else text
            return f"{quotes}{case(text)}{quotes}" if len(text) < 6 or mark not in text else f'"{text}"'

        def line(row):
            if len(row) == 1 and str(row[0]).startswith(("#", "qber")):
                return row[0] + separator * (width - 1) * padded
            cells = [*[""] * margin, *map(cell, row), *[""] * ((width - len(row)) * padded + end)]
            return separator.join(cells) if row or padded else ""

        line_end = self.pick("\n", "\n", "\r\n", "\r")
        return (line_end.join(map(line, rows)) + line_end * self.pick(0, 1, 1, 3)).encode(
            self.pick(*ENCODINGS)
        )
