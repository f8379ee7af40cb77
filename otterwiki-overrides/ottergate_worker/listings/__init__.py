"""Gives Otterwiki its lists of pages, headings and commits from the gateway's index.

By itself it reads, and may render, every page for one list. All of this hangs on its `storage`
object: see `storage.py`. These modules are imported before a fork, so they import those of
Otterwiki's that tie a process to a wiki only where they use them.
"""

from pathlib import Path
from types import ModuleType

from otterwiki.plugins import plugin_manager

from . import index, reads, sidebar
from .storage import IndexedStorage


def install(server: ModuleType, folder: Path) -> None:
    reads.has_plugins = any(map(reads.is_the_operators, plugin_manager.get_plugins()))
    index.install(server.app, folder / "pages.db")
    server.app.jinja_env.globals["remembered_sidebar"] = sidebar.remembered_html
    # Otterwiki's modules hold the object itself, so it cannot be replaced.
    server.storage.__class__ = IndexedStorage
