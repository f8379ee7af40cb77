"""Refuses to scale an image to, or from, more pixels than a moment's work can make."""

import os
from typing import NamedTuple

from flask import Flask, Response, request
from otterwiki.util import int_or_None, sanitize_pagename
from PIL import Image

from .errors import SCALING_PARAMETERS, refusal

MAX_ORIGINAL_PIXELS = 64_000_000
MAX_REDUCED_PIXELS = 4096 * 4096
MAX_ENLARGED_PIXELS = 2048 * 2048
MAX_SIDE = 16_384
#: Otterwiki makes a thumbnail this large if it is given no size.
DEFAULT_THUMBNAIL_SIDE = 80


class Size(NamedTuple):
    width: int
    height: int

    @property
    def pixels(self) -> int:
        return self.width * self.height


def install(app: Flask) -> None:
    app.before_request(screen)


def screen() -> Response | None:
    original = size_of_image_to_scale()
    if original is None:
        return None
    if original.pixels > MAX_ORIGINAL_PIXELS:
        hint = "It has over 64 million pixels. Download the file as it is."
        return refusal(422, "This image is too large to scale", hint)

    scaled = requested_size(original)
    max_pixels = max(min(original.pixels, MAX_REDUCED_PIXELS), MAX_ENLARGED_PIXELS)
    if max(scaled) > MAX_SIDE or scaled.pixels > max_pixels:
        hint = (
            "An image can be reduced to as many pixels as 4096 × 4096, or enlarged to as many as"
            " 2048 × 2048. Ask for a smaller size."
        )
        return refusal(422, "That size is too large", hint)
    return None


def size_of_image_to_scale() -> Size | None:
    """Returns `None` if this request scales no image."""
    in_path = request.view_args or {}
    values = request.values
    if request.endpoint == "get_attachment_thumbnail":
        return size_of(in_path["pagepath"], in_path["filename"])
    if request.endpoint == "view" and any(name in values for name in SCALING_PARAMETERS):
        page, name = os.path.split(in_path["path"].rstrip("/"))
        return size_of(page, name)
    return None


def size_of(page: str, name: str) -> Size | None:
    """Reads only the file's header. Returns `None` for what Otterwiki could not scale either."""
    # Importing these ties the process to its wiki.
    from otterwiki.helper import get_attachment_directoryname, get_filename
    from otterwiki.server import storage

    folder = get_attachment_directoryname(get_filename(sanitize_pagename(page, handle_md=True)))
    try:
        with Image.open(os.path.join(storage.path, folder, name)) as image:
            return Size(*image.size) if min(image.size) > 0 else None
    except (OSError, ValueError):
        return None


def requested_size(original: Size) -> Size:
    """Works in whole numbers, since those of a request may be too large for a float."""
    values = request.values
    if request.endpoint == "get_attachment_thumbnail":
        return thumbnail_size(original, (request.view_args or {}).get("size"))
    if "thumbnail" in values:
        return thumbnail_size(original, values["thumbnail"])

    width = int_or_None(values.get("width"))
    height = int_or_None(values.get("height"))
    if width is None and height is None:
        return thumbnail_size(original, values.get("size"))
    if width is None:
        width = height * original.width // original.height
    if height is None:
        height = width * original.height // original.width
    return Size(width, height)


def thumbnail_size(original: Size, requested_side: object) -> Size:
    """A thumbnail is fitted into a square, and never enlarged."""
    longest = max(original)
    side = min(int_or_None(requested_side) or DEFAULT_THUMBNAIL_SIDE, longest)
    return Size(original.width * side // longest, original.height * side // longest)
