"""Cleans what Otterwiki has rendered from a page once more, as the last step.

Otterwiki checks each piece of a page's HTML by itself, with a parser that is not a browser's, and
then completes the tags that were left open. This parses the result as a browser does, and keeps
only what is listed here.
"""

import logging
import re
from functools import lru_cache

from markupsafe import Markup
from otterwiki.renderer import parse_custom_allowlist

try:
    from nh3 import Cleaner

    HAS_NH3 = True
except ImportError:
    # An operator's own Python may be from before Ottergate used it. The policy then holds alone.
    HAS_NH3 = False

TAGS = """
    a abbr address aside audio b bdi bdo big blockquote br button caption center cite code col
    colgroup dd del details dfn div dl dt em figcaption figure footer h1 h2 h3 h4 h5 h6 header hr i
    iframe img input ins kbd label li mark meter ol p picture pre progress q rp rt ruby s samp
    section small source span strike strong sub summary sup table tbody td tfoot th thead time tr
    tt u ul var video wbr
"""
#: No `data-*`: Otterwiki's scripts obey those, and put some into the page as HTML.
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
VIDEOS = "https://www.youtube.com/embed/"
VIDEO = re.compile(re.escape(VIDEOS) + r"[\w-]+(\?[\w=&%-]*)?", re.ASCII)
EMPTY_FRAME = re.compile(r'<iframe(?: (?!src=)[^\s=]+="[^"]*")*>.*?</iframe>', re.DOTALL)

#: As in Otterwiki, a link may have any scheme but these: people link to their own programs.
UNSAFE_SCHEMES = {"about", "blob", "file", "filesystem", "javascript", "vbscript", "view-source"}
USUAL_SCHEMES = frozenset({"data", "http", "https", "mailto"})
SCHEME = re.compile(r"""(?:href|src|poster)=["']?([a-zA-Z][a-zA-Z0-9+.-]{0,40}):""")
DATA = re.compile(r"[\x00-\x20]*d[\t\n\r]*a[\t\n\r]*t[\t\n\r]*a[\t\n\r]*:", re.IGNORECASE)
PICTURE = re.compile(r"data:image/(gif|jpeg|png|webp);", re.IGNORECASE)
ADDRESSES = {"action", "data", "formaction", "href", "poster", "src", "xlink:href"}
TAG = re.compile(r"</?\w+")
MOST_PASSES = 8


def warn_if_missing() -> None:
    if not HAS_NH3:
        logging.error("nh3 is not installed in otterwiki.python, so pages are not cleaned again")


def clean(html: str, allowlist: str = "") -> Markup:
    """`allowlist` is the operator's, in the form of `RENDERER_HTML_ALLOWLIST`."""
    if not HAS_NH3 or "<" not in html:
        return Markup(html)
    schemes = USUAL_SCHEMES.union(map(str.lower, SCHEME.findall(html))) - UNSAFE_SCHEMES
    cleaner = cleaner_for(schemes, allowlist)
    # A browser reads some of the cleaner's output as another tree, in which a stray end tag could
    # close the article. Output whose tags come through again unchanged is read as it was meant.
    cleaned = cleaner.clean(html)
    for _ in range(MOST_PASSES):
        again = cleaner.clean(EMPTY_FRAME.sub("", cleaned))
        if TAG.findall(again) == TAG.findall(cleaned):
            return Markup(cleaned)
        cleaned = again
    return Markup.escape(html)


@lru_cache(maxsize=8)
def cleaner_for(schemes: frozenset[str], allowlist: str) -> "Cleaner":
    more_tags, more_attributes = parse_custom_allowlist(allowlist)
    # Otterwiki lowers every name, but SVG has some like `viewBox`.
    spelled = {word.lower(): word for word in re.findall(r"[\w:-]+", allowlist)}
    tags = {*TAGS.split(), *more_tags, *(spelled.get(tag, tag) for tag in more_tags)} - {"*"}
    attributes = {tag: set(names.split()) for tag, names in ATTRIBUTES.items()}
    for tag, names in more_attributes.items():
        for one in {tag, spelled.get(tag, tag)}:
            attributes.setdefault(one, set()).update(names, [spelled.get(n, n) for n in names])

    def keep(tag: str, name: str, value: str) -> str | None:
        if name.startswith("on") and name not in more_attributes.get(tag, ()):
            return value if HANDLERS.get(value) == name else None
        if name not in ADDRESSES:
            return value
        if tag == "iframe" and tag not in more_tags:
            return value if VIDEO.fullmatch(value) else None
        return None if DATA.match(value) and not PICTURE.match(value) else value

    return Cleaner(
        tags=tags,
        clean_content_tags={"script", "style"} - tags,
        attributes=attributes,
        attribute_filter=keep,
        generic_attribute_prefixes={"aria-"},
        link_rel=None,
        url_schemes=set(schemes),
    )
