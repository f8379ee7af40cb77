"""Keeps a request from changing what it may not, whichever route or plugin it reaches.

The gateway judges only what is done under the write lock. So outside it, Python's audit hook
refuses to write in the repository. This holds against careless code, and not against a worker that
has been taken over.
"""

import os
import sqlite3
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from flask import has_request_context, request
from sqlalchemy import event

#: Audit events, and how many of their first arguments are paths that they change.
CHANGES = {
    **dict.fromkeys(["os.chmod", "os.mkdir", "os.remove", "os.rmdir", "os.truncate"], slice(0, 1)),
    **dict.fromkeys(["os.link", "os.rename"], slice(0, 2)),
    "os.symlink": slice(1, 2),
    "shutil.rmtree": slice(0, 1),
    "open": slice(0, 1),
    "subprocess.Popen": slice(0, 0),
}
WRITING = os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_TRUNC
READING_VERBS = """
    blame cat-file check-ignore count-objects describe diff diff-files diff-index diff-tree
    for-each-ref grep log ls-files ls-tree merge-base name-rev rev-list rev-parse shortlog show
    show-ref status version
""".split()  # noqa: SIM905


class NotAWrite(PermissionError):
    """The gateway did not send this request as one that may change the wiki."""


def install(server: ModuleType, repository: Path) -> None:
    inside = f"{repository.resolve()}/"

    def audit(name: str, arguments: tuple[Any, ...]) -> None:
        if name not in CHANGES or (name == "open" and not arguments[2] & WRITING):
            return
        if has_request_context() and "HTTP_X_OTTERGATE_MAY_WRITE" in request.environ:
            return
        if name == "subprocess.Popen" and not only_reads(arguments[1]):
            raise NotAWrite("a request that only reads tried to change the repository with git")
        for path in arguments[CHANGES[name]]:
            real = "" if isinstance(path, int) else os.path.realpath(os.fsdecode(path))
            # Otterwiki removes this mark, by which an operator has it reopen the repository.
            if f"{real}/".startswith(inside) and not real.endswith("/.git/RELOAD_GIT"):
                raise NotAWrite("a request that only reads tried to change the repository")

    sys.addaudithook(audit)
    with server.app.app_context():
        event.listen(server.db.engine, "connect", keep_rows)
        server.db.engine.dispose()


def only_reads(command: Any) -> bool:
    words = [os.fsdecode(word) for word in command] if isinstance(command, list | tuple) else []
    if not words or os.path.basename(words[0]) != "git":
        return True
    for before, word in zip(words, words[1:], strict=False):
        if not word.startswith("-") and before not in ("-c", "-C"):
            return word in READING_VERBS
    return True


def keep_rows(connection: sqlite3.Connection, _record: object) -> None:
    """From a safe method; and from a save, whose draft goes only once the gateway accepts it."""

    def is_kept(table: str) -> bool:
        is_save = has_request_context() and (table, request.endpoint) == ("drafts", "save")
        return is_save or (has_request_context() and request.method in ("GET", "HEAD", "OPTIONS"))

    connection.create_function("is_kept", 1, is_kept)
    for table in ("drafts", "preferences"):
        for verb in ("INSERT", "UPDATE", "DELETE"):
            connection.execute(
                f"CREATE TEMP TRIGGER keep_{table}_{verb} BEFORE {verb} ON main.{table}"
                f" WHEN is_kept('{table}') BEGIN SELECT RAISE(IGNORE); END"
            )
