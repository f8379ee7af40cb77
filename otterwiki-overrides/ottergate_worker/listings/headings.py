"""Finds a page's headings as Otterwiki's renderer would, with as little rendering as can be."""

import contextlib
import re
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from flask import current_app, g
from otterwiki.helper import get_ftoc
from otterwiki.server import app_renderer
from otterwiki.util import slugify

#: A heading that the renderer would leave as it is, unless it has two spaces in a row.
PLAIN_HEADING = re.compile(
    r"(?P<marks>#{1,6}) ++(?P<text>(?:[^\W_]|[ ,.?!()'+%;-]|:(?!/))*[^\W_][.?!):]?) *"
)
#: Follows each heading in the source that the index keeps.
SEPARATOR = "\n\n"


class Heading(NamedTuple):
    level: int
    text: str
    anchor: str


def from_source(source: str) -> list[Heading]:
    """`source` is the Markdown of a page's headings alone, as the index keeps it."""
    headings = []
    anchor_uses: dict[str, int] = {}
    for line in source.split(SEPARATOR)[:-1]:
        plain = match_plain(line)
        if plain is None:
            return render(source, current_app.config.get("WIKILINK_STYLE"))
        slug = slugify(plain["text"])
        earlier_uses = anchor_uses.get(slug, 0)
        anchor_uses[slug] = earlier_uses + 1
        anchor = f"{slug}-{earlier_uses}" if earlier_uses else slug
        headings.append(Heading(len(plain["marks"]), plain["text"], anchor))
    return headings


def first_from_source(source: str) -> list[Heading]:
    """Returns only the first heading, if there is one, and does not work out its anchor."""
    line, separator, _ = source.partition(SEPARATOR)
    if not separator:
        return []
    if plain := match_plain(line):
        return [Heading(len(plain["marks"]), plain["text"], "")]
    return render(line + separator, current_app.config.get("WIKILINK_STYLE"))


def from_file(file: str) -> list[Heading]:
    """Has Otterwiki render the whole page, unless its `cache` table has the headings."""
    try:
        with borrowed_renderer():
            return from_toc(get_ftoc(file))
    except FileNotFoundError:
        # The index may be a moment older than the files.
        return []


def match_plain(line: str) -> re.Match[str] | None:
    plain = PLAIN_HEADING.fullmatch(line)
    return plain if plain and "  " not in plain["text"] else None


@lru_cache(maxsize=5000)
def render(source: str, _link_style: str | None) -> list[Heading]:
    """The style of links changes a heading's text, so it is a part of the cache's key."""
    with borrowed_renderer():
        _, toc, _ = app_renderer.markdown(source)
    return from_toc(toc)


def from_toc(toc: list[Any]) -> list[Heading]:
    return [Heading(level, text, anchor) for _, _, level, text, anchor in toc]


def is_renderer_borrowed() -> bool:
    return bool(g.get("is_renderer_borrowed"))


@contextlib.contextmanager
def borrowed_renderer() -> Iterator[None]:
    """Puts the renderer's state back after a render.

    It may be half way through a page that embeds an index, and would forget that page's headings,
    and whether it has maths or diagrams.
    """
    saved = [(part, dict(vars(part))) for part in (app_renderer, app_renderer.md_renderer)]
    g.is_renderer_borrowed = True
    try:
        yield
    finally:
        g.is_renderer_borrowed = False
        for part, attributes in saved:
            vars(part).update(attributes)
