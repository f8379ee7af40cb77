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
    errors,
    forms,
    images,
    interface,
    plugins,
    policy,
    preference_forms,
    prefix,
    read_only,
    renames,
    sandbox,
    saves,
    sharing,
    statics,
    tables,
    templating,
)
from .order import Order
from .plugins import ChangeNotifier
from .preferences import Preferences
from .wrapper import Wrapper

#: These are the same for every wiki. The gateway decides access, and says so in the headers.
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
    # This is the gateway's limit on a save. Otterwiki's own, 1 MB, would refuse a long page.
    "MAX_FORM_MEMORY_SIZE": str(16 << 20),
    "LOG_LEVEL": "ERROR",
}
#: How much lower the priority of a wiki's extra workers is than that of its first.
EXTRA_WORKER_NICENESS = 15
SECRET_KEY_LENGTH = 64


def serve(order: Order, listener: socket.socket) -> None:
    if order.is_extra:
        os.nice(EXTRA_WORKER_NICENESS)
    scratch = enter_wiki(order)

    # The database is opened on the main thread, and then used by the one that serves.
    database = sqlite3.connect(
        order.folder / "wiki.db", timeout=30, isolation_level=None, check_same_thread=False
    )
    preferences = Preferences(database, order.defaults)
    server = load_otterwiki(order)
    preferences.attach(server)
    extend_otterwiki(server, order, database, preferences, scratch)

    # The wiki's own worker tells the plugins of what is done in an excerpt.
    notifier = None
    if not order.is_an_excerpt and plugins.listen_for_changes():
        notifier = ChangeNotifier(server, scratch / "told")

    # What has been loaded lives for good, so the collector need never look at it.
    gc.freeze()
    gc.set_threshold(20_000)
    run_server(Wrapper(server.app, order, preferences, notifier), listener)


def enter_wiki(order: Order) -> Path:
    """Confines this process to the wiki's folder, and returns a scratch folder inside that."""
    os.chdir(order.folder)
    sandbox.enter(order)
    if Path("id").read_text().strip() != order.folder_id:
        raise RuntimeError("the wiki was deleted, and this folder is another's")
    scratch = order.folder / "tmp"
    scratch.mkdir(exist_ok=True)
    # GitPython wants a user name, and /etc/passwd is out of reach.
    os.environ.update(HOME=str(scratch), TMPDIR=str(scratch), LOGNAME="otterwiki")
    return scratch


def extend_otterwiki(
    server: ModuleType,
    order: Order,
    database: sqlite3.Connection,
    preferences: Preferences,
    scratch: Path,
) -> None:
    # This package can be imported only once Otterwiki has been loaded.
    from . import listings

    # Flask calls what screens a request in this order, and what finishes a response in reverse.
    for part in (errors, policy, prefix, sharing, statics, forms, images, saves):
        part.install(server.app)
    preference_forms.install(server.app, preferences)
    drafts.install(server.app, database)
    interface.install(server.app, order)
    templating.install(server.app, scratch)
    tables.install()
    renames.install()
    listings.install(order.index)
    read_only.install(server, order.folder / "repo")


def run_server(application: Wrapper, listener: socket.socket) -> None:
    waitress.create_server(
        application,
        sockets=[listener],
        # With more threads, Otterwiki hangs and leaves pages uncommitted.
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
    # Otterwiki prints a banner, and on a fatal error the reason.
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
    """Returns the wiki's own key, which signs Otterwiki's session cookie."""
    if not path.exists() or path.stat().st_size < SECRET_KEY_LENGTH:
        path.write_text(secrets.token_hex(SECRET_KEY_LENGTH // 2))
    return path.read_text()
