"""Keeps the view of a page from writing to `wiki.db`.

Otterwiki stores a page's headings in its `cache` table each time that it shows the page. The index
has them already, and Otterwiki's `get_ftoc` stores the few that the index lacks.
"""

from typing import Any

from flask import g, has_request_context
from otterwiki.models import Cache
from otterwiki.plugins import hookimpl, plugin_manager
from otterwiki.server import db
from otterwiki.util import sha256sum
from sqlalchemy import event
from sqlalchemy.orm import Session


def install() -> None:
    plugin_manager.register(ViewedPage())
    event.listen(db.session, "before_flush", drop_row_of_viewed_page)


class ViewedPage:
    @hookimpl  # type: ignore[untyped-decorator]
    def page_render_context(self, page: Any, preview: bool) -> None:
        # Later calls are for the pages that the first one includes.
        if has_request_context():
            g.setdefault("viewed_file", page.filename)


def drop_row_of_viewed_page(session: Session, _flush: object, _instances: object) -> None:
    if not has_request_context() or "viewed_file" not in g:
        return
    key = sha256sum(f"ftoc://{g.viewed_file}")
    for row in [*session.new, *session.dirty]:
        if isinstance(row, Cache) and row.key == key:
            session.expunge(row)
