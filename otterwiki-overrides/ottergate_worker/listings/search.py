"""Otterwiki's search, with the same results, from only the pages that the index says may match."""

import re
from typing import Any, NamedTuple

from markupsafe import escape
from otterwiki.gitstorage import StorageError
from otterwiki.helper import get_pagename
from otterwiki.server import storage
from otterwiki.wiki import Search

from . import index

#: A regular expression with none of these matches only its own text.
PATTERN_MARKS = re.compile(r"[][\\.^$*+?{}()|]")
#: As in Otterwiki, each use of a pattern may take this long. `errors.py` explains a timeout.
TIMEOUT_SECONDS = 5
#: An excerpt takes no more lines once it has this many characters.
EXCERPT_LENGTH = 200
#: Stands for lines that are left out of an excerpt.
GAP = "[..]"
COMBINING_DOT_ABOVE = "\u0307"


class Hit(NamedTuple):
    """A page that matches. Otterwiki sorts and shows hits by the positions of these fields."""

    name_matches: bool
    match_count: int
    file: str
    name: str
    name_html: str


class IndexedSearch(Search):  # type: ignore[misc]
    """Of Otterwiki's two patterns, `re` is for text, and `rei`, which ignores case, for names."""

    def search(self) -> Any:
        """Returns each hit, with a list of the paragraphs of HTML that go under it."""
        if self.re is None:
            return {}
        files = self.candidates()
        if files is None:
            return super().search()
        results = {}
        for file in files:
            name_matches = bool(self.rei.search(get_pagename(file), timeout=TIMEOUT_SECONDS))
            lines = self.matching_lines(file)
            if name_matches or lines:
                hit = self.hit(file, name_matches, lines)
                results[hit] = [highlight(self.re, excerpt(lines), "text-match")]
        return results

    def candidates(self) -> list[str] | None:
        if self.is_regexp and PATTERN_MARKS.search(self.query):
            return index.all_pages()
        return index.pages_that_may_contain(fold(self.query))

    def matching_lines(self, file: str) -> list[str]:
        """Returns the lines that match, with a `GAP` before each that follows one that does not."""
        try:
            text = storage.load(file)
        except StorageError:
            return []
        lines = []
        has_skipped = False
        for line in text.splitlines():
            if not self.re.search(line, timeout=TIMEOUT_SECONDS):
                has_skipped = True
                continue
            if has_skipped:
                lines.append(GAP)
            lines.append(line)
            has_skipped = False
        return lines

    def hit(self, file: str, name_matches: bool, lines: list[str]) -> Hit:
        name = get_pagename(file, full=True)
        name_html = str(escape(name))
        match_count = sum(count_matches(self.re, line) for line in lines)
        if name_matches:
            name_html = highlight(self.rei, name, "page-match")
            match_count += count_matches(self.rei, name)
        return Hit(name_matches, match_count, file, name, name_html)


def count_matches(pattern: Any, text: str) -> int:
    return len(pattern.findall(text, timeout=TIMEOUT_SECONDS))


def highlight(pattern: Any, text: str, css_class: str) -> str:
    span = rf'<span class="{css_class}">\1</span>'
    return str(pattern.sub(span, str(escape(text)), timeout=TIMEOUT_SECONDS))


def excerpt(lines: list[str]) -> str:
    """Takes lines from both ends, and joins them in the order that Otterwiki does."""
    rest = list(lines)
    front: list[str] = []
    end: list[str] = []
    while rest and sum(map(len, front + end)) < EXCERPT_LENGTH:
        front.insert(0, rest.pop(0))
        if rest:
            end.insert(0, rest.pop())
    text = " ".join(front) + (GAP if rest else "") + " ".join(end)
    return text.replace(GAP + GAP, GAP)


def fold(text: str) -> str:
    """Folds case as `proxy/markdown/listing.rs` does for the index."""
    upper = text.lower().upper()
    # Each letter is lowered by itself, since a sigma at the end of a word would become another.
    return "".join(letter.lower() for letter in upper).replace(COMBINING_DOT_ABOVE, "")
