"""The sidebar's tree of pages, which is built from the index and kept until its pages change.

Otterwiki's views build the tree themselves, from every page's file, unless a setting turns the
sidebar off. So `from_index` turns it off while a view runs, and our tree goes into the template's
context just before the view renders it.
"""

import contextlib
from collections import OrderedDict
from collections.abc import Callable, Iterator
from typing import Any

from flask import Flask, before_render_template, current_app, g, render_template
from jinja2 import Template
from otterwiki.gitstorage import StorageError
from otterwiki.helper import get_pagename_for_title
from otterwiki.server import storage
from otterwiki.sidebar import SidebarMenu, SidebarPageIndex
from otterwiki.util import get_header, split_path

from .. import plugins, reads
from . import index
from .paths import folders_above

#: The setting that says how the tree is sorted. With an empty value, there is no tree.
MODE = "SIDEBAR_MENUTREE_MODE"
#: The other settings that change a tree, apart from its depth.
TREE_SETTINGS = (
    "RETAIN_PAGE_NAME_CASE",
    "SIDEBAR_MENUTREE_FOCUS",
    "SIDEBAR_MENUTREE_IGNORE_CASE",
    "TREAT_UNDERSCORE_AS_SPACE_FOR_TITLES",
)
#: The cache is bounded by the pages in its trees, since small trees are many and large ones few.
MAX_CACHED_PAGES = 5000


class CachedTree(OrderedDict[str, Any]):
    #: The `index.page_tops` that the tree was built from.
    tops: dict[str, str]
    #: The page that the tree was last shown beside, and its HTML there.
    last_page: str | None = None
    last_html = ""


#: The least recently used tree comes first.
cached_trees: dict[tuple[Any, ...], CachedTree] = {}


def install(app: Flask) -> None:
    before_render_template.connect(add_tree, app)
    app.jinja_env.globals["cached_sidebar"] = cached_html


@contextlib.contextmanager
def from_index() -> Iterator[None]:
    """Gives our tree to the page that is rendered inside this block, in place of Otterwiki's."""
    g.sidebar_mode = current_app.config[MODE]
    current_app.config[MODE] = ""
    try:
        yield
    finally:
        restore_mode()


def restore_mode() -> None:
    if "sidebar_mode" in g:
        current_app.config[MODE] = g.pop("sidebar_mode")


def add_tree(_app: Flask, template: Template, context: dict[str, Any]) -> None:
    if "sidebar_mode" in g and "menutree" in context:
        restore_mode()
        context["menutree"] = IndexedSidebar(context.get("pagepath")).query()


def cached_html(tree: object, page: object, caller: Callable[[], str]) -> str:
    """`snippets/menutree.html` calls this, and `caller` renders Otterwiki's template."""
    if not isinstance(tree, CachedTree):
        return caller()
    if tree.last_page != str(page):
        tree.last_html = caller()
        tree.last_page = str(page)
    return tree.last_html


def preferences_form() -> str:
    """Renders Otterwiki's Sidebar Preferences, which offer every page for the custom menu."""
    # Any mode will do that is not empty, so that the pages are offered while the sidebar is off.
    sidebar = IndexedSidebar(None, mode="*")
    sidebar.add_entries(index.page_tops(""), index.symlinks(""))
    names = {
        get_pagename_for_title(path, full=True, header=header)
        for path, header in sidebar.filenames_and_header
    }
    return render_template(
        "admin/sidebar_preferences.html",
        title="Sidebar Preferences",
        pages=sorted(names),
        custom_menu=SidebarMenu().config,
    )


class IndexedSidebar(SidebarPageIndex):  # type: ignore[misc]
    def __init__(self, pagepath: str | None, mode: str = "") -> None:
        super().__init__(pagepath, mode, filter_order=False)

    def load(self, path: str) -> None:
        """Otterwiki's constructor names the folder here. `query` builds its tree, if it must."""
        self.folder = path

    def query(self) -> Any:
        if not self.mode:
            return self.tree
        tops = None
        symlinks = None
        # The index does not follow a symlink to a folder.
        if storage.record_read(self.folder):
            tops = index.page_tops(self.folder)
            symlinks = index.symlinks(self.folder)

        if tops is None or symlinks is None or symlinks:
            reads.record(reads.ANYTHING)
            return self.build(tops, symlinks)
        reads.record(reads.TITLES, self.folder)
        # A plugin may filter or sort the tree differently each time.
        if plugins.are_installed():
            return self.build(tops, symlinks)
        return self.cached_tree(tops)

    def cached_tree(self, tops: dict[str, str]) -> CachedTree:
        deepest = self.path_depth + self.max_depth if self.max_depth else None
        settings = [current_app.config[name] for name in TREE_SETTINGS]
        key = (self.folder, self.mode, deepest, *settings)

        tree = cached_trees.pop(key, None)
        if tree is None or tree.tops != tops:
            tree = CachedTree(self.build(tops, symlinks=[]))
            tree.tops = tops
        drop_oldest_trees()
        cached_trees[key] = tree
        return tree

    def build(self, tops: dict[str, str] | None, symlinks: list[str] | None) -> Any:
        self.add_entries(tops, symlinks)
        return self.filter_order_tree(self.tree)

    def add_entries(self, tops: dict[str, str] | None, symlinks: list[str] | None) -> None:
        """Does the work of Otterwiki's `load`, or leaves it to that if the index has no answer."""
        if tops is None or symlinks is None:
            super().load(self.folder)
            return
        folders = {folder for file in tops for folder in folders_above(file)}
        shortcuts = set(filter(is_shortcut_to_folder, symlinks))
        for entry in sorted({*tops, *folders, *shortcuts}):
            path = entry.removesuffix(".md")
            header = get_header(tops[entry]) if entry in tops else None
            self.filenames_and_header.append((path, header))
            self.add_node(
                self.tree, [], split_path(path), header, is_directory_symlink=path in shortcuts
            )


def drop_oldest_trees() -> None:
    def cached_pages() -> int:
        # A tree with no pages takes up room too.
        return sum(len(tree.tops) + 1 for tree in cached_trees.values())

    while len(cached_trees) > 1 and cached_pages() > MAX_CACHED_PAGES:
        oldest = next(iter(cached_trees))
        del cached_trees[oldest]


def is_shortcut_to_folder(symlink: str) -> bool:
    """The sidebar shows a symlink to a folder of the wiki, unless a page has the symlink's name."""
    try:
        target = storage.canonical_filename(symlink)
    except StorageError:
        return False
    return target != symlink and storage.isdir(target) and not storage.exists(f"{symlink}.md")
