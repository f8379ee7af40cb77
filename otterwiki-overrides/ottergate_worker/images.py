"""Refuses to scale an image to, or from, more pixels than a moment's work can make."""

import contextlib
import os

from flask import Flask, Response, request
from otterwiki.util import int_or_None, sanitize_pagename
from PIL import Image

from .errors import refusal

#: In pixels.
MOST_ORIGINAL = 64_000_000
MOST_REDUCED = 4096 * 4096
MOST_ENLARGED = 2048 * 2048
LONGEST_SIDE = 16_384
SCALING = ("thumbnail", "size", "width", "height")


def install(app: Flask) -> None:
    app.before_request(screen)


def screen() -> Response | None:
    given, values = request.view_args or {}, request.values
    if request.endpoint == "get_attachment_thumbnail":
        original, width, height = size_of(given["pagepath"], given["filename"]), None, None
    elif request.endpoint == "view" and any(name in values for name in SCALING):
        original = size_of(*os.path.split(given["path"].rstrip("/")))
        sides = {} if "thumbnail" in values else values
        width, height = (int_or_None(sides.get(side)) for side in ("width", "height"))
    else:
        return None
    if original is None:
        return None
    pixels = original[0] * original[1]
    if pixels > MOST_ORIGINAL:
        hint = "It has over 64 million pixels. Download the file as it is."
        return refusal(422, "This image is too large to scale", hint)
    if width is None and height is None:
        # It is fitted into a square, and never enlarged.
        asked = given if "filename" in given else values
        side = int_or_None(asked.get("thumbnail", asked.get("size"))) or 80
        width, height = (one * min(side, max(original)) // max(original) for one in original)
    # Exactly, since the numbers may be too large for a float.
    width = height * original[0] // original[1] if width is None and height else width or 0
    height = width * original[1] // original[0] if height is None else height
    if max(width, height) > LONGEST_SIDE or width * height > max(
        min(pixels, MOST_REDUCED), MOST_ENLARGED
    ):
        hint = (
            "An image can be reduced to as many pixels as 4096 × 4096, or enlarged to as many as"
            " 2048 × 2048. Ask for a smaller size."
        )
        return refusal(422, "That size is too large", hint)
    return None


def size_of(page: str, name: str) -> tuple[int, int] | None:
    """Reads only the file's header. `None` for what Otterwiki could not scale either."""
    # Importing these ties the process to its wiki.
    from otterwiki.helper import get_attachment_directoryname, get_filename
    from otterwiki.server import storage

    folder = get_attachment_directoryname(get_filename(sanitize_pagename(page, handle_md=True)))
    path = os.path.join(storage.path, folder, name)
    with contextlib.suppress(OSError, ValueError), Image.open(path) as image:
        return image.size if min(image.size) > 0 else None
    return None
