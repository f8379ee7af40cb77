"""Records what a render read, so that the gateway keeps the page until one of those changes."""

from urllib.parse import urlencode

from flask import g, has_request_context

from . import plugins

# These three kinds of read are those of `ReadKind` in `proxy/wiki/journal.rs`.
#: A file's text and last commit, or the names below a folder.
PATH = "path"
#: How the sidebar spells the pages below a folder.
TITLES = "titles"
#: The headings of the pages below a folder.
HEADINGS = "headings"

#: Any commit may change the page.
ANYTHING = "anything"
#: The page stands in for one that needs the index, which is not ready. It must not be cached.
UNFINISHED = "unfinished"

MAX_REPORT_LENGTH = 4096


def record(kind: str, path: str = "") -> None:
    if has_request_context():
        g.setdefault("reads", set()).add((kind, path))


def is_unfinished() -> bool:
    return (UNFINISHED, "") in g.get("reads", ())


def report() -> str:
    """Returns this request's reads as a query string of kinds and paths."""
    # The operator's plugins may read anything, in any way.
    if plugins.are_installed():
        return ANYTHING
    query = urlencode(sorted(g.get("reads", ())), errors="replace")
    return ANYTHING if len(query) > MAX_REPORT_LENGTH else query
