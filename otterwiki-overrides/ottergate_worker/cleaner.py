"""Cleans what Otterwiki has rendered from a page once more, as the last step.

Otterwiki checks each piece of a page's HTML by itself, with a parser that is not a browser's, and
then completes the tags that were left open. This parses the result as a browser does, and keeps
only what is listed here.
"""

import logging
import re
from collections.abc import Iterable
from functools import lru_cache

from markupsafe import Markup
from otterwiki.renderer import parse_custom_allowlist

try:
    from nh3 import Cleaner

    HAS_NH3 = True
except ImportError:
    # An operator's own Python may lack nh3. The policy then holds alone.
    HAS_NH3 = False

TAGS = """
    a abbr address aside audio b bdi bdo big blockquote br button caption center cite code col
    colgroup dd del details dfn div dl dt em figcaption figure footer h1 h2 h3 h4 h5 h6 header hr i
    iframe img input ins kbd label li mark meter ol p picture pre progress q rp rt ruby s samp
    section small source span strike strong sub summary sup table tbody td tfoot th thead time tr
    tt u ul var video wbr
"""
#: Otterwiki's scripts obey `data-*` attributes, and put some into the page as HTML, so the only one
#: that is allowed is that of `tables.py`.
ATTRIBUTES = {
    "*": "class dir id lang role style title",
    "a": "href name rel target",
    "audio": "controls src",
    "button": "onclick type",
    "col": "span width",
    "colgroup": "span width",
    "details": "open",
    # The copy button's icon has a stray quote, which reads as an attribute.
    "i": 'alt "',
    "iframe": "allow allowfullscreen frameborder height referrerpolicy src width",
    "img": "alt height loading src width",
    "input": "checked disabled onchange type value",
    "label": "for",
    "meter": "max min value",
    "ol": "reversed start type",
    "progress": "max value",
    "source": "src type",
    "table": "border cellpadding cellspacing data-table-options width",
    "td": "align colspan rowspan valign width",
    "th": "align colspan rowspan scope valign width",
    "time": "datetime",
    "video": "autoplay controls height loop muted poster width",
}
#: All the script that Otterwiki's renderer writes: for copying, spoilers and the page index.
HANDLERS = {
    "otterwiki.copy_to_clipboard(this);": "onclick",
    "otterwiki.toggle_spoiler(this)": "onclick",
    "otterwiki.toggleClass(event.target.checked,'pagetoc')": "onchange",
}
#: The only frames are those of the Video embedding.
VIDEO_PREFIX = "https://www.youtube.com/embed/"
VIDEO_URL = re.compile(re.escape(VIDEO_PREFIX) + r"[\w-]+(\?[\w=&%-]*)?", re.ASCII)
#: A frame that has lost its address to the cleaner.
EMPTY_FRAME = re.compile(r'<iframe(?: (?!src=)[^\s=]+="[^"]*")*>.*?</iframe>', re.DOTALL)

#: As in Otterwiki, a link may have any scheme but these: people link to their own programs.
UNSAFE_SCHEMES = {"about", "blob", "file", "filesystem", "javascript", "vbscript", "view-source"}
USUAL_SCHEMES = frozenset({"data", "http", "https", "mailto"})
LINK_SCHEME = re.compile(r"""(?:href|src|poster)=["']?([a-zA-Z][a-zA-Z0-9+.-]{0,40}):""")
#: A browser ignores leading control characters in an address, and tabs and line breaks anywhere.
DATA_URL = re.compile(r"[\x00-\x20]*d[\t\n\r]*a[\t\n\r]*t[\t\n\r]*a[\t\n\r]*:", re.IGNORECASE)
PICTURE_DATA_URL = re.compile(r"data:image/(gif|jpeg|png|webp);", re.IGNORECASE)
URL_ATTRIBUTES = {"action", "data", "formaction", "href", "poster", "src", "xlink:href"}
TAG_START = re.compile(r"</?\w+")
MAX_PASSES = 8


def warn_if_missing() -> None:
    if not HAS_NH3:
        logging.error("nh3 is not installed in otterwiki.python, so pages are not cleaned again")


def clean(html: str, allowlist: str = "") -> Markup:
    """`allowlist` is the operator's, in the form of `RENDERER_HTML_ALLOWLIST`."""
    if not HAS_NH3 or "<" not in html:
        return Markup(html)
    # nh3 takes a list of the schemes to allow, so it is given those that this page uses.
    used_schemes = {scheme.lower() for scheme in LINK_SCHEME.findall(html)}
    cleaner = cleaner_for((USUAL_SCHEMES | used_schemes) - UNSAFE_SCHEMES, allowlist)
    # A browser reads some of the cleaner's output as another tree, in which a stray end tag could
    # close the article. Output whose tags come through again unchanged is read as it was meant.
    cleaned = cleaner.clean(html)
    for _ in range(MAX_PASSES):
        again = cleaner.clean(EMPTY_FRAME.sub("", cleaned))
        if TAG_START.findall(again) == TAG_START.findall(cleaned):
            return Markup(cleaned)
        cleaned = again
    return Markup.escape(html)


@lru_cache(maxsize=8)
def cleaner_for(schemes: frozenset[str], allowlist: str) -> "Cleaner":
    operator_tags, operator_attributes = parse_custom_allowlist(allowlist)
    # Otterwiki lowers every name, but SVG has some like `viewBox`, so both spellings are allowed.
    as_written = {word.lower(): word for word in re.findall(r"[\w:-]+", allowlist)}

    def spellings(names: Iterable[str]) -> set[str]:
        return {spelling for name in names for spelling in (name, as_written.get(name, name))}

    tags = (set(TAGS.split()) | spellings(operator_tags)) - {"*"}
    attributes = {tag: set(names.split()) for tag, names in ATTRIBUTES.items()}
    for tag, names in operator_attributes.items():
        for spelling in spellings([tag]):
            attributes.setdefault(spelling, set()).update(spellings(names))

    def is_allowed(tag: str, name: str, value: str) -> bool:
        if name.startswith("on") and name not in operator_attributes.get(tag, ()):
            return HANDLERS.get(value) == name
        if name not in URL_ATTRIBUTES:
            return True
        if tag == "iframe" and tag not in operator_tags:
            return bool(VIDEO_URL.fullmatch(value))
        return not DATA_URL.match(value) or bool(PICTURE_DATA_URL.match(value))

    def filter_attribute(tag: str, name: str, value: str) -> str | None:
        return value if is_allowed(tag, name, value) else None

    return Cleaner(
        tags=tags,
        clean_content_tags={"script", "style"} - tags,
        attributes=attributes,
        attribute_filter=filter_attribute,
        generic_attribute_prefixes={"aria-"},
        link_rel=None,
        url_schemes=set(schemes),
    )
