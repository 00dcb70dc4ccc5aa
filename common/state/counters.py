"""Single numbers that outlast a restart. One that was never set is 0."""

from enum import StrEnum
from typing import Any

from keymend.common.state.store import Database


class StoredNumber(StrEnum):
    CLOCK = "clock"  # the ledger's, in seconds
    EPSILON = "epsilon"  # summed over the link's secret keys
    SPENT = "spent"  # at Bob: the place of his last pad
    CHECKED = "checked"  # the highest place whose tag this site has checked
    REACH = "reach"  # at Alice: the highest place that her answers may have brought Bob to
    INSTANCE = "instance"  # at Alice: the Bob whom she answered last

    def get(self, database: Database) -> Any:
        row = database.execute("SELECT value FROM counters WHERE name = ?", (self.value,)).fetchone()
        return row[0] if row else 0

    def put(self, database: Database, value: float) -> None:
        database.execute("REPLACE INTO counters VALUES (?, ?)", (self.value, value))
