"""Ties a forked process to one wiki, and serves it with one thread."""

import contextlib
import gc
import importlib
import io
import os
import secrets
import socket
import sqlite3
import sys
from pathlib import Path
from types import ModuleType
from urllib.parse import quote

import waitress

from . import (
    drafts,
    editor,
    errors,
    forms,
    images,
    interface,
    listings,
    plugins,
    policy,
    preference_forms,
    prefix,
    read_only,
    sandbox,
    sharing,
    statics,
    tables,
    templating,
)
from .order import Order
from .preferences import Preferences
from .wrapper import Wrapper

#: The same for every wiki. The gateway decides access, and says so in the headers.
PLATFORM_SETTINGS = {
    "AUTH_METHOD": "PROXY_HEADER",
    "READ_ACCESS": "APPROVED",
    "WRITE_ACCESS": "APPROVED",
    "ATTACHMENT_ACCESS": "APPROVED",
    "DISABLE_REGISTRATION": "True",
    "AUTO_APPROVAL": "False",
    # The gateway's same-origin check takes the place of the form token, which would make every
    # page unique and expire under a long edit.
    "WTF_CSRF_ENABLED": "False",
    # The gateway's limit on a save. Otterwiki's own, 1 MB, would refuse a long page.
    "MAX_FORM_MEMORY_SIZE": str(16 << 20),
    "LOG_LEVEL": "ERROR",
}


def serve(order: Order, listener: socket.socket) -> None:
    if order.is_extra:
        os.nice(15)
    os.chdir(order.folder)
    sandbox.enter(order)
    if Path("id").read_text().strip() != order.folder_id:
        raise RuntimeError("the wiki was deleted, and this folder is another's")
    scratch = order.folder / "tmp"
    scratch.mkdir(exist_ok=True)
    # GitPython wants a user name, and /etc/passwd is out of reach.
    os.environ.update(HOME=str(scratch), TMPDIR=str(scratch), LOGNAME="otterwiki")

    # Opened on the main thread, then used by the one that serves.
    database = sqlite3.connect(
        order.folder / "wiki.db", timeout=30, isolation_level=None, check_same_thread=False
    )
    drafts.prepare(database)
    preferences = Preferences(database, order.defaults)
    server = load_otterwiki(order)
    preferences.attach(server)
    # Those that finish a response run in the reverse of this order.
    for part in (errors, policy, prefix, sharing, statics, forms, images, editor):
        part.install(server.app)
    preference_forms.install(server.app, preferences)
    drafts.Drafts(database).install(server.app)
    interface.install(server.app, order)
    templating.install(server.app, scratch)
    tables.install()
    plugins.install()
    listings.install(server, order.index)
    read_only.install(server, order.folder / "repo")
    # The wiki's own worker tells them of what is done in an excerpt.
    has_listeners = not order.is_an_excerpt and plugins.are_listening()
    changes = plugins.Changes(server, scratch / "told") if has_listeners else None

    # What has been loaded lives for good, so the collector need never look at it.
    gc.freeze()
    gc.set_threshold(20_000)
    waitress.create_server(
        Wrapper(server.app, order, preferences, changes),
        sockets=[listener],
        # Otterwiki hangs, and leaves pages uncommitted, with more.
        threads=1,
        # The gateway has applied its own limits, and keeps its connection open.
        max_request_body_size=sys.maxsize,
        channel_timeout=10**9,
        asyncore_loop_timeout=3600,
        asyncore_use_poll=True,
        clear_untrusted_proxy_headers=False,
    ).run()


def load_otterwiki(order: Order) -> ModuleType:
    folder = order.folder
    database = quote(str(folder / "wiki.db"))
    settings = PLATFORM_SETTINGS | {
        "REPOSITORY": str(folder / "repo"),
        "SQLALCHEMY_DATABASE_URI": f"sqlite:///file:{database}?uri=true&timeout=30",
        "SECRET_KEY": secret_key(folder / "secret_key"),
    }
    if order.html_allowlist:
        settings["RENDERER_HTML_ALLOWLIST"] = order.html_allowlist
    os.environ.update(settings)
    # It prints a banner, and on a fatal error the reason.
    printed = io.StringIO()
    try:
        with contextlib.redirect_stderr(printed):
            return importlib.import_module("otterwiki.server")
    except SystemExit:
        raise RuntimeError(printed.getvalue()) from None
    finally:
        for name in settings:
            del os.environ[name]


def secret_key(path: Path) -> str:
    """Signs Otterwiki's cookie of flash messages and recent pages. Each wiki has its own."""
    if not path.exists() or path.stat().st_size < 64:
        path.write_text(secrets.token_hex(32))
    return path.read_text()
