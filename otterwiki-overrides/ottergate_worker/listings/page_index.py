"""The pages below a folder, by their first letter.

The A–Z index, a folder's page, the PageIndex embedding and the editor all show such a list.
"""

from enum import Enum, auto
from typing import Any
from urllib.parse import quote

from flask import current_app, url_for
from otterwiki.helper import get_breadcrumbs, get_filename, get_pagename, get_pagename_for_title
from otterwiki.pageindex import PageIndex, PageIndexEntry
from otterwiki.server import storage

from .. import plugins, reads
from . import headings, index
from .headings import Heading
from .paths import folder_of_subpages, folders_above

#: Without the index, Otterwiki renders every page. A longer list leaves out its headings instead.
MAX_PAGES_RENDERED = 500

#: Otterwiki's `PageIndex.toc`: each letter's list of `PageIndexEntry`.
EntriesByLetter = dict[str, list[Any]]


class Detail(Enum):
    """What a list shows of each page."""

    NAME_AND_HEADINGS = auto()
    PATH_AND_HEADINGS = auto()
    #: The editor shows only each page's address, which only its first heading can respell.
    ADDRESS_ONLY = auto()


class IndexedPageIndex(PageIndex):  # type: ignore[misc]
    def __init__(
        self, pagepath: str | None = None, detail: Detail = Detail.NAME_AND_HEADINGS
    ) -> None:
        """Takes the place of Otterwiki's constructor, which is what reads every page."""
        self.path = None
        self.pagename = None
        self.breadcrumbs = None
        if pagepath:
            self.path = folder_of_subpages(pagepath)
            self.pagename = get_pagename_for_title(self.path)
            self.breadcrumbs = get_breadcrumbs(get_pagename(pagepath, full=True))
        self.toc = entries_below(pagepath, detail)


def entries_below(pagepath: str | None, detail: Detail) -> EntriesByLetter:
    """Lists the subpages of a page, or with no page, the whole wiki."""
    # A page that is rendered for its headings may embed the very index that it is in.
    if headings.is_renderer_borrowed():
        return {}
    folder = folder_of_subpages(pagepath)
    pages = pages_below(folder)
    if pages is None:
        reads.record(reads.ANYTHING)
        otterwikis = PageIndex(pagepath, display_page_path=detail is Detail.PATH_AND_HEADINGS)
        return dict(otterwikis.toc)
    has_links = any(page.is_link for page in pages)
    reads.record(reads.ANYTHING if has_links else reads.HEADINGS, folder)
    return EntryBuilder(folder, headings_by_file(pages, detail), detail).build()


def pages_below(folder: str) -> list[index.PageHeadings] | None:
    """Returns `None` to leave the work to Otterwiki."""
    # The index does not follow a symlink to a folder.
    if not storage.record_read(folder):
        return None
    pages = index.page_headings(folder)
    if pages is not None:
        return pages

    files, _ = storage.list(folder)
    files = [f"{folder}/{file}".lstrip("/") for file in files if file.endswith(".md")]
    if len(files) <= MAX_PAGES_RENDERED:
        return None
    reads.record(reads.UNFINISHED)
    return [index.PageHeadings(file, is_link=False, source="") for file in files]


def headings_by_file(pages: list[index.PageHeadings], detail: Detail) -> dict[str, list[Heading]]:
    # Such a plugin may add or change headings, which only a render of the whole page would show.
    has_preprocessor = plugins.implement("renderer_markdown_preprocess")
    found = {}
    for page in pages:
        if page.source is None or has_preprocessor:
            found[page.file] = headings.from_file(page.file)
        elif detail is Detail.ADDRESS_ONLY:
            found[page.file] = headings.first_from_source(page.source)
        else:
            found[page.file] = headings.from_source(page.source)
    return found


class EntryBuilder:
    """Makes the entries that Otterwiki's `PageIndex` would, with the work for a folder done once.

    A folder that is not also a page gets an entry of its own, before its first page.
    """

    def __init__(self, folder: str, pages: dict[str, list[Heading]], detail: Detail) -> None:
        self.folder = folder
        self.pages = pages
        self.detail = detail
        self.underscores_are_spaces = current_app.config.get("TREAT_UNDERSCORE_AS_SPACE_FOR_TITLES")
        #: What every file's path begins with. A "relative" path is what follows that.
        self.root = f"{folder}/" if folder else ""
        self.relative_subfolders = {
            subfolder for file in pages for subfolder in folders_above(self.relative(file))
        }
        self.entries: EntriesByLetter = {}
        #: For each folder that has been met, how the names of its pages begin, as in `Alpha/Beta/`.
        self.name_prefixes = {folder: name_prefix_of(folder)}
        #: For each subfolder that has been met, the letter that its pages go under.
        self.letters: dict[str, str] = {}

    def build(self) -> EntriesByLetter:
        for file in self.pages:
            parent = file.rpartition("/")[0]
            if parent not in self.name_prefixes:
                self.add_folders_above(file)
            letter = self.letters.get(parent) or self.letter_of(file)
            entry = self.page_entry(file, self.name_prefixes[parent])
            self.entries.setdefault(letter, []).append(entry)
        return self.entries

    def add_folders_above(self, file: str) -> None:
        letter = self.letter_of(file)
        for depth, relative_folder in enumerate(folders_above(self.relative(file))):
            folder = self.root + relative_folder
            if folder in self.name_prefixes:
                continue
            self.name_prefixes[folder] = name_prefix_of(folder)
            self.letters[folder] = letter
            # Otterwiki takes a folder whose name ends in `.md` for a page's file.
            is_also_a_page = get_filename(folder) in self.pages or folder.endswith(".md")
            if not is_also_a_page:
                entry = PageIndexEntry(
                    depth=depth,
                    title=get_pagename_for_title(relative_folder),
                    url=url_for("view", path=get_pagename(folder, full=True)),
                    toc=[],
                    has_children=True,
                )
                self.entries.setdefault(letter, []).append(entry)

    def page_entry(self, file: str, name_prefix: str) -> Any:
        page_headings = self.pages[file]
        first_heading = page_headings[0].text if page_headings else None
        name = get_pagename(file.rpartition("/")[2], header=first_heading)
        if self.detail is Detail.ADDRESS_ONLY:
            # The editor only decodes the address again, and this is faster than `url_for`.
            url = "/" + quote(name_prefix + name)
        else:
            url = url_for("view", path=name_prefix + name)
        return PageIndexEntry(
            depth=self.relative(file).count("/"),
            title=self.title(name_prefix, name),
            url=url,
            toc=[(level, text, f"{url}#{anchor}") for level, text, anchor in page_headings[1:]],
            # Otterwiki too looks for the whole path among relative ones.
            has_children=file.removesuffix(".md") in self.relative_subfolders,
        )

    def title(self, name_prefix: str, name: str) -> str:
        shows_path = self.detail is Detail.PATH_AND_HEADINGS
        title = name_prefix + name if shows_path else name
        if self.underscores_are_spaces:
            title = title.replace("_", " ")
        if shows_path and title.lower().startswith(self.folder.lower()):
            title = self.relative(title)
        return title

    def letter_of(self, file: str) -> str:
        return str(get_pagename_for_title(self.relative(file), full=True)[0].upper())

    def relative(self, path: str) -> str:
        return path[len(self.root) :]


def name_prefix_of(folder: str) -> str:
    """Has Otterwiki spell the name of a page in the folder, and leaves out the page."""
    if not folder:
        return ""
    return str(get_pagename(f"{folder}/x", full=True)[:-1])
