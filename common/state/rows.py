"""Reads and writes the rows of the state file by the names of their columns."""

import sqlite3
from functools import cache

from keymend.common.state.store import Database


def rows_of(database: Database, query: str, *values: object) -> list[sqlite3.Row]:
    """Runs a query, and returns rows that are indexed by the names of their columns."""
    cursor = database.execute(query, values)
    cursor.row_factory = sqlite3.Row
    return cursor.fetchall()


def put_row(database: Database, table: str, keep_if: str = "", **row: object) -> None:
    """Writes a row in place of any that has the same id, unless that one meets the condition `keep_if`."""
    database.execute(_statement(table, keep_if, *row), (*row.values(),))


@cache
def _statement(table: str, keep_if: str, *columns: str) -> str:
    into = f"INTO {table} ({', '.join(columns)}) VALUES ({', '.join('?' * len(columns))})"
    changes = ", ".join(f"{name} = excluded.{name}" for name in columns if name != "id")
    upsert = f"INSERT {into} ON CONFLICT (id) DO UPDATE SET {changes} WHERE NOT {keep_if}"
    return upsert if keep_if else f"REPLACE {into}"
