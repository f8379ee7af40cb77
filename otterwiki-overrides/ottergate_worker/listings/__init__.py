"""Gives Otterwiki's pages their lists of pages, headings and commits from the gateway's index.

By itself, Otterwiki reads, and may render, every page for one list. It builds its lists where it
has no hook, so views of ours fill the same templates (`views.py`). `test_listings.py` checks that
they show what Otterwiki's would.

These modules import those of Otterwiki's that tie a process to a wiki. So only a worker may import
this package, and only once it has loaded Otterwiki.
"""

from pathlib import Path

from otterwiki.server import app

from . import embedding, heading_cache, index, sidebar, storage, views


def install(index_folder: Path) -> None:
    index.install(app, index_folder / "pages.db")
    storage.install()
    heading_cache.install()
    embedding.install()
    sidebar.install(app)
    views.install(app)
