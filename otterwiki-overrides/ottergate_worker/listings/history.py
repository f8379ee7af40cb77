"""A page's last commit and its history, and one page of the changelog."""

import re
from typing import Any

import git
from flask import g, has_request_context, request

from . import index

#: As arguments of git's.
MOST_COMMITS = 2000


def is_at_head(storage: Any) -> bool:
    """A write may have come between the gateway's look at the index and this request."""
    if not has_request_context():
        return False
    if "is_at_head" not in g or "HTTP_X_OTTERGATE_MAY_WRITE" in request.environ:
        indexed = index.rows("SELECT head FROM state")
        head = indexed and indexed[0][0]
        g.is_at_head = head and head == git.SymbolicReference.dereference_recursive(
            storage.repo, "HEAD"
        )
    return bool(g.is_at_head)


def last_commit(storage: Any, file: str) -> git.Commit | None:
    sql = "SELECT id FROM files JOIN commits USING (number) WHERE file = ?"
    found = is_at_head(storage) and index.rows(sql, file)
    return git.Commit(storage.repo, bytes.fromhex(found[0][0])) if found else None


def facts(commit: git.Commit) -> dict[str, Any]:
    """Otterwiki's also lists the commit's files, which takes a diff, and never looks at them."""
    name, email = commit.author.name or "", commit.author.email
    return {
        "revision-full": commit.hexsha,
        "revision": commit.hexsha[:6],
        "datetime": commit.authored_datetime,
        "author_name": name.replace("<>", "").strip() if email is None else name,
        "author_email": email,
        "message": commit.message,
    }


def log(storage: Any, *arguments: str) -> list[dict[str, Any]]:
    text = storage.repo.git.log("--name-only", "-z", *arguments).strip("\0")
    return [storage._get_metadata_of_log(one) for one in re.split("[\0\n]\0", text) if one]


def changelog(storage: Any, listing: Any) -> list[dict[str, Any]] | None:
    """The commits on other pages are only counted and linked to, so they need only a revision."""
    if request.endpoint != "changelog" or not storage.repo.head.is_valid():
        return None
    commits = storage.repo.git.rev_list("HEAD", "--").split()
    entries = [{"revision": commit[:6], "files": ()} for commit in commits]
    wanted = listing.commit_start or commits[0][:6]
    start = next((n for n, one in enumerate(entries) if one["revision"] == wanted), len(entries))
    if shown := commits[start : start + listing.commit_count + 1]:
        entries[start : start + len(shown)] = log(storage, "--no-walk=unsorted", *shown, "--")
    return entries


def of_page(storage: Any, file: str) -> list[dict[str, Any]] | None:
    """For a page that has always had its name, in a history with no merge."""
    sql = "SELECT id, blob FROM changes JOIN commits USING (number) WHERE file = ?"
    changes = is_at_head(storage) and index.rows(f"{sql} ORDER BY number DESC", file)
    if not changes or len(changes) > MOST_COMMITS or not all(blob for _, blob in changes):
        return None
    run, commits = storage.repo.git, [commit for commit, _ in changes]
    if run.rev_list("--merges", "-1", "HEAD", "--"):
        return None
    if not run.log(
        "--follow", "-1", "--name-status", "--format=", commits[-1], "--", file
    ).startswith("A"):
        return None
    return log(storage, "--no-walk=unsorted", *commits, "--", file)
