"""Screens submitted forms for what would harm the repository or the platform."""

import re

from flask import Flask, Response, request
from otterwiki.util import sanitize_filename, sanitize_pagename
from werkzeug.datastructures import ImmutableMultiDict
from werkzeug.utils import secure_filename

from .errors import refusal

#: git obeys these. A `.gitignore` makes Otterwiki skip the commit of a new page, and a `.git`
#: in a tree makes the repository unfit to clone.
GIT_FILE = re.compile(
    r"(\.git(ignore|attributes|modules)?|gi[\da-z]{1,4}~\d+)[. ]*(:.*)?", re.IGNORECASE
)
#: Some file systems ignore these in a name, so git does too when it looks for its own files.
IGNORED_IN_NAMES = re.compile("[\u200c-\u200f\u202a-\u202e\u206a-\u206f\ufeff]")
#: In a commit message these break Otterwiki's reading of the log, or its feeds.
NOT_TEXT = re.compile("[\x00-\x08\x0b-\x1f\x7f\ufffe\uffff]")

MAX_MESSAGE = 4096
#: Drafts are outside the repository and its quota, so they have a limit of their own.
MAX_DRAFT_BYTES = 64 << 20

UPLOADS = ("attachments", "inline_attachment", "edit_attachment")
PAGE_WRITES = (*UPLOADS, "save", "rename", "delete")


def install(app: Flask) -> None:
    app.before_request(screen)


def screen() -> Response | None:
    if request.method != "POST":
        return None
    form = request.form.copy()
    form.pop("server_name", None)
    for field in form.keys() & {"commit", "message", "default_commit_message"}:
        form[field] = NOT_TEXT.sub("", form[field])[:MAX_MESSAGE]
    if client := request.headers.get("x-ottergate-via"):
        field = "commit" if request.endpoint == "save" else "message"
        name = client.encode("latin-1").decode(errors="replace")
        form[field] = f"{form.get(field, '').strip() or 'Update'}\n\nVia: {name}"
    # The one form on that page, which Otterwiki handles only if its button is named.
    if request.endpoint == "admin" and "site_name" in form:
        form["update_preferences"] = "1"
    request.form = ImmutableMultiDict(form)

    if request.endpoint == "admin" and "site_name" not in form:
        return refusal(400, "The form is incomplete", "Open the page again and send it from there.")
    if request.endpoint == "draft" and draft_bytes() > MAX_DRAFT_BYTES:
        return refusal(
            413, "This wiki has too many drafts", "Save or discard some in Housekeeping."
        )
    if request.endpoint in PAGE_WRITES and not all(map(is_fit_page_name, page_names())):
        return refusal(400, "That name cannot be used", "Choose a name with a letter or digit.")
    if request.endpoint in UPLOADS and not all(map(is_fit_file_name, file_names())):
        return refusal(400, "That file name cannot be used", "git reserves it. Rename the file.")
    return None


def draft_bytes() -> int:
    # Importing it ties the process to its wiki.
    from otterwiki.server import db

    query = "SELECT total(length(CAST(content AS BLOB)) + length(pagepath) + 200) FROM drafts"
    return int(db.session.execute(db.text(query)).scalar())


def page_names() -> list[str]:
    in_path = request.view_args or {}
    names = [in_path[key] for key in in_path.keys() & {"path", "pagepath"}]
    return names + [name for name in request.form.getlist("new_pagename") if name.strip()]


def file_names() -> list[str]:
    chosen = request.form.getlist("filename") + request.form.getlist("new_filename")
    sent = [file.filename or "" for file in request.files.getlist("file")]
    return [name for name in chosen if name.strip()] + [name for name in sent if name]


def is_fit_page_name(name: str) -> bool:
    """An empty name would mean the repository's own folder."""
    stored = sanitize_pagename(name, handle_md=True)
    return (
        bool(stored)
        and not re.search("[\x00-\x1f]", stored)
        and not any(map(is_git_file, stored.split("/")))
    )


def is_fit_file_name(name: str) -> bool:
    stored = sanitize_filename(name) or secure_filename(name)
    return bool(stored) and not is_git_file(stored)


def is_git_file(name: str) -> bool:
    return bool(GIT_FILE.fullmatch(IGNORED_IN_NAMES.sub("", name)))
