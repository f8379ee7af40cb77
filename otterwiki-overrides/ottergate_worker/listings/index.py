"""Reads the gateway's index, through the `worker_*` views of `proxy/search/index/schema.sql`.

Each query returns `None` if there is no index to be had, as while it is being built.
"""

import logging
import sqlite3
from pathlib import Path
from typing import Any, NamedTuple

from flask import Flask, current_app, g, has_request_context, request

#: Takes the two values of `bounds`.
IN_FOLDER = "file > ? AND file < ?"
LAST_CHARACTER = chr(0x10FFFF)


class PageHeadings(NamedTuple):
    file: str
    is_link: bool
    #: The Markdown of the headings, with a blank line after each. `None` if only a render can tell.
    source: str | None


class Change(NamedTuple):
    commit_id: str
    is_removal: bool


def install(app: Flask, file: Path) -> None:
    app.extensions["ottergate_index"] = f"{file.as_uri()}?mode=ro"
    app.teardown_request(close)


def head() -> str | None:
    """Returns the id of the commit that is indexed."""
    rows = query("SELECT commit_id FROM worker_head")
    return rows[0][0] if rows else None


def last_commit_id(file: str) -> str | None:
    rows = query("SELECT commit_id FROM worker_files WHERE file = ?", file)
    return rows[0][0] if rows else None


def changes_to(file: str) -> list[Change] | None:
    """Returns the changes to a file under this name, the newest first."""
    sql = "SELECT commit_id, is_removal FROM worker_changes WHERE file = ? ORDER BY number DESC"
    rows = query(sql, file)
    return None if rows is None else [Change(*row) for row in rows]


def page_tops(folder: str) -> dict[str, str] | None:
    """Returns each page below a folder, with as much of its start as decides its title."""
    rows = query(f"SELECT file, top FROM worker_pages WHERE {IN_FOLDER}", *bounds(folder))
    return None if rows is None else dict(rows)


def page_headings(folder: str) -> list[PageHeadings] | None:
    sql = f"SELECT file, is_link, headings FROM worker_pages WHERE {IN_FOLDER} ORDER BY file"
    rows = query(sql, *bounds(folder))
    return None if rows is None else [PageHeadings(*row) for row in rows]


def symlinks(folder: str) -> list[str] | None:
    return query_files(f"SELECT file FROM worker_symlinks WHERE {IN_FOLDER}", *bounds(folder))


def all_pages() -> list[str] | None:
    return query_files("SELECT file FROM worker_pages")


def pages_that_may_contain(folded: str) -> list[str] | None:
    """Returns the pages whose name or text has `folded`, and those too large to be indexed."""
    sql = "SELECT file FROM worker_texts WHERE folded IS NULL OR instr(folded, ?)"
    return query_files(sql, folded.encode(errors="replace"))


def bounds(folder: str) -> tuple[str, str]:
    """Every path below `folder` sorts between these two, since `0` is the character after `/`."""
    return (f"{folder}/", f"{folder}0") if folder else ("", LAST_CHARACTER)


def query_files(sql: str, *values: object) -> list[str] | None:
    rows = query(sql, *values)
    return None if rows is None else [file for (file,) in rows]


def query(sql: str, *values: object) -> list[Any] | None:
    if not has_request_context() or "HTTP_X_OTTERGATE_INDEXED" not in request.environ:
        return None
    try:
        if "index" not in g:
            address = current_app.extensions["ottergate_index"]
            g.index = sqlite3.connect(address, timeout=1, uri=True)
            # The whole request reads one snapshot.
            g.index.execute("BEGIN")
        return list(g.index.execute(sql, values))
    except UnicodeError:
        # SQLite cannot be asked about a name that is not UTF-8.
        return None
    except sqlite3.Error as error:
        logging.error("the index could not be read: %s", error)
        # The rest of this request does without it.
        del request.environ["HTTP_X_OTTERGATE_INDEXED"]
        return None


def close(_error: BaseException | None) -> None:
    if (connection := g.pop("index", None)) is not None:
        connection.close()
