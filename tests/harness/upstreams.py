"""Servers for `--upstream` wikis."""

import contextlib
import hashlib
import json
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, urlsplit

from .machine import OTTERWIKI_PYTHON, accepts, free_port, wait_for
from .repositories import git


@contextlib.contextmanager
def plain_otterwiki(folder, **settings):
    """The real Otterwiki, as an operator would run it. Yields its URL."""
    repo, port = Path(settings.get("REPOSITORY", folder / "repo")), free_port()
    if not repo.exists():
        repo.mkdir(parents=True)
        git(repo, "init")
    env = {"PATH": "/usr/bin:/bin", "REPOSITORY": str(repo), "SECRET_KEY": "k" * 32} | settings
    command = [OTTERWIKI_PYTHON, "-m", "waitress", f"--listen=127.0.0.1:{port}", "--threads=1"]
    with (
        open(folder / "otterwiki.log", "ab") as log,
        subprocess.Popen([*command, "otterwiki.server:app"], env=env, stderr=log) as process,
    ):
        try:
            wait_for(lambda: accepts(port), "Otterwiki")
            yield f"http://127.0.0.1:{port}"
        finally:
            process.kill()


@contextlib.contextmanager
def serving(handler, tls=None):
    server = ThreadingHTTPServer(("127.0.0.1", 0), handler)
    if tls:
        server.socket = tls.wrap_socket(server.socket, server_side=True)
    server.port = server.server_address[1]
    server.url = f"http{'s' if tls else ''}://127.0.0.1:{server.port}"
    server.seen = []
    threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
    try:
        yield server
    finally:
        server.shutdown()
        server.server_close()


class Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def __getattr__(self, name):
        if name.startswith("do_"):
            return self.answer
        raise AttributeError(name)

    def log_message(self, *_):
        pass

    def read_body(self):
        if self.headers["Transfer-Encoding"] != "chunked":
            return self.rfile.read(int(self.headers.get("Content-Length", 0)))
        body = b""
        while size := int(self.rfile.readline(), 16):
            body += self.rfile.read(size + 2)[:-2]
        self.rfile.readline()
        return body

    def reply(self, body, status=200, headers=()):
        if not isinstance(body, bytes):
            body, headers = (
                json.dumps(body).encode(),
                [("Content-Type", "application/json"), *headers],
            )
        self.send_response(status)
        for name, value in [*headers, ("Content-Length", len(body))]:
            self.send_header(name, value)
        self.end_headers()
        if self.command != "HEAD":
            self.wfile.write(body)


class Echo(Handler):
    """Shows what it was sent, and misbehaves on request, as Otterwiki will not.

    The query names the headers to send back. `/hang-up` drops a connection that has been used.
    """

    used = False

    def answer(self):
        seen = {
            "method": self.command,
            "target": self.path,
            "headers": [(name.lower(), value) for name, value in self.headers.items()],
            "sha256": hashlib.sha256(self.read_body()).hexdigest(),
            "port": self.client_address[1],
        }
        self.server.seen.append(seen)
        if self.path == "/hang-up" and self.used or self.path == "/always-hang-up":
            self.close_connection = True
            return
        self.used = True
        self.reply(seen, headers=parse_qsl(urlsplit(self.path).query))


def otterwiki_routes(folder):
    """The rules of its URL map."""
    (empty := folder / "empty").mkdir(exist_ok=True)
    git(empty, "init")
    script = (
        "import json; from otterwiki.server import app;"
        "print(json.dumps([rule.rule for rule in app.url_map.iter_rules()]))"
    )
    env = {"PATH": "/usr/bin:/bin", "REPOSITORY": str(empty), "SECRET_KEY": "k" * 32}
    return json.loads(subprocess.check_output([OTTERWIKI_PYTHON, "-c", script], env=env))
