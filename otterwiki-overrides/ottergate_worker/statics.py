"""Puts a version into the address of each static file, which the gateway then serves for good."""

import hashlib
import os
from functools import cache
from pathlib import Path
from typing import Any

import otterwiki
from flask import Flask, Response, request

FOLDER = Path(otterwiki.__file__).parent / "static"
#: The gateway's copy of `otterwiki.custom_dir`.
CUSTOM = Path(__file__).parent / "custom"


@cache
def version() -> str:
    """Returns Otterwiki's version, with a digest of the operator's files."""
    # An operator's own Otterwiki may have files in its `custom/` too.
    paths = [*(FOLDER / "custom").rglob("*"), *CUSTOM.rglob("*")]
    files = sorted(path for path in paths if path.is_file())
    digest = hashlib.sha256(b"\0".join(file.read_bytes() for file in files)).hexdigest()
    return f"{otterwiki.__version__}-{digest[:6]}"


def use_custom_files() -> None:
    if CUSTOM.is_dir():
        os.environ["USE_STATIC_PATH"] = str(CUSTOM.parent)


def install(app: Flask) -> None:
    app.url_defaults(add_version)
    app.after_request(cache_plugin_styles)


def add_version(endpoint: str, values: dict[str, Any]) -> None:
    if endpoint == "static":
        values["filename"] = f"{version()}/{values['filename']}"
    elif endpoint == "plugin_static_css":
        values["v"] = version()


def cache_plugin_styles(response: Response) -> Response:
    if request.endpoint == "plugin_static_css" and request.args.get("v") == version():
        response.headers["Cache-Control"] = "max-age=31536000, immutable"
    return response
