"""Opens the editor. Otterwiki's own view renders every page of the wiki to fill one `<select>`.

The editor also carries the revision that it began from, so that the gateway can merge its save.
"""

import contextlib
import re
from dataclasses import dataclass
from time import strftime
from typing import Any

from flask import abort, current_app, render_template, request
from otterwiki.auth import has_permission
from otterwiki.gitstorage import StorageError
from otterwiki.helper import toast
from otterwiki.pluginmgmt import collect_plugin_info
from otterwiki.server import storage
from otterwiki.wiki import Page

from ..saves import SAVING_MERGES
from .page_index import Detail, IndexedPageIndex

REVISION = re.compile("[0-9a-f]{6,40}")
#: As in Otterwiki, the editor offers no more attachments than this.
MAX_ATTACHMENTS = 100
#: A new page begins with its heading and a blank line, and the cursor goes after those.
NEW_PAGE_CURSOR_LINE = 2


@dataclass
class StartingPoint:
    """What the editor opens with."""

    text: str
    #: The revision that the text is based on. It is empty for a page that did not exist.
    revision: str
    cursor_line: int = 0
    cursor_column: int = 0


class EditedPage(Page):  # type: ignore[misc]
    def editor(self, author: Any, handle_draft: str | None = None) -> Any:
        """`handle_draft` is `edit` or `discard`, once the author has chosen what to do with one."""
        if not has_permission("WRITE"):
            abort(403)
        if self.storage_error is not None:
            abort(500, description=self.storage_error)

        draft = self.load_draft(author=author)
        if draft is not None:
            revision = draft.revision or ""
            if handle_draft is None:
                return self._draft_overview(draft, revision, self._changes_since(revision))
            if handle_draft == "edit":
                return self.render_editor(self.start_from_draft(draft))
            if handle_draft == "discard":
                self.discard_draft(author=author)
        return self.render_editor(self.start_from_page())

    def start_from_draft(self, draft: Any) -> StartingPoint:
        revision = draft.revision or ""
        # There are no changes to list if the draft's revision is not in the page's history.
        changes = self._changes_since(revision)
        if changes is None or changes:
            changed = f"{self.pagename_full} has been changed since the draft was started."
            toast(f"{changed} {SAVING_MERGES}.", "warning")
        # These go into the editor's script, and an old or imported draft may hold anything.
        return StartingPoint(
            text=draft.content,
            revision=revision if REVISION.fullmatch(revision) else "",
            cursor_line=draft.cursor_line if isinstance(draft.cursor_line, int) else 0,
            cursor_column=draft.cursor_ch if isinstance(draft.cursor_ch, int) else 0,
        )

    def start_from_page(self) -> StartingPoint:
        revision = self.metadata["revision"] if self.metadata else ""
        if self.exists:
            start = StartingPoint(self.content, revision)
        else:
            start = StartingPoint(self._new_page_content(), revision, NEW_PAGE_CURSOR_LINE)

        with contextlib.suppress(StorageError):
            if self.revision or "revision" in request.values:
                # Whoever opens an old version means it to replace the page as it is now.
                start.revision = storage.metadata(self.filename)["revision"]
            elif revision and storage.load(self.filename) != start.text:
                # A write came between Otterwiki's reading of the text and of the revision.
                start.text = storage.load(self.filename, revision=revision) + "\n"
        return start

    def render_editor(self, start: StartingPoint) -> str:
        if "HTTP_X_OTTERGATE_PROPOSES" in request.environ:
            toast("What you save goes to an editor for review.", "warning")
        attachments = self._attachments(maximum=MAX_ATTACHMENTS, exclude_extensions=".md")
        commit_message = current_app.config["DEFAULT_COMMIT_MESSAGE"].replace("%P", self.pagename)
        return render_template(
            "editor.html",
            title=f"{self.pagename} - edit",
            pagename=self.pagename,
            pagepath=self.pagepath,
            content_editor=start.text,
            revision=start.revision,
            cursor_line=start.cursor_line,
            cursor_ch=start.cursor_column,
            default_commit_message=strftime(commit_message),
            files=[file.data for file in attachments if file.metadata is not None],
            pages=list(IndexedPageIndex(detail=Detail.ADDRESS_ONLY).pages()),
            force_load_libraries=True,
            embedding_info=collect_plugin_info(category="Syntax/Embeddings"),
        )
