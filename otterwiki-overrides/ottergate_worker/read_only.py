"""Keeps a request from changing what it may not, whichever route or plugin it reaches.

The gateway judges only what is done under the write lock. So outside it, Python's audit hook
refuses to write in the repository. This holds against careless code, and not against a worker that
has been taken over.
"""

import os
import sqlite3
import sys
from itertools import pairwise
from pathlib import Path
from types import ModuleType
from typing import Any

from flask import has_request_context, request
from sqlalchemy import event

#: For each audit event that changes files, which of its arguments are the paths that it changes.
CHANGED_PATHS = {
    "open": slice(0, 1),
    "os.chmod": slice(0, 1),
    "os.link": slice(0, 2),
    "os.mkdir": slice(0, 1),
    "os.remove": slice(0, 1),
    "os.rename": slice(0, 2),
    "os.rmdir": slice(0, 1),
    "os.symlink": slice(1, 2),
    "os.truncate": slice(0, 1),
    "shutil.rmtree": slice(0, 1),
}
WRITING_FLAGS = os.O_WRONLY | os.O_RDWR | os.O_CREAT | os.O_TRUNC
#: Otterwiki removes this mark, by which an operator has it reopen the repository.
RELOAD_MARK = "/.git/RELOAD_GIT"
READING_GIT_COMMANDS = """
    blame cat-file check-ignore count-objects describe diff diff-files diff-index diff-tree
    for-each-ref grep log ls-files ls-tree merge-base name-rev rev-list rev-parse shortlog show
    show-ref status version
""".split()  # noqa: SIM905


class NotAWrite(PermissionError):
    """The gateway did not send this request as one that may change the wiki."""


def install(server: ModuleType, repository: Path) -> None:
    repository_prefix = f"{repository.resolve()}/"

    def audit(name: str, arguments: tuple[Any, ...]) -> None:
        if name == "subprocess.Popen":
            check_command(arguments[1])
        elif name in CHANGED_PATHS:
            opens_to_read = name == "open" and not arguments[2] & WRITING_FLAGS
            if not opens_to_read:
                check_paths(arguments[CHANGED_PATHS[name]], repository_prefix)

    sys.addaudithook(audit)
    with server.app.app_context():
        event.listen(server.db.engine, "connect", protect_tables)
        # The connections that are open already would lack the triggers.
        server.db.engine.dispose()


def may_write() -> bool:
    return has_request_context() and "HTTP_X_OTTERGATE_MAY_WRITE" in request.environ


def check_command(command: Any) -> None:
    if not may_write() and is_git_that_writes(command):
        raise NotAWrite("a request that only reads tried to change the repository with git")


def check_paths(paths: tuple[Any, ...], repository_prefix: str) -> None:
    if may_write():
        return
    for path in paths:
        # A file that is given by its descriptor was judged when it was opened.
        if isinstance(path, int):
            continue
        real_path = os.path.realpath(os.fsdecode(path))
        if f"{real_path}/".startswith(repository_prefix) and not real_path.endswith(RELOAD_MARK):
            raise NotAWrite("a request that only reads tried to change the repository")


def is_git_that_writes(command: Any) -> bool:
    if not isinstance(command, list | tuple):
        return False
    words = [os.fsdecode(word) for word in command]
    if not words or os.path.basename(words[0]) != "git":
        return False
    # git's command is the first word that is neither an option nor an option's value.
    for previous, word in pairwise(words):
        if not word.startswith("-") and previous not in ("-c", "-C"):
            return word not in READING_GIT_COMMANDS
    return False


def protect_tables(connection: sqlite3.Connection, _record: object) -> None:
    """Has SQLite ignore Otterwiki's changes to drafts and preferences while `is_frozen` says so."""
    connection.create_function("is_frozen", 1, is_frozen)
    for table in ("drafts", "preferences"):
        for verb in ("INSERT", "UPDATE", "DELETE"):
            connection.execute(
                f"CREATE TEMP TRIGGER keep_{table}_{verb} BEFORE {verb} ON main.{table}"
                f" WHEN is_frozen('{table}') BEGIN SELECT RAISE(IGNORE); END"
            )


def is_frozen(table: str) -> bool:
    if not has_request_context():
        return False
    # A save's draft goes only once the gateway has accepted the save.
    if table == "drafts" and request.endpoint == "save":
        return True
    return request.method in ("GET", "HEAD", "OPTIONS")
