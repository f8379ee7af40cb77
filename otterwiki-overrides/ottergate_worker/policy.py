"""Tells the gateway which scripts, forms and frames of a page are a template's or the operator's.

The gateway's content security policy allows those and no others. Text from a page must never be
passed to `trust`.
"""

import base64
import hashlib
import html
from functools import lru_cache
from html.parser import HTMLParser
from typing import Literal, NamedTuple
from urllib.parse import quote, unquote, urljoin, urlsplit

from flask import Flask, Response, current_app, g, has_request_context, request
from markupsafe import Markup
from otterwiki.renderer import parse_custom_allowlist

from . import cleaner
from .prefix import prefix

#: A longer path would bloat the header, so the wiki's whole host is named in its place.
MAX_PATH_LENGTH = 512
#: MathJax loads its parts from beside itself, and the gateway redirects some to this host. After a
#: redirect a policy looks only at the host, so the one file that is named here need not exist.
MATHJAX_FONTS = "https://cdn.jsdelivr.net/npm/@mathjax/redirected"
#: A tag in the operator's allowlist opens the policy for these kinds of source. Chromium shows an
#: object's document in a frame.
KINDS_OF_TAG = {
    "embed": ["object", "frame"],
    "form": ["form"],
    "iframe": ["frame"],
    "object": ["object", "frame"],
}
#: htmx puts this into Housekeeping later, from a response that has no say in that page's policy.
HOUSEKEEPING_HANDLER = "otterwiki.toggle_invert_by_name('delete_empty_page');"


class Source(NamedTuple):
    """Something that the policy is to allow."""

    kind: Literal["hash", "script", "frame", "form"]
    #: The hash of an inline script or a handler, or else an address.
    value: str


class Scanner(HTMLParser):
    """Finds the sources in a piece of HTML."""

    def __init__(self) -> None:
        super().__init__()
        self.sources: list[Source] = []
        #: The text so far of the inline script that is being read.
        self.script: str | None = None

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        attributes = {name: value or "" for name, value in attrs}
        for name, value in attributes.items():
            if name.startswith("on"):
                self.sources.append(Source("hash", hash_of(value)))
        if tag == "script" and "src" not in attributes:
            self.script = ""
        elif tag == "script" and attributes["src"]:
            self.sources.append(Source("script", attributes["src"]))
        elif tag == "iframe" and attributes.get("src"):
            self.sources.append(Source("frame", attributes["src"]))
        elif tag == "form" and ("action" in attributes or "method" in attributes):
            self.sources.append(Source("form", attributes.get("action", "")))

    def handle_data(self, data: str) -> None:
        if self.script is not None:
            self.script += data

    def handle_endtag(self, tag: str) -> None:
        if tag == "script" and self.script is not None:
            self.sources.append(Source("hash", hash_of(self.script)))
            self.script = None


def install(app: Flask) -> None:
    app.jinja_env.filters.update(trust=trust, trust_handler=trust_handler)
    app.after_request(report)


def trust(text: str) -> Markup:
    """Has the policy allow the scripts, handlers, forms and frames in this HTML."""
    if "<" in text and has_request_context():
        g.setdefault("trusted", []).extend(scan(str(text)))
    return Markup(text)


def trust_handler(attribute: str) -> Markup:
    """Has the policy allow the code in the value of an attribute such as `onclick`."""
    if has_request_context():
        g.setdefault("trusted", []).append(Source("hash", hash_of(html.unescape(attribute))))
    return Markup(attribute)


@lru_cache(maxsize=64)
def scan(text: str) -> list[Source]:
    scanner = Scanner()
    scanner.feed(text)
    scanner.close()
    return scanner.sources


def hash_of(script: str) -> str:
    # A browser hashes a script after its parser has made every line end in a line feed.
    as_parsed = script.replace("\r\n", "\n").replace("\r", "\n")
    digest = hashlib.sha256(as_parsed.encode(errors="replace")).digest()
    return f"sha256-{base64.b64encode(digest).decode()}"


def report(response: Response) -> Response:
    """Lists the sources in a header, as words such as `script=sha256-…` and `form=/-/search`."""
    if response.mimetype != "text/html" or "trusted" not in g:
        return response
    words = words_for_otterwiki()
    for source in g.trusted:
        words += words_for_source(source)
    words += words_for_allowlist()
    without_repeats = dict.fromkeys(words)
    response.headers["X-Ottergate-Sources"] = " ".join(without_repeats)
    return response


def words_for_otterwiki() -> list[str]:
    """Allows the handlers and frames that Otterwiki writes outside this page's templates."""
    handlers = list(cleaner.HANDLERS)
    if request.endpoint == "housekeeping":
        handlers.append(HOUSEKEEPING_HANDLER)
    words = [f"script={hash_of(handler)}" for handler in handlers]
    return [*words, f"frame={cleaner.VIDEO_PREFIX}"]


def words_for_source(source: Source) -> list[str]:
    if source.kind == "hash":
        return [f"script={source.value}"]
    address = policy_address(source.value)
    if source.kind == "script" and source.value.endswith("/mathjax/tex-chtml.js"):
        mathjax_folder = address.removesuffix("tex-chtml.js")
        return [f"script={mathjax_folder}", f"script={MATHJAX_FONTS}"]
    return [f"{source.kind}={address}"]


def words_for_allowlist() -> list[str]:
    allowed_tags, _ = parse_custom_allowlist(current_app.config["RENDERER_HTML_ALLOWLIST"])
    words = []
    for tag, kinds in KINDS_OF_TAG.items():
        if tag in allowed_tags:
            for kind in kinds:
                words += [f"{kind}=http:", f"{kind}=https:"]
    return words


def policy_address(address: str) -> str:
    """Returns a path in the wiki, or else a whole URL. Neither has a query."""
    names_a_host = bool(urlsplit(address).netloc)
    if not address.startswith("/") or address.startswith("//"):
        address = urljoin(request.base_url, address)
    parts = urlsplit(address)
    path = quote(unquote(parts.path), safe="/@")
    if len(path) > MAX_PATH_LENGTH:
        path = "/"
    # The gateway puts the wiki's prefix before each path, so one that has it already loses it here.
    wiki_prefix = prefix() if names_a_host else ""
    if parts.netloc in ("", request.host) and path.startswith(f"{wiki_prefix}/"):
        return path.removeprefix(wiki_prefix)
    return f"{parts.scheme}://{parts.netloc}{path}"
