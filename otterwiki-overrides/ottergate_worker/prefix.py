"""Adds the path of a wiki that is under one to the addresses that the gateway cannot find.

Otterwiki is never told of the path, so nothing that it puts into a page's text has it. Only whole
URLs, and those in a template's scripts and styles, get it here.
"""

from typing import Any
from urllib.parse import urlsplit

from flask import Flask, Response, has_request_context, request


def install(app: Flask) -> None:
    flask_url_for = app.url_for

    def url_for(endpoint: str, /, **values: Any) -> str:
        """Adds the prefix to a whole URL. The gateway adds it to a path in an attribute."""
        address = flask_url_for(endpoint, **values)
        if address.startswith("/") or not prefix():
            return address
        parts = urlsplit(address)
        return parts._replace(path=prefix() + parts.path).geturl()

    def mounted_url_for(endpoint: str, **values: Any) -> str:
        """Adds the prefix to a path too. `templating.py` has scripts and styles call this."""
        template_url_for: Any = app.jinja_env.globals["url_for"]
        address = str(template_url_for(endpoint, **values))
        return prefix() + address if address.startswith("/") else address

    app.url_for = url_for  # type: ignore[assignment]
    app.jinja_env.globals.update(prefix=prefix, mounted_url_for=mounted_url_for)
    app.after_request(mark_file)


def prefix() -> str:
    return str(request.environ.get("HTTP_X_OTTERGATE_PREFIX", "")) if has_request_context() else ""


def mark_file(response: Response) -> Response:
    """Tells the gateway to leave the links of an attached HTML file as they are."""
    if response.direct_passthrough:
        response.headers["X-Ottergate-File"] = "1"
    return response
