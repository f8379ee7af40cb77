"""Says which files a request would store, so that the gateway can hold it to the wiki's plan.

The gateway asks first, under the write lock, and sends the request again if there is room.
"""

import os
from collections.abc import Iterator
from typing import NotRequired, TypedDict

from flask import Flask, Response, jsonify, request
from otterwiki.util import sanitize_filename
from werkzeug.utils import secure_filename


class Growth(TypedDict):
    path: str
    #: None for a removal.
    size: int | None
    moved: NotRequired[bool]


def install(app: Flask) -> None:
    app.before_request(answer)


def answer() -> Response | None:
    if "HTTP_X_OTTERGATE_ESTIMATE" not in request.environ:
        return None
    # A rename stores only its commit. null is for what stores nothing, or only deletes.
    is_rename = request.endpoint == "rename" and request.method == "POST"
    return jsonify([] if is_rename else list(growth()) or None)


def growth() -> Iterator[Growth]:
    # Importing these ties the process to its wiki.
    from otterwiki.wiki import Attachment, Page

    given, form = request.view_args or {}, request.form
    match request.endpoint if request.method == "POST" else None:
        case "save":
            content = form.get("content", "").replace("\r\n", "\n").strip() + "\n"
            yield {"path": Page(given["path"]).filename, "size": len(content.encode())}
        case "attachments" | "inline_attachment":
            chosen = form.get("filename", "") if request.endpoint == "attachments" else ""
            sizes = {
                stored_name(chosen if chosen.strip() else file.filename): file.seek(0, os.SEEK_END)
                for file in request.files.getlist("file")
                if file.filename
            }
            for name, size in sizes.items():
                path = Attachment(Page(given["pagepath"]).pagepath, name).filepath
                yield {"path": path, "size": size}
        case "edit_attachment" if form.get("new_filename", "").strip() and not form.get("delete"):
            old = Attachment(Page(given["pagepath"]).pagepath, given["filename"])
            new = os.path.join(old.directory, stored_name(form["new_filename"]))
            if old.exists() and new != old.filepath:
                moved = new.endswith(".md") == old.filepath.endswith(".md")
                yield {"path": old.filepath, "size": None}
                yield {"path": new, "size": os.path.getsize(old.abspath), "moved": moved}
        case "revert" if not given["revision"].startswith("-"):
            yield from reverted(given["revision"])


def stored_name(name: str) -> str:
    return str(sanitize_filename(name) or secure_filename(name))


def reverted(revision: str) -> Iterator[Growth]:
    """Each file goes back to what it was before that commit."""
    from otterwiki.server import storage

    git = storage.repo.git
    fields = git.diff_tree("-r", "-z", "--root", "--no-commit-id", revision).split("\0")
    for change, path in zip(fields[::2], fields[1::2], strict=False):
        blob = change.split()[2]
        yield {"path": path, "size": git.get_object_header(blob)[2] if blob.strip("0") else None}
