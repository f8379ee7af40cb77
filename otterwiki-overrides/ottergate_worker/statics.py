"""Puts a version into the address of each static file, which the gateway then serves for good."""

import hashlib
from functools import cache
from pathlib import Path
from typing import Any

import otterwiki
from flask import Flask, Response, request

FOLDER = Path(otterwiki.__file__).parent / "static"


@cache
def version() -> str:
    """An operator's own Otterwiki may have files in `custom/`."""
    custom = sorted(path for path in (FOLDER / "custom").rglob("*") if path.is_file())
    digest = hashlib.sha256(b"\0".join(path.read_bytes() for path in custom)).hexdigest()
    return f"{otterwiki.__version__}-{digest[:6]}"


def install(app: Flask) -> None:
    app.url_defaults(add_version)
    app.after_request(keep_plugin_styles)


def add_version(endpoint: str, values: dict[str, Any]) -> None:
    if endpoint == "static":
        values["filename"] = f"{version()}/{values['filename']}"
    elif endpoint == "plugin_static_css":
        values["v"] = version()


def keep_plugin_styles(response: Response) -> Response:
    if request.endpoint == "plugin_static_css" and request.args.get("v") == version():
        response.headers["Cache-Control"] = "max-age=31536000, immutable"
    return response
