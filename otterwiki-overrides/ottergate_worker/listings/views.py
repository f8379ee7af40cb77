"""Puts views of ours in front of those of Otterwiki's that would read the whole wiki.

Each is named after its endpoint and takes the same arguments as Otterwiki's view. It returns `None`
to leave the request to that view.
"""

import functools
from collections.abc import Callable
from typing import Any

from flask import Flask, current_app, redirect, request, url_for
from otterwiki.auth import get_author, has_permission
from otterwiki.helper import get_attachment_directoryname, get_filename
from otterwiki.server import storage
from otterwiki.util import empty, sanitize_pagename
from otterwiki.wiki import (
    AutoRoute,
    get_internal_page_symlink_target,
    redirect_internal_directory_symlink,
    redirect_internal_page_symlink,
)

from . import sidebar
from .changelog import ChangelogPage
from .editor import EditedPage
from .page_index import IndexedPageIndex
from .search import IndexedSearch

View = Callable[..., Any]

#: Otterwiki's views that show the sidebar's tree. One that is missing here is right, but slow.
ENDPOINTS_WITH_SIDEBAR = (
    "attachments",
    "blame",
    "create",
    "delete",
    "diff",
    "history",
    "index",
    "pageview",
    "rename",
    "show_commit",
    "source",
    "view",
)


def install(app: Flask) -> None:
    views = app.view_functions
    for endpoint in ENDPOINTS_WITH_SIDEBAR:
        views[endpoint] = with_sidebar_from_index(views[endpoint])
    for ours in (admin_sidebar_preferences, changelog, edit, index, pageindex, search, view):
        views[ours.__name__] = first_that_answers(ours, views[ours.__name__])


def with_sidebar_from_index(otterwikis: View) -> View:
    @functools.wraps(otterwikis)
    def answer(**arguments: Any) -> Any:
        with sidebar.from_index():
            return otterwikis(**arguments)

    return answer


def first_that_answers(ours: View, otterwikis: View) -> View:
    @functools.wraps(otterwikis)
    def answer(**arguments: Any) -> Any:
        response = ours(**arguments)
        return otterwikis(**arguments) if response is None else response

    return answer


def admin_sidebar_preferences() -> Any:
    if request.method != "GET" or not has_permission("ADMIN"):
        return None
    return sidebar.preferences_form()


def changelog(revision: str | None = None) -> Any:
    with sidebar.from_index():
        return ChangelogPage(revision).render()


def edit(path: str, revision: str | None = None) -> Any:
    if request.method == "GET" and revision is None:
        target = get_internal_page_symlink_target(path)
        if target is not None:
            return redirect(url_for("view", path=target) + "?edit")
    return open_editor(path, revision)


def index() -> Any:
    """The front page can be a folder, and has an editor, like any other."""
    home_page = current_app.config.get("HOME_PAGE") or "Home"
    if home_page.startswith("/-/"):
        return None
    return view(home_page)


def pageindex() -> Any:
    return show_page_index(None)


def search(query: str | None = None) -> Any:
    return IndexedSearch(
        query=request.form.get("query") if query is None else query,
        is_casesensitive=request.form.get("is_casesensitive") == "y",
        is_regexp=request.form.get("is_regexp") == "y",
    ).render()


def view(path: str) -> Any:
    """Answers for the editor and for a folder. Pages and attachments are left to Otterwiki."""
    is_editor = "edit" in request.values
    if not is_editor and not is_folder_without_page(path):
        return None
    if request.method == "GET":
        response = redirect_internal_page_symlink(path) or redirect_internal_directory_symlink(path)
        if response is not None:
            return response
    if is_editor:
        return open_editor(path, request.values.get("revision"))
    return show_page_index(sanitize_pagename(path, handle_md=True))


def open_editor(path: str, revision: str | None) -> Any:
    page = EditedPage(path, revision=revision)
    return page.editor(author=get_author(), handle_draft=request.form.get("draft"))


def show_page_index(pagepath: str | None) -> Any:
    page_index = IndexedPageIndex(pagepath)
    with sidebar.from_index():
        return page_index.render()


def is_folder_without_page(path: str) -> bool:
    pagepath = sanitize_pagename(path, handle_md=True)
    if empty(pagepath):
        return False
    file = get_filename(pagepath)
    if storage.exists(file):
        return False
    folder = get_attachment_directoryname(file)
    return storage.exists(folder) and storage.isdir(folder) and not is_attachment(path)


def is_attachment(path: str) -> bool:
    """`a/b.c` can be an attachment beside the folder `a/bc`, since a page's name loses its dots."""
    route = AutoRoute(path)
    if empty(route.pagepath) or route.filename.lower().endswith(".md"):
        return False
    as_folder = path if current_app.config["RETAIN_PAGE_NAME_CASE"] else path.lower()
    return not storage.isdir(as_folder) and storage.exists(route.storage_path)
