"""Stores single numbers that must outlast a restart. A number that was never set reads as 0."""

from enum import StrEnum
from typing import Any

from keymend.common.state.store import Database


class StoredNumber(StrEnum):
    """Names the stored numbers, and reads and writes each. pad_counters.py explains the last four."""

    CLOCK = "clock"  # This is the leak ledger's clock, in seconds.
    EPSILON = "epsilon"  # This is the sum of the security parameters of the link's secret keys.
    SPENT = "spent"  # Bob keeps here the pad counter of the last pad that he spent.
    CHECKED = "checked"  # This is the highest pad counter whose tag this site has checked.
    REACH = "reach"  # Alice keeps here the highest pad counter that her answers may have led Bob to.
    INSTANCE = "instance"  # Alice keeps here which run of Bob's daemon she answered last.

    def get(self, database: Database) -> Any:
        row = database.execute("SELECT value FROM counters WHERE name = ?", (self.value,)).fetchone()
        return row[0] if row else 0

    def put(self, database: Database, value: float) -> None:
        database.execute("REPLACE INTO counters VALUES (?, ?)", (self.value, value))
