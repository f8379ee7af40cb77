"""Otterwiki's storage, which now records what is read, and answers the large questions itself.

Otterwiki builds each of its listings in a constructor that asks the storage for the files or the
log, and has no hook there. So `list` and `log` look at who is asking.
"""

import builtins
import os
import sys
from collections.abc import Callable
from pathlib import Path
from types import FrameType
from typing import Any

import git
from otterwiki.gitstorage import GitStorage
from otterwiki.plugins import plugin_manager

from . import addresses, history, page_index, reads, search, sidebar

Listing = tuple[list[str], list[str]]

#: Each returns `None` to leave the work to Otterwiki.
LISTINGS: dict[str, Callable[[FrameType, str], Listing | None]] = {
    "otterwiki.pageindex.PageIndex.__init__": page_index.fill,
    "otterwiki.sidebar.SidebarPageIndex.load": sidebar.fill,
    "otterwiki.wiki.Search.search": search.candidates,
}


def name_of(frame: FrameType) -> str:
    return f"{frame.f_globals.get('__name__')}.{frame.f_code.co_qualname}"


class GitsIndex(git.IndexFile):
    """For one commit. It leaves the index's entries unread."""

    tree: git.Tree | None = None

    def write_tree(self) -> git.Tree:
        if self.tree is None:
            self.tree = git.Tree(self.repo, bytes.fromhex(self.repo.git.write_tree()))
        return self.tree


class IndexedStorage(GitStorage):  # type: ignore[misc]
    def note(self, kind: str, path: str) -> bool:
        """Returns whether the path is a plain one: in the repository, and through no symlink."""
        parts = path.removesuffix("/").split("/") if path else []
        path = "/".join(parts)
        is_plain = not {"", ".", "..", ".git"}.intersection(parts) and not any(
            os.path.islink("/".join([self.path, *parts[: end + 1]])) for end in range(len(parts))
        )
        reads.note(kind if is_plain else reads.ANYTHING, path)
        return is_plain

    def _abspath(self, filename: str) -> Any:
        """Whatever opens a file, or asks whether there is one, comes through here."""
        if self.note("path", filename) and "\0" not in filename:
            return os.path.join(self.path, filename)
        return super()._abspath(filename)

    def _validate_revision(self, revision: str) -> None:
        reads.note(reads.ANYTHING)
        super()._validate_revision(revision)

    def mtime(self, filename: str) -> Any:
        """Each view would store the page's headings in `wiki.db`, unless its file has gone. The
        index has them, and `get_ftoc` stores those that it lacks."""
        if name_of(sys._getframe(1)) == "otterwiki.helper.update_ftoc_cache":
            raise FileNotFoundError(filename)
        return super().mtime(filename)

    def isdir(self, dirname: str) -> Any:
        self.note("path", dirname)
        return super().isdir(dirname)

    def list(self, p: str | None = None, depth: int | None = None, exclude: Any = ()) -> Any:
        asker = sys._getframe(1)
        fill = LISTINGS.get(name_of(asker))
        if self.note("path", p or "") and fill and (found := fill(asker, p or "")):
            return found
        if depth == 0 and not exclude and not os.path.isabs(p or ""):
            # Otterwiki would walk through all that is below, and keep only this.
            walk = os.walk(os.path.normpath(os.path.join(self.path, p or "")))
            nothing: builtins.list[str] = []
            _, folders, files = next(walk, ("", nothing, nothing))
            return sorted(files), sorted(set(folders) - {".git"})
        if fill:
            reads.note(reads.ANYTHING)
        return super().list(p, depth, builtins.list(exclude))

    def metadata(self, filename: str, revision: str | None = None) -> Any:
        is_plain = self.note("path" if revision is None else reads.ANYTHING, filename)
        commit = history.last_commit(self, filename) if is_plain and revision is None else None
        commit = commit or self._get_commit(filename, revision)
        if reads.has_plugins:
            return self._get_metadata_of_commit(commit)
        return addresses.as_shown(history.facts(commit))

    def _get_metadata_of_commit(self, commit: git.Commit) -> dict[str, Any]:
        return addresses.as_shown(super()._get_metadata_of_commit(commit))

    def _get_metadata_of_log(self, logentry: str) -> dict[str, Any]:
        return addresses.as_shown(super()._get_metadata_of_log(logentry))

    def log(self, filename: str | None = None, *more: Any, **options: Any) -> Any:
        asker = sys._getframe(1)
        reads.note(reads.ANYTHING)
        found = None
        if name_of(asker) == "otterwiki.wiki.Changelog.get":
            found = history.changelog(self, asker.f_locals["self"])
        elif filename is not None and not (more or options):
            found = history.of_page(self, filename)
        return found or super().log(filename, *more, **options)

    def store(
        self,
        filename: str,
        content: Any,
        message: str | None = "",
        author: Any = ("", ""),
        mode: str = "w",
    ) -> Any:
        """As Otterwiki's, but git writes its index and trees, which takes GitPython far longer."""
        if mode != "w" or not self.repo.head.is_valid() or not self.note("path", filename):
            return super().store(filename, content, message, author, mode)
        file = Path(self._abspath(filename))
        os.makedirs(file.parent, mode=0o775, exist_ok=True)
        file.write_text(content)
        self.repo.git.update_index("--add", "--", filename)
        staged = GitsIndex(self.repo)
        if staged.write_tree() == self.repo.head.commit.tree:
            return False
        staged.commit(message or "", author=git.Actor(*author))
        plugin_manager.hook.repository_changed(changed_files=[filename])
        return True
