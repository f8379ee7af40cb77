"""Narrows Otterwiki's search to the pages that may match, which it then searches as usual."""

import re
from types import FrameType

from . import index

PATTERN_MARKS = re.compile(r"[][\\.^$*+?{}()|]")


def candidates(asker: FrameType, _folder: str) -> tuple[list[str], list[str]] | None:
    search = asker.f_locals["self"]
    is_literal = not (search.is_regexp and PATTERN_MARKS.search(search.query))
    sql = "SELECT file FROM texts WHERE folded IS NULL OR instr(folded, ?)"
    if is_literal:
        found = index.rows(sql, fold(search.query).encode(errors="replace"))
    else:
        found = index.rows("SELECT file FROM listings")
    return None if found is None else (sorted(file for (file,) in found), [])


def fold(text: str) -> str:
    """As in `proxy/wiki/text/listing.rs`. A letter at a time, since a final sigma is special."""
    return "".join(letter.lower() for letter in text.lower().upper()).replace("\u0307", "")
