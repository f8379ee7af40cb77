"""Screens submitted forms for what the gateway cannot judge afterwards, or could not explain."""

import re

from flask import Flask, Response, g, request
from otterwiki.util import sanitize_filename, sanitize_pagename
from werkzeug.datastructures import ImmutableMultiDict
from werkzeug.utils import secure_filename

from .errors import refusal
from .interface import protection

#: git neither adds nor lists a file of this name, so a rollback would miss it.
DOT_GIT = re.compile(r"(\.git|git~1)[. ]*(:.*)?", re.IGNORECASE)
#: In a commit message these break Otterwiki's reading of the log, or its feeds.
NOT_TEXT = re.compile("[\x00-\x08\x0b-\x1f\x7f\ufffe\uffff]")

MESSAGE_FIELDS = {"commit", "message", "default_commit_message"}
MAX_MESSAGE_LENGTH = 4096

UPLOAD_ENDPOINTS = ("attachments", "inline_attachment", "edit_attachment")
PAGE_WRITE_ENDPOINTS = (*UPLOAD_ENDPOINTS, "save", "rename", "delete", "draft")


def install(app: Flask) -> None:
    app.before_request(screen)


def screen() -> Response | None:
    is_editor = request.endpoint == "edit" or (
        request.endpoint == "view" and "edit" in request.values
    )
    # A bad name is refused as the editor opens, before anything has been typed.
    if is_editor:
        return check_page_name((request.view_args or {})["path"])
    if request.method != "POST":
        return None
    rewrite_form()
    return check_form()


def rewrite_form() -> None:
    form = request.form.copy()
    # The server name is the platform's to set.
    form.pop("server_name", None)
    for field in form.keys() & MESSAGE_FIELDS:
        form[field] = NOT_TEXT.sub("", form[field])[:MAX_MESSAGE_LENGTH]
    # The admin page has one form, which Otterwiki handles only if its button is named.
    if request.endpoint == "admin" and "site_name" in form:
        form["update_preferences"] = "1"
    g.wants_links_updated = bool(form.get("update_backlinks"))
    # Otterwiki would rewrite locked pages, and tell open ones a protected name.
    if protection():
        form.pop("update_backlinks", None)
    request.form = ImmutableMultiDict(form)


def check_form() -> Response | None:
    if request.endpoint == "admin" and "site_name" not in request.form:
        return refusal(400, "The form is incomplete", "Open the page again and send it from there.")
    if request.endpoint in UPLOAD_ENDPOINTS and not all(map(is_usable_file_name, file_names())):
        return refusal(400, "That file name cannot be used", "git reserves it. Rename the file.")
    if request.endpoint in PAGE_WRITE_ENDPOINTS:
        for name in page_names():
            if response := check_page_name(name):
                return response
    return None


def page_names() -> list[str]:
    """Returns the names of the pages that this request would write."""
    in_path = request.view_args or {}
    names = [in_path[key] for key in in_path.keys() & {"path", "pagepath"}]
    return names + [name for name in request.form.getlist("new_pagename") if name.strip()]


def file_names() -> list[str]:
    """Returns the names that were typed into the form, and those of the uploaded files."""
    typed = request.form.getlist("filename") + request.form.getlist("new_filename")
    uploaded = [file.filename or "" for file in request.files.getlist("file")]
    return [name for name in typed if name.strip()] + [name for name in uploaded if name]


def check_page_name(name: str) -> Response | None:
    stored = sanitize_pagename(name, handle_md=True)
    # An empty name would mean the repository's own folder.
    if not stored:
        hint = "Choose a name with a letter or digit."
    elif stored[1:2] == ":":
        hint = (
            "Otterwiki takes a name whose second character is a colon for a drive. Choose another."
        )
    elif any(map(DOT_GIT.fullmatch, stored.split("/"))):
        hint = "git reserves it. Choose another."
    else:
        return None
    return refusal(400, "That name cannot be used", hint)


def is_usable_file_name(name: str) -> bool:
    stored = sanitize_filename(name) or secure_filename(name)
    return bool(stored) and not DOT_GIT.fullmatch(stored)
