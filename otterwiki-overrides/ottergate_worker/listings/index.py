"""Reads the gateway's index. Its tables are in `proxy/wiki/index/schema.sql`."""

import logging
import sqlite3
from pathlib import Path
from typing import Any

from flask import Flask, current_app, g, has_request_context, request

#: For `below`. Every path in a folder sorts between its two bounds.
BELOW = "file > ? AND file < ?"


def install(app: Flask, file: Path) -> None:
    app.extensions["ottergate_index"] = f"{file.as_uri()}?mode=ro"
    app.teardown_request(close)


def rows(sql: str, *values: object) -> list[Any] | None:
    """`None` if there is no index to be had, as while it is being built."""
    if not has_request_context() or "HTTP_X_OTTERGATE_INDEXED" not in request.environ:
        return None
    try:
        if "index" not in g:
            g.index = sqlite3.connect(current_app.extensions["ottergate_index"], 1, uri=True)
            # One snapshot for the whole request.
            g.index.execute("BEGIN")
        return list(g.index.execute(sql, values))
    except UnicodeError:
        return None
    except sqlite3.Error as error:
        logging.error("the index could not be read: %s", error)
        del request.environ["HTTP_X_OTTERGATE_INDEXED"]
        return None


def below(folder: str) -> tuple[str, str]:
    return (f"{folder}/", f"{folder}0") if folder else ("", chr(0x10FFFF))


def close(_error: BaseException | None) -> None:
    if (connection := g.pop("index", None)) is not None:
        connection.close()
