"""Lets the gateway keep one render of a page for everyone who has the same rights.

Three things would make a page one person's. Their name is left as a mark, which the gateway fills
in. Their recent pages are kept by the gateway. A cookie tells it when a flash message is waiting.
"""

from urllib.parse import quote, unquote

from flask import Flask, Response, g, request, session
from flask_login import current_user
from otterwiki.util import sanitize_pagename

from .listings import reads

#: These show nothing that changes with the time or the person.
SHAREABLE = frozenset(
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


def install(app: Flask) -> None:
    app.before_request(lend_recent_pages)
    app.after_request(report)
    app.jinja_env.globals["signed_in_name"] = signed_in_name


def signed_in_name() -> str:
    return str(request.environ.get("HTTP_X_OTTERGATE_NAME_MARK") or current_user.name)


def lend_recent_pages() -> None:
    listed = request.environ.get("HTTP_X_OTTERGATE_RECENT", "").split("|")
    g.recent = [page for one in listed if (page := sanitize_pagename(unquote(one))).isprintable()]
    # Past the session's own methods, which would take it for changed and send its cookie.
    dict.__setitem__(session._get_current_object(), "pagecrumbs", g.recent)  # type: ignore[attr-defined]


def report(response: Response) -> Response:
    pages = dict.pop(session._get_current_object(), "pagecrumbs", None)  # type: ignore[attr-defined]
    if pages and pages is not g.recent:
        response.headers["X-Ottergate-Visited"] = quote(pages[-1])

    has_message = bool(session.get("_flashes"))
    if has_message:
        response.set_cookie(FLASH_COOKIE, "1", secure=request.is_secure, httponly=True)
    elif FLASH_COOKIE in request.cookies:
        response.delete_cookie(FLASH_COOKIE, secure=request.is_secure, httponly=True)

    is_editor = "edit" in request.values
    # A file has a version of its own.
    if request.endpoint in SHAREABLE and not (
        is_editor or has_message or reads.is_unfinished() or "ETag" in response.headers
    ):
        response.headers["X-Ottergate-Shareable"] = reads.report()
    return response
