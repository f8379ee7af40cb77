"""Works out folders from the paths of pages."""

from collections.abc import Iterator

from flask import current_app


def folder_of_subpages(pagepath: str | None) -> str:
    """Returns the folder that has a page's subpages. With no page, that is the whole wiki."""
    folder = (pagepath or "").rstrip("/")
    return folder if current_app.config["RETAIN_PAGE_NAME_CASE"] else folder.lower()


def folders_above(path: str) -> Iterator[str]:
    """Yields `a` and then `a/b` for `a/b/c.md`."""
    end = path.find("/")
    while end > 0:
        yield path[:end]
        end = path.find("/", end + 1)
