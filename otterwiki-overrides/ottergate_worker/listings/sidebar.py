"""The sidebar's tree of pages. Otterwiki builds it from the index, when it has changed."""

import copy
from collections import OrderedDict
from collections.abc import Callable
from types import FrameType
from typing import Any

from flask import current_app
from otterwiki.util import get_header

from . import index, reads

#: Small trees are many, and large ones few.
MOST_PAGES_KEPT = 5000
SETTINGS = (
    "RETAIN_PAGE_NAME_CASE",
    "SIDEBAR_MENUTREE_FOCUS",
    "SIDEBAR_MENUTREE_IGNORE_CASE",
    "TREAT_UNDERSCORE_AS_SPACE_FOR_TITLES",
)


class Tree(OrderedDict[str, Any]):
    #: What it was built from.
    rows: list[tuple[str, str]]
    #: The page that it was last shown beside, and how it looked there.
    shown: tuple[str, str] | None = None


#: The least recently used comes first.
trees: dict[tuple[Any, ...], Tree] = {}


def fill(asker: FrameType, folder: str) -> tuple[list[str], list[str]] | None:
    sidebar = asker.f_locals["self"]
    if hasattr(sidebar, "given"):
        return sidebar.given  # type: ignore[no-any-return]
    bounds = index.below(folder)
    rows = index.rows(f"SELECT file, top FROM listings WHERE {index.BELOW} ORDER BY file", *bounds)
    sql = f"SELECT file FROM files INDEXED BY symlinks WHERE mode = 40960 AND {index.BELOW}"
    links = index.rows(sql, *bounds)
    if rows is None or links is None:
        return None
    reads.note(reads.ANYTHING if links else "titles", folder)
    # The sidebar's preferences ask for "*", and look at more than the tree.
    if links or reads.has_plugins or sidebar.mode == "*":
        return give(sidebar, folder, rows, [link for (link,) in links])

    settings = [current_app.config[name] for name in SETTINGS]
    key = (
        folder,
        sidebar.mode,
        sidebar.max_depth and sidebar.max_depth + sidebar.path_depth,
        *settings,
    )
    tree = trees.pop(key, None)
    if tree is None or tree.rows != rows:
        tree = build(sidebar, folder, rows)
    while len(trees) > 1 and sum(len(one.rows) + 1 for one in trees.values()) > MOST_PAGES_KEPT:
        del trees[next(iter(trees))]
    trees[key] = tree
    sidebar.query = lambda: tree
    return [], []


def give(
    sidebar: Any, folder: str, rows: list[Any], links: list[str]
) -> tuple[list[str], list[str]]:
    """Otterwiki wants folders only to find the symlinks among them."""
    tops, start = dict(rows), len(folder) + bool(folder)
    sidebar.read_header = lambda file: get_header(tops[file])
    return [file[start:] for file in tops], [link[start:] for link in links]


def build(sidebar: Any, folder: str, rows: list[Any]) -> Tree:
    builder = copy.copy(sidebar)
    builder.tree, builder.filenames_and_header = OrderedDict(), []
    builder.given = give(builder, folder, rows, [])
    builder.load(folder)
    tree = Tree(builder.filter_order_tree(builder.tree))
    tree.rows = rows
    return tree


def remembered_html(tree: object, page: object, caller: Callable[[], str]) -> str:
    if not isinstance(tree, Tree):
        return caller()
    if tree.shown is None or tree.shown[0] != str(page):
        tree.shown = (str(page), caller())
    return tree.shown[1]
