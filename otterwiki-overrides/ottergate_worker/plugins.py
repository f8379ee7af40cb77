"""Knows the operator's plugins from Otterwiki's and our own, and tells them of outside changes."""

import logging
import re
from pathlib import Path
from types import ModuleType

from git import GitCommandError, SymbolicReference
from otterwiki.plugins import plugin_manager

COMMIT_ID = re.compile("[0-9a-f]{40}")
#: git knows this tree in every repository.
EMPTY_TREE = "4b825dc642cb6eb9a060e54bf8d69288fbee4904"


def are_installed() -> bool:
    """Returns whether the operator has any plugin."""
    return any(map(is_from_operator, plugin_manager.get_plugins()))


def implement(hook: str) -> bool:
    """Returns whether any of the operator's plugins has this hook."""
    implementations = getattr(plugin_manager.hook, hook).get_hookimpls()
    return any(is_from_operator(implementation.plugin) for implementation in implementations)


def listen_for_changes() -> bool:
    return implement("repository_changed")


def is_from_operator(plugin: object) -> bool:
    # A plugin is either a module or an instance of a class.
    module = getattr(plugin, "__name__", type(plugin).__module__)
    return not module.startswith(("otterwiki.", "ottergate_worker."))


class ChangeNotifier:
    """Calls `repository_changed` for the commits that this worker did not make.

    Each worker has its own copy of a plugin, so each is told.
    """

    def __init__(self, server: ModuleType, last_told_file: Path) -> None:
        """`last_told_file` has the last commit that any of the wiki's workers told of."""
        self.storage = server.storage
        self.last_told_file = last_told_file
        self.last_told = ""
        if last_told_file.is_file():
            self.last_told = last_told_file.read_text(errors="replace")

    def notify(self, since: str | None) -> None:
        """`since` is from the gateway, for a wiki whose plugins have yet to be told anything."""
        known = self.last_told if COMMIT_ID.fullmatch(self.last_told) else since
        head = self.head()
        if head and known is not None and known != head:
            try:
                if files := self.files_changed(known or EMPTY_TREE, head):
                    plugin_manager.hook.repository_changed(changed_files=files)
            except Exception:
                logging.exception("a plugin's repository_changed failed")
        self.mark_as_told(head)

    def mark_as_told(self, head: str) -> None:
        if head == self.last_told:
            return
        self.last_told = head
        try:
            self.last_told_file.write_text(head)
        except OSError as error:
            logging.error("cannot note what plugins were told: %s", error)

    def head(self) -> str:
        """Returns the id of the last commit, or nothing for a repository that has none."""
        try:
            return str(SymbolicReference.dereference_recursive(self.storage.repo, "HEAD"))
        except ValueError:
            return ""

    def files_changed(self, old: str, new: str) -> list[str]:
        try:
            names = self.storage.repo.git.diff_tree("-r", "-z", "--name-only", old, new)
        except GitCommandError:
            # The old commit was rolled back, and is gone.
            names = self.storage.repo.git.diff_tree("-r", "-z", "--name-only", EMPTY_TREE, new)
        return [name for name in names.split("\0") if name]
