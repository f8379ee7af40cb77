"""Finds a file's last commit and its history in the index, where git would search the whole log."""

from typing import Any

import git
from flask import g, has_request_context, request

from . import index

#: A file's commits are given to git as arguments, of which a command can have only so many.
MAX_COMMITS = 2000


def last_commit(repo: git.Repo, file: str) -> git.Commit | None:
    """Returns `None` if the index cannot tell."""
    if not is_index_at_head(repo):
        return None
    commit_id = index.last_commit_id(file)
    return git.Commit(repo, bytes.fromhex(commit_id)) if commit_id else None


def commit_ids(repo: git.Repo, file: str) -> list[str] | None:
    """Returns the commits of `git log --follow`, or `None` if the index cannot tell.

    It can for a file that has always had its name, in a history with no merge.
    """
    if not is_index_at_head(repo):
        return None
    changes = index.changes_to(file)
    if not changes or len(changes) > MAX_COMMITS or any(change.is_removal for change in changes):
        return None
    if has_a_merge(repo) or not was_created_by(repo, file, changes[-1].commit_id):
        return None
    return [change.commit_id for change in changes]


def is_index_at_head(repo: git.Repo) -> bool:
    """A write may have come between the gateway's look at the index and this request."""
    if not has_request_context():
        return False
    # A request that writes moves HEAD itself, so it cannot keep the answer.
    if "is_index_at_head" not in g or "HTTP_X_OTTERGATE_MAY_WRITE" in request.environ:
        indexed = index.head()
        g.is_index_at_head = indexed is not None and indexed == head_id(repo)
    return bool(g.is_index_at_head)


def head_id(repo: git.Repo) -> str:
    return git.SymbolicReference.dereference_recursive(repo, "HEAD")


def has_a_merge(repo: git.Repo) -> bool:
    return bool(repo.git.rev_list("--merges", "-1", "HEAD", "--"))


def was_created_by(repo: git.Repo, file: str, commit_id: str) -> bool:
    """A file that the commit renamed or copied from another was not created by it."""
    status: str = repo.git.log(
        "--follow", "-1", "--name-status", "--format=", commit_id, "--", file
    )
    return status.startswith("A")


def metadata_without_files(commit: git.Commit) -> dict[str, Any]:
    """Returns Otterwiki's metadata of a commit, less its list of files.

    That list takes a diff, and Otterwiki never looks at it in the metadata of a file.
    """
    name = commit.author.name or ""
    email = commit.author.email
    return {
        "revision-full": commit.hexsha,
        "revision": commit.hexsha[:6],
        "datetime": commit.authored_datetime,
        "author_name": name.replace("<>", "").strip() if email is None else name,
        "author_email": email,
        "message": commit.message,
    }
