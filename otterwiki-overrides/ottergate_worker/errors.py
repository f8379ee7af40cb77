"""Gives a cause to the failures that ordinary use can meet, which Otterwiki answers with 500.

The words travel in headers, and the gateway shows them in its own error page.
"""

import errno
import logging
import re
from collections.abc import Iterator
from urllib.parse import quote

from flask import Flask, Response, request
from git.exc import GitCommandError, ODBError
from otterwiki.gitstorage import StorageError
from PIL import Image, UnidentifiedImageError
from werkzeug.exceptions import HTTPException, InternalServerError

from .read_only import NotAWrite

#: The system gives these for a name that is too long, or that clashes with a file or a folder.
BAD_NAME_ERRNOS = (errno.ENAMETOOLONG, errno.EISDIR, errno.ENOTDIR, errno.EEXIST)
#: The query parameters that ask Otterwiki to scale an image.
SCALING_PARAMETERS = ("thumbnail", "size", "width", "height")
#: Python reads each byte that is not UTF-8 as one of these, which cannot be encoded again.
SURROGATE = re.compile("[\ud800-\udfff]")


def refusal(status: int, error: str, hint: str) -> Response:
    headers = {"X-Ottergate-Error": quote(error), "X-Ottergate-Hint": quote(hint)}
    return Response(status=status, headers=headers)


class LenientResponse(Response):
    """The diff of a file that is not UTF-8 holds stray bytes. They are shown as U+FFFD."""

    def set_data(self, value: bytes | str) -> None:
        try:
            super().set_data(value)
        except UnicodeEncodeError:
            super().set_data(SURROGATE.sub("\ufffd", str(value)))


def install(app: Flask) -> None:
    app.response_class = LenientResponse
    app.register_error_handler(Exception, explain)


def explain(error: Exception) -> Response | HTTPException:
    if response := refusal_for(error):
        return response
    if isinstance(error, HTTPException):
        return error
    logging.error("%s failed", request.endpoint, exc_info=error)
    return InternalServerError()


def refusal_for(error: Exception) -> Response | None:
    """Returns `None` for an error whose cause is not known. The first case that fits wins."""
    match error:
        case _ if is_disk_full(error):
            logging.error("the disk is full")
            return Response(status=507)
        case _ if any(isinstance(cause, NotAWrite) for cause in causes(error)):
            logging.error("%s: %s", request.endpoint, error)
            return refusal(403, "This request may not change the wiki", "Nothing was changed.")
        case _ if any(map(is_name_that_git_refuses, causes(error))):
            return refusal(400, "That name cannot be used", "git reserves it. Choose another.")
        case MemoryError():
            return refusal(413, "That needs too much memory", "Send or ask for something smaller.")
        case UnidentifiedImageError() | Image.DecompressionBombError():
            return not_an_image()
        case OSError(errno=code) if code in BAD_NAME_ERRNOS:
            hint = "It is too long, or a page or attachment already has it. Choose another."
            return refusal(400, "That name cannot be used", hint)
        case OverflowError() if is_scaling_an_image():
            return refusal(422, "That size is too large", "Ask for a smaller one.")
        case OSError() | ValueError() | ZeroDivisionError() if is_scaling_an_image():
            return not_an_image()
        case GitCommandError() | ODBError() | ValueError() if names_a_revision():
            return refusal(404, "There is no such revision", "Pick one from the page's history.")
        case GitCommandError() if "did not match any" in str(error) or "No pathspec" in str(error):
            return refusal(404, "That page is not there any more", "Reload to see what is left.")
        case _ if request.endpoint == "search" and is_timeout(error):
            return refusal(422, "That search took too long", "Try a simpler expression.")
        case StorageError() if "outside the repository" in str(error):
            return refusal(404, "Not found", "That path leads out of the wiki.")
        case InternalServerError(description=str(text)) if "could not be decoded" in text:
            return refusal(422, "This page is not UTF-8 text", "Save its file again as UTF-8.")
        case InternalServerError() if request.endpoint == "inline_attachment":
            return refusal(400, "No file was sent", "Choose a file and try again.")
        case HTTPException(code=400 | 404 | 405 | 413 as status) if error.response is None:
            return refusal(status, error.name, error.description or "")
    return None


def causes(error: BaseException | None) -> Iterator[BaseException]:
    while error is not None:
        yield error
        error = error.__context__


def is_timeout(error: BaseException) -> bool:
    """Otterwiki's own search fails with another error as it handles a timeout."""
    return any(isinstance(cause, TimeoutError) for cause in causes(error))


def is_name_that_git_refuses(error: BaseException) -> bool:
    words = ("Invalid repository path", "Repository path aliases")
    return isinstance(error, ValueError) and str(error).startswith(words)


def is_disk_full(error: BaseException | None) -> bool:
    """Goes by the error's words, since Otterwiki, git and SQLite each wrap the cause their way."""
    if error is None or isinstance(error, HTTPException):
        return False
    phrases = ("No space left on device", "quota exceeded", "disk is full")
    return any(phrase in str(error) for phrase in phrases) or is_disk_full(error.__context__)


def not_an_image() -> Response:
    return refusal(415, "This image cannot be scaled", "Download the file as it is.")


def is_scaling_an_image() -> bool:
    asks_for_a_size = any(name in request.args for name in SCALING_PARAMETERS)
    return asks_for_a_size or request.endpoint == "get_attachment_thumbnail"


def names_a_revision() -> bool:
    in_path = request.view_args or {}
    return ("revision" in in_path or "rev_a" in in_path) and request.endpoint != "revert"
