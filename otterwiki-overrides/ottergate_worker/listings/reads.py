"""Records what a render read, so that the gateway keeps the page until one of those changes."""

from urllib.parse import urlencode

from flask import g, has_request_context

#: The operator's plugins may read anything, in any way.
has_plugins = False
ANYTHING = "anything"
#: The page stands in for one that needs the index, which is not ready.
UNFINISHED = "unfinished"
MAX_REPORT = 4096


def is_the_operators(plugin: object) -> bool:
    module = getattr(plugin, "__name__", type(plugin).__module__)
    return not module.startswith(("otterwiki.", "ottergate_worker."))


def note(kind: str, path: str = "") -> None:
    """The kinds are those of `Use` in `proxy/wiki/journal.rs`."""
    if has_request_context():
        g.setdefault("reads", set()).add((kind, path))


def is_unfinished() -> bool:
    return (UNFINISHED, "") in g.get("reads", ())


def report() -> str:
    listed = urlencode(sorted(g.get("reads", ())), errors="replace")
    return ANYTHING if has_plugins or len(listed) > MAX_REPORT else listed
