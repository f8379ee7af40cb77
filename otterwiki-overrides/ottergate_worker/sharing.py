"""Lets the gateway keep one render of a page for everyone who has the same rights.

Three things would make a page one person's. Their name is left as a mark, which the gateway fills
in. Their recent pages are kept by the gateway. A cookie tells it when a flash message is waiting.
"""

from typing import Any
from urllib.parse import quote, unquote

from flask import Flask, Response, g, request, session
from flask_login import current_user
from otterwiki.util import sanitize_pagename

from . import reads

#: These show nothing that changes with the time or the person.
SHAREABLE_ENDPOINTS = frozenset(
    {
        "about",
        "favicon",
        "get_attachment_thumbnail",
        "help",
        "index",
        "pageindex",
        "plugin_static_css",
        "robotstxt",
        "source",
        "syntax",
        "view",
        "webmanifest",
    }
)
FLASH_COOKIE = "otterwiki_flash"
#: The key in the session under which Otterwiki keeps the recent pages.
RECENT_PAGES_KEY = "pagecrumbs"


def install(app: Flask) -> None:
    app.before_request(lend_recent_pages)
    app.after_request(finish_response)
    app.jinja_env.globals["signed_in_name"] = signed_in_name


def signed_in_name() -> str:
    return str(request.environ.get("HTTP_X_OTTERGATE_NAME_MARK") or current_user.name)


def lend_recent_pages() -> None:
    """Puts the gateway's list of recent pages into the session, for the length of this request."""
    encoded_pages = request.environ.get("HTTP_X_OTTERGATE_RECENT", "").split("|")
    pages = [sanitize_pagename(unquote(page)) for page in encoded_pages]
    g.lent_pages = [page for page in pages if page.isprintable()]
    dict.__setitem__(session_dict(), RECENT_PAGES_KEY, g.lent_pages)


def session_dict() -> Any:
    """Returns the session itself, to be changed with the methods of `dict`.

    The session's own methods would take it for changed, and send its cookie.
    """
    return session._get_current_object()  # type: ignore[attr-defined]


def finish_response(response: Response) -> Response:
    report_visit(response)
    has_message = bool(session.get("_flashes"))
    if has_message:
        response.set_cookie(FLASH_COOKIE, "1", secure=request.is_secure, httponly=True)
    elif FLASH_COOKIE in request.cookies:
        response.delete_cookie(FLASH_COOKIE, secure=request.is_secure, httponly=True)
    if is_shareable(response) and not has_message:
        response.headers["X-Ottergate-Shareable"] = reads.report()
    return response


def report_visit(response: Response) -> None:
    pages = dict.pop(session_dict(), RECENT_PAGES_KEY, None)
    # When Otterwiki shows a page, it replaces the list with one that ends in that page.
    if pages and pages is not g.lent_pages:
        response.headers["X-Ottergate-Visited"] = quote(pages[-1])


def is_shareable(response: Response) -> bool:
    is_editor = "edit" in request.values
    # A file has a version of its own.
    is_file = "ETag" in response.headers
    if is_editor or is_file or reads.is_unfinished():
        return False
    return request.endpoint in SHAREABLE_ENDPOINTS
