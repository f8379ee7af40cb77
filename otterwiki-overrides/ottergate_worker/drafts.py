"""Keeps drafts within their limits, and to the account that wrote them.

Otterwiki knows a draft's author by their address, which can pass to a new account. So the table
`draft_authors` says whose each address was. The gateway reads it to end the drafts of those who
have lost their grant.
"""

import contextlib
import re
import sqlite3

from flask import Flask, Response, request
from otterwiki.util import sanitize_pagename

from .errors import refusal

MOST_EACH = 200
#: Room for a page of the largest size, and for some more.
BYTES_EACH = 20 << 20
BYTES_IN_ALL = 64 << 20
#: What each person can keep however much the others do.
BYTES_RESERVED = 1 << 20

SMALL_FIELDS = {
    "revision": "[0-9a-f]{0,40}",
    "cursor_line": "[0-9]{0,9}",
    "cursor_ch": "[0-9]{0,9}",
}
#: The routes that show or change someone's drafts. `view` is the editor too.
ENDPOINTS = ("discard_draft", "draft", "edit", "housekeeping", "save", "view")
SIZE = " + ".join(
    f"coalesce(length(CAST({column} AS BLOB)), 0)"
    for column in ("content", "pagepath", *SMALL_FIELDS)
)


def prepare(db: sqlite3.Connection) -> None:
    """Has the file shrink whenever a draft goes, so that the plan's disk comes back."""
    if db.execute("PRAGMA auto_vacuum").fetchone() == (0,):
        db.execute("PRAGMA auto_vacuum = FULL")
        # With no room for it, the wiki can still be read.
        with contextlib.suppress(sqlite3.OperationalError):
            db.execute("VACUUM")
    db.execute("CREATE TABLE IF NOT EXISTS draft_authors (email TEXT PRIMARY KEY, user INTEGER)")


class Drafts:
    def __init__(self, db: sqlite3.Connection) -> None:
        self.db = db

    def install(self, app: Flask) -> None:
        app.before_request(self.screen)

    def screen(self) -> Response | None:
        user = request.environ.get("HTTP_X_OTTERGATE_USER")
        is_a_view = request.endpoint == "view" and "edit" not in request.values
        if user is None or is_a_view or request.endpoint not in ENDPOINTS:
            return None
        email = request.environ["HTTP_X_OTTERWIKI_EMAIL"]
        self.claim(email, int(user))
        return self.check_room(email) if request.endpoint == "draft" else None

    def claim(self, email: str, user: int) -> None:
        """Drops what an earlier account left at this address, and follows a change of address."""
        known = "SELECT 1 FROM draft_authors WHERE email = ? AND user = ?"
        if self.db.execute(known, [email, user]).fetchall():
            return
        with self.db:
            for statement in [
                "BEGIN IMMEDIATE",
                "DELETE FROM drafts WHERE author_email IN"
                " (SELECT email FROM draft_authors WHERE email = :email AND user != :user)",
                "UPDATE drafts SET author_email = :email WHERE author_email IN"
                " (SELECT email FROM draft_authors WHERE user = :user)",
                "DELETE FROM draft_authors WHERE user = :user OR email = :email",
                "INSERT INTO draft_authors VALUES (:email, :user)",
            ]:
                self.db.execute(statement, {"email": email, "user": user})

    def check_room(self, email: str) -> Response | None:
        form, page = request.form, sanitize_pagename((request.view_args or {})["path"], True, True)
        for name, pattern in SMALL_FIELDS.items():
            if not re.fullmatch(pattern, form.get(name, "")):
                return refusal(
                    400, "That is not a draft", f"Its {name} is not as the editor sends."
                )
        # All but the one that this replaces.
        count, own, everyones = self.db.execute(
            f"SELECT total(is_own), total(size * is_own), total(size) FROM"
            f" (SELECT author_email = :email AS is_own, 200 + {SIZE} AS size FROM drafts"
            f"  WHERE NOT (author_email IS :email AND pagepath IS :page))",
            {"email": email, "page": page},
        ).fetchall()[0]
        size = len(form.get("content", "").encode(errors="replace")) + len(page.encode())
        if count >= MOST_EACH or own + size > BYTES_EACH:
            hint = (
                "Each person may keep 200, of 20 MiB in all. Save or discard some in Housekeeping."
            )
            return refusal(413, "You have too many drafts here", hint)
        if own + size > BYTES_RESERVED and everyones + size > BYTES_IN_ALL:
            hint = (
                "You can still keep 1 MiB of them. Save the page, or discard some in Housekeeping."
            )
            return refusal(413, "This wiki has too many drafts", hint)
        return None
