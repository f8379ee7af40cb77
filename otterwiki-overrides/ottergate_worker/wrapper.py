"""The WSGI wrapper: lets only the gateway in, and reads its headers as the gateway meant them."""

import hashlib
import hmac
import os
from collections.abc import Iterable
from pathlib import Path
from wsgiref.types import StartResponse, WSGIEnvironment

from flask import Flask

from .order import Order
from .plugins import ChangeNotifier
from .preferences import Preferences


class Wrapper:
    def __init__(
        self, app: Flask, order: Order, preferences: Preferences, notifier: ChangeNotifier | None
    ) -> None:
        """There is a `notifier` only if a plugin listens for changes."""
        self.app = app
        self.order = order
        self.preferences = preferences
        self.notifier = notifier
        self.folder_at_start = os.stat(".")
        self.index_inode_at_start = inode_of(order.index)

    def __call__(self, environ: WSGIEnvironment, start_response: StartResponse) -> Iterable[bytes]:
        secret = environ.pop("HTTP_X_OTTERGATE_SECRET", "")
        if not self.is_gateways_secret(secret):
            return answer(start_response, "403 Forbidden")
        if not self.has_own_folder():
            return answer(start_response, "404 Not Found")
        if "HTTP_X_OTTERGATE_PING" in environ:
            return answer(start_response, "200 OK")

        changed_since = environ.get("HTTP_X_OTTERGATE_CHANGED_SINCE")
        if self.notifier:
            self.preferences.refresh()
            with self.app.app_context():
                self.notifier.notify(changed_since)
        if changed_since is not None:
            return answer(start_response, "200 OK")

        if "HTTP_X_OTTERGATE_INDEXED" in environ and self.was_index_replaced():
            # The new index is outside this sandbox. The gateway asks the next worker instead.
            os._exit(0)
        return self.ask_otterwiki(environ, start_response)

    def ask_otterwiki(
        self, environ: WSGIEnvironment, start_response: StartResponse
    ) -> Iterable[bytes]:
        # WSGI reads header bytes as Latin-1; the gateway writes UTF-8.
        for name in ("HTTP_X_OTTERWIKI_NAME", "HTTP_X_OTTERWIKI_EMAIL"):
            environ[name] = environ[name].encode("latin-1").decode()
        environ["wsgi.url_scheme"] = environ["HTTP_X_FORWARDED_PROTO"]
        environ["REMOTE_ADDR"] = environ["HTTP_X_FORWARDED_FOR"]

        self.preferences.refresh()
        # One wiki can be on several hosts.
        self.app.config["SERVER_NAME"] = environ["HTTP_HOST"]
        self.app.config["SESSION_COOKIE_SECURE"] = environ["wsgi.url_scheme"] == "https"
        response = self.app(environ, start_response)
        # Otterwiki has told the plugins of its own commits.
        if self.notifier and "HTTP_X_OTTERGATE_MAY_WRITE" in environ:
            self.notifier.mark_as_told(self.notifier.head())
        return response

    def is_gateways_secret(self, secret: str) -> bool:
        digest = hashlib.sha256(secret.encode()).hexdigest()
        return hmac.compare_digest(digest, self.order.secret_sha256)

    def has_own_folder(self) -> bool:
        """Returns false once the wiki is deleted, even if a new one has taken its slug and path."""
        try:
            return os.path.samestat(self.folder_at_start, self.order.folder.stat())
        except FileNotFoundError:
            return False

    def was_index_replaced(self) -> bool:
        return inode_of(self.order.index) != self.index_inode_at_start


def inode_of(path: Path) -> int | None:
    return path.stat().st_ino if path.exists() else None


def answer(start_response: StartResponse, status: str) -> list[bytes]:
    start_response(status, [("Content-Length", "0")])
    return []
