"""Leaves email addresses out of commits, for a reader who the gateway says may not have them."""

import re
from typing import Any

from flask import has_request_context, request

WORD = re.compile(r'<?[^\s<>()\[\],;"]+')
#: What follows the `@` in `react@18.2` or `logo@2x.png`, which are not addresses.
VERSION = re.compile(r"[0-9.]+(x\.[a-z]+\.?)?")


def redact(commit: dict[str, Any]) -> dict[str, Any]:
    """Takes Otterwiki's metadata of a commit, and returns what this request may show of it."""
    if not has_request_context() or "HTTP_X_OTTERGATE_HIDES_ADDRESSES" not in request.environ:
        return commit
    return commit | {
        "author_email": "",
        "author_name": WORD.sub(without_address, commit["author_name"] or ""),
        "message": WORD.sub(without_address, commit["message"]),
    }


def without_address(word: re.Match[str]) -> str:
    """An address in angle brackets goes whole. Any other keeps the part before its `@`."""
    name, _, domain = word[0].rpartition("@")
    if not name.removeprefix("<") or not domain or VERSION.fullmatch(domain):
        return word[0]
    return "<" if name.startswith("<") else name.replace("@", "")
