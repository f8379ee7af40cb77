"""Extends Otterwiki's storage to record what is read, to hide addresses, and to be faster.

It gives the same answer whoever asks, so a plugin can rely on it as on Otterwiki's own.
"""

import builtins
import os
import re
from pathlib import Path
from typing import Any

import git
from otterwiki.gitstorage import GitStorage
from otterwiki.plugins import plugin_manager
from otterwiki.server import storage

from .. import plugins, reads
from . import addresses, history

#: Separates the commits in the output of `git log --name-only -z`.
BETWEEN_COMMITS = re.compile("[\0\n]\0")


def install() -> None:
    # Otterwiki's modules hold the object itself, so it cannot be replaced.
    storage.__class__ = IndexedStorage


class IndexedStorage(GitStorage):  # type: ignore[misc]
    def record_read(self, path: str) -> bool:
        """Returns whether the path is a plain one: in the repository, and through no symlink.

        Any other path counts as a read of anything.
        """
        is_plain = self.is_plain(path)
        reads.record(reads.PATH if is_plain else reads.ANYTHING, path.removesuffix("/"))
        return is_plain

    def is_plain(self, path: str) -> bool:
        if not path:
            return True
        walked = self.path
        for part in path.removesuffix("/").split("/"):
            walked = f"{walked}/{part}"
            if part in ("", ".", "..", ".git") or os.path.islink(walked):
                return False
        return True

    def _abspath(self, filename: str) -> Any:
        """Whatever opens a file, or asks whether there is one, comes through here."""
        if self.record_read(filename) and "\0" not in filename:
            return os.path.join(self.path, filename)
        return super()._abspath(filename)

    def _validate_revision(self, revision: str) -> None:
        """Whatever reads from a revision comes through here."""
        reads.record(reads.ANYTHING)
        super()._validate_revision(revision)

    def mtime(self, filename: str) -> Any:
        try:
            return super().mtime(filename)
        except NotADirectoryError as error:
            # A file has taken the name of its folder. Otterwiki asks even when it shows an old
            # revision, and expects only this error of a file that has gone.
            raise FileNotFoundError(filename) from error

    def isdir(self, dirname: str) -> Any:
        self.record_read(dirname)
        return super().isdir(dirname)

    def list(self, p: str | None = None, depth: int | None = None, exclude: Any = ()) -> Any:
        folder = p or ""
        self.record_read(folder)
        if depth != 0 or exclude or os.path.isabs(folder):
            return super().list(p, depth, builtins.list(exclude))
        # Otterwiki would walk through all that is below the folder, and keep only its first step.
        for _, folders, files in os.walk(os.path.normpath(os.path.join(self.path, folder))):
            return sorted(files), sorted(set(folders) - {".git"})
        return [], []

    def metadata(self, filename: str, revision: str | None = None) -> Any:
        commit = None
        if revision is not None:
            reads.record(reads.ANYTHING)
        elif self.record_read(filename):
            commit = history.last_commit(self.repo, filename)
        if commit is None:
            commit = self._get_commit(filename, revision)
        # A plugin may look at the commit's files.
        if plugins.are_installed():
            return self._get_metadata_of_commit(commit)
        return addresses.redact(history.metadata_without_files(commit))

    def _get_metadata_of_commit(self, commit: git.Commit) -> dict[str, Any]:
        return addresses.redact(super()._get_metadata_of_commit(commit))

    def _get_metadata_of_log(self, logentry: str) -> dict[str, Any]:
        return addresses.redact(super()._get_metadata_of_log(logentry))

    def log(self, filename: str | None = None, *more: Any, **options: Any) -> Any:
        reads.record(reads.ANYTHING)
        if filename is not None and not more and not options:
            commit_ids = history.commit_ids(self.repo, filename)
            if commit_ids and (entries := self.log_of_commits(commit_ids, filename)):
                return entries
        return super().log(filename, *more, **options)

    def log_of_commits(self, commit_ids: builtins.list[str], *files: str) -> builtins.list[Any]:
        """Returns the log's entries for just these commits, in the order given."""
        text = self.repo.git.log(
            "--name-only", "-z", "--no-walk=unsorted", *commit_ids, "--", *files
        )
        entries = BETWEEN_COMMITS.split(text.strip("\0"))
        return [self._get_metadata_of_log(entry) for entry in entries if entry]

    def store(
        self,
        filename: str,
        content: Any,
        message: str | None = "",
        author: Any = ("", ""),
        mode: str = "w",
    ) -> Any:
        """Stores as Otterwiki does, but git writes the trees, which takes GitPython far longer."""
        if mode != "w" or not self.repo.head.is_valid() or not self.record_read(filename):
            return super().store(filename, content, message, author, mode)
        file = Path(self._abspath(filename))
        os.makedirs(file.parent, mode=0o775, exist_ok=True)
        file.write_text(content)
        self.repo.git.update_index("--add", "--", filename)
        staged = StagedTree(self.repo)
        if staged.write_tree() == self.repo.head.commit.tree:
            return False
        staged.commit(message or "", author=git.Actor(*author))
        plugin_manager.hook.repository_changed(changed_files=[filename])
        return True


class StagedTree(git.IndexFile):
    """git's staging area, for one commit. git writes its tree, so its entries are never read."""

    tree: git.Tree | None = None

    def write_tree(self) -> git.Tree:
        if self.tree is None:
            self.tree = git.Tree(self.repo, bytes.fromhex(self.repo.git.write_tree()))
        return self.tree
