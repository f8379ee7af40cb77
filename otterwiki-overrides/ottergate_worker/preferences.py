"""Keeps the `preferences` table to what an owner may change, and this worker in step with it.

A row there beats every other source of settings, and Otterwiki reloads the table only in the
process that changed it.
"""

import sqlite3
from pathlib import Path
from types import ModuleType

from sqlalchemy import event

#: The fields of the three preference pages that owners keep, less the server name.
OWNERS_MAY_SET = frozenset(Path(__file__).with_suffix(".txt").read_text().split())


class Preferences:
    def __init__(self, db: sqlite3.Connection, defaults: dict[str, str]) -> None:
        """Runs before Otterwiki is imported, since that already reads the table."""
        self.db = db
        self.db.execute(
            "CREATE TABLE IF NOT EXISTS preferences"
            " (name VARCHAR(256) NOT NULL PRIMARY KEY, value TEXT)"
        )
        self.db.executemany("INSERT OR IGNORE INTO preferences VALUES (?, ?)", defaults.items())
        self.loaded = self.permitted_rows()

    def attach(self, server: ModuleType) -> None:
        """Runs once Otterwiki has been imported."""
        self.reload = server.update_app_config
        with server.app.app_context():
            event.listen(server.db.engine, "connect", let_cache_rows_race)
            # The connections that are open already would lack the trigger.
            server.db.engine.dispose()

    def refresh(self) -> None:
        """Has Otterwiki reload the table, if it has changed since it was last loaded."""
        rows = self.permitted_rows()
        if rows != self.loaded:
            self.reload()
            self.loaded = rows

    def store(self, rows: dict[str, str]) -> None:
        self.db.executemany("REPLACE INTO preferences VALUES (?, ?)", rows.items())
        self.reload()
        self.loaded = self.permitted_rows()

    def permitted_rows(self) -> dict[str, str]:
        """Returns the rows that an owner may set, and deletes any others."""
        rows = dict(self.db.execute("SELECT name, value FROM preferences"))
        for name in rows.keys() - OWNERS_MAY_SET:
            self.db.execute("DELETE FROM preferences WHERE name = ?", [name])
            del rows[name]
        return rows


def let_cache_rows_race(connection: sqlite3.Connection, _record: object) -> None:
    """Two workers that render a page's headings together both insert its row; one would fail."""
    connection.execute(
        "CREATE TEMP TRIGGER replace_cache_row BEFORE INSERT ON main.cache"
        " BEGIN DELETE FROM cache WHERE key = new.key; END"
    )
