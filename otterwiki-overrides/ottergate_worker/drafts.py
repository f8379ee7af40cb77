"""Has the rename form warn of everyone's drafts, as plain Otterwiki's does.

The gateway stores drafts, and decides whose they are and how many may be kept. For one request it
puts the sender's into Otterwiki's table. For the rename form it also fills `listed_drafts`, which
says who has a draft of which page, and has none of their text.
"""

import sqlite3
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import Any

from flask import Flask, before_render_template, request
from jinja2 import Template


@dataclass
class ListedDraft:
    """The fields of a draft that Otterwiki's `rename.html` reads."""

    author_email: str
    datetime: datetime


def install(app: Flask, db: sqlite3.Connection) -> None:
    def fill_rename_form(_app: Flask, template: Template, context: dict[str, Any]) -> None:
        if template.name != "rename.html":
            return
        old_page = context["pagepath"]
        new_page = context["new_pagename"]
        context["olddrafts"] = drafts_of_page(db, old_page)
        context["newdrafts"] = drafts_of_page(db, new_page) if new_page != old_page else []

    before_render_template.connect(fill_rename_form, app, weak=False)


def drafts_of_page(db: sqlite3.Connection, page: str | None) -> list[ListedDraft]:
    # The gateway makes the table when it first needs it.
    if not db.execute("SELECT 1 FROM sqlite_master WHERE name = 'listed_drafts'").fetchall():
        return []
    rows = db.execute(
        "SELECT author_email, saved_at FROM listed_drafts WHERE reader = ? AND pagepath = ?",
        [request.environ["HTTP_X_OTTERWIKI_EMAIL"], page],
    )
    return [ListedDraft(email, datetime.fromtimestamp(saved_at, UTC)) for email, saved_at in rows]
