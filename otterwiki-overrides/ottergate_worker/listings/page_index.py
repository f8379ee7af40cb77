"""The A–Z index, a folder's page, the PageIndex embedding, and the editor's list of pages."""

import contextlib
import re
from collections.abc import Iterator
from functools import lru_cache
from types import FrameType
from typing import Any
from urllib.parse import quote

from flask import current_app, g, url_for
from otterwiki.plugins import plugin_manager
from otterwiki.util import slugify

from . import index, reads

#: A heading that the renderer would leave as it is.
PLAIN = re.compile(r"(#{1,6}) ++((?:[^\W_]|[ ,.?!()'+%;-]|:(?!/))*[^\W_][.?!):]?) *")
#: Without the index, Otterwiki would render every page. With more than this, headings are left out.
MOST_RENDERED = 500

#: The level, the text and the anchor.
Heading = tuple[int, str, str]


def fill(asker: FrameType, folder: str) -> tuple[list[str], list[str]] | None:
    from otterwiki.server import storage

    # A page that is rendered for its headings may embed the very index that it is in.
    if g.get("is_renderer_borrowed"):
        return [], []
    sql = f"SELECT file, is_link, headings FROM listings WHERE {index.BELOW} ORDER BY file"
    rows = index.rows(sql, *index.below(folder))
    if rows is None:
        files = [file for file in storage.list(folder)[0] if file.endswith(".md")]
        if len(files) <= MOST_RENDERED:
            return None
        rows = [(f"{folder}/{file}".lstrip("/"), False, "") for file in files]
        reads.note(reads.UNFINISHED)
    reads.note(reads.ANYTHING if any(is_link for _, is_link, _ in rows) else "headings", folder)

    # The editor shows only each page's path, which only its first heading can respell.
    is_brief = asker.f_back is not None and asker.f_back.f_code.co_qualname == "Page.editor"
    hooks = plugin_manager.hook.renderer_markdown_preprocess.get_hookimpls()
    has_preprocessor = any(reads.is_the_operators(hook.plugin) for hook in hooks)
    pages = {
        file: headings_of(file, None if has_preprocessor else source, is_brief)
        for file, _, source in rows
    }
    arguments = asker.f_locals
    arguments["self"].toc = by_letter(pages, folder, arguments["display_page_path"], is_brief)
    return [], []


def by_letter(
    pages: dict[str, list[Heading]], folder: str, shows_paths: bool, is_brief: bool
) -> dict[str, list[Any]]:
    """Otterwiki's `PageIndex.toc`. A folder that is not a page comes before its first page."""
    from otterwiki.helper import get_filename, get_pagename, get_pagename_for_title
    from otterwiki.pageindex import PageIndexEntry

    start = len(folder) + bool(folder)
    has_spaces = current_app.config.get("TREAT_UNDERSCORE_AS_SPACE_FOR_TITLES")
    parents = {parent for file in pages for parent in folders_above(file[start:])}
    letters: dict[str, list[Any]] = {}
    #: For each folder that has been met: how its pages' paths begin, and their letter's list.
    folders: dict[str, tuple[str, list[Any] | None]] = {}

    def list_for(file: str) -> list[Any]:
        letter = get_pagename_for_title(file[start:], full=True)[0].upper()
        return letters.setdefault(letter, [])

    for file, headings in pages.items():
        parent, _, last = file.rpartition("/")
        if parent not in folders:
            for depth, above in enumerate(folders_above(file[start:])):
                if (whole := file[:start] + above) in folders:
                    continue
                folders[whole] = (get_pagename(f"{whole}/x", full=True)[:-1], list_for(file))
                if get_filename(whole) not in pages:
                    url = url_for("view", path=get_pagename(whole, full=True))
                    title = get_pagename_for_title(above)
                    list_for(file).append(PageIndexEntry(depth, title, url, [], True))
            folders.setdefault(
                parent, (parent and get_pagename(f"{parent}/x", full=True)[:-1], None)
            )
        prefix, entries = folders[parent]
        name = get_pagename(last, header=headings[0][1] if headings else None)
        url = "/" + quote(prefix + name) if is_brief else url_for("view", path=prefix + name)
        title = prefix + name if shows_paths else name
        title = title.replace("_", " ") if has_spaces else title
        if shows_paths and folder and title.lower().startswith(folder.lower()):
            title = title[start:]
        sections = [(level, text, f"{url}#{anchor}") for level, text, anchor in headings[1:]]
        entry = PageIndexEntry(file.count("/", start), title, url, sections, file[:-3] in parents)
        (list_for(file) if entries is None else entries).append(entry)
    return letters


def folders_above(path: str) -> Iterator[str]:
    end = path.find("/")
    while end > 0:
        yield path[:end]
        end = path.find("/", end + 1)


def headings_of(file: str, source: str | None, is_brief: bool) -> list[Heading]:
    """`source` is that of the page's headings alone, if the gateway could pick them out."""
    if source is None:
        from otterwiki.helper import get_ftoc

        # The index may be a moment older than the files.
        with renderer_borrowed(), contextlib.suppress(FileNotFoundError):
            return [(level, text, anchor) for _, _, level, text, anchor in get_ftoc(file)]
        return []
    if is_brief:
        source = source[: source.find("\n\n") + 2]
    headings, counts = [], dict[str, int]()
    for line in source.split("\n\n")[:-1]:
        if not (plain := PLAIN.fullmatch(line)) or "  " in plain[2]:
            return rendered(source, current_app.config.get("WIKILINK_STYLE"))
        anchor = "" if is_brief else slugify(plain[2])
        counts[anchor] = count = counts.get(anchor, -1) + 1
        headings.append((len(plain[1]), plain[2], f"{anchor}-{count}" if count else anchor))
    return headings


@lru_cache(maxsize=5000)
def rendered(source: str, _link_style: str | None) -> list[Heading]:
    with renderer_borrowed() as renderer:
        return [(level, text, anchor) for _, _, level, text, anchor in renderer.markdown(source)[1]]


@contextlib.contextmanager
def renderer_borrowed() -> Iterator[Any]:
    """It may be half way through the page that embeds this index, and would forget that page's
    headings, and whether it has maths or diagrams."""
    from otterwiki.server import app_renderer

    before = [(one, dict(vars(one))) for one in (app_renderer, app_renderer.md_renderer)]
    g.is_renderer_borrowed = True
    try:
        yield app_renderer
    finally:
        g.is_renderer_borrowed = False
        for one, attributes in before:
            vars(one).update(attributes)
