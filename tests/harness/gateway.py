"""One gateway, with its own data and port."""

import contextlib
import functools
import http.client
import itertools
import json
import os
import signal
import sqlite3
import subprocess

import psutil
from cryptography.hazmat.primitives import serialization as pem
from cryptography.hazmat.primitives.asymmetric import rsa

from .engines import Platform
from .machine import BINARY, OTTERWIKI_PYTHON, free_port, is_gone, named, wait_for
from .plugins import python_with
from .repositories import git
from .stored import StoredWiki
from .visitor import NO_ROOTS, SAME_ORIGIN, Visitor

OWNER, EDITOR, VIEWER, STRANGER = (
    f"{name}@example.com" for name in ("owner", "editor", "viewer", "stranger")
)
PEOPLE = [OWNER, EDITOR, VIEWER, STRANGER, *(f"person{n}@example.org" for n in range(20))]
PATHS = 'wiki_addresses = "paths"'
#: The switch that runs every test on PostgreSQL and S3.
IS_SHARED = os.environ.get("TESTED_STORAGE") == "shared"
OPERATOR = "operator@example.com"
DEV_AUTH = f'dev_mode = true\nallow = {json.dumps([*PEOPLE, OPERATOR])}\noperators = ["{OPERATOR}"]'


class Gateway:
    def __init__(
        self,
        folder,
        top="",
        auth=DEV_AUTH,
        tables="",
        env=None,
        host="localhost",
        modules=None,
        platform=IS_SHARED,
        public_port=None,
        signing_key=None,
    ):
        """`modules` are added to its Python: see `python_with`. `platform` is what it shares with
        other gateways, or True for a new one. `signing_key` returns a key to start with."""
        self.platform = Platform() if platform is True else platform
        self.folder, self.port, self.host = folder, free_port(), host
        self.python = python_with(folder / "python", modules) if modules else OTTERWIKI_PYTHON
        self.url = f"http://{host}:{public_port or self.port}"
        #: The roots that its visitors trust.
        self.trust = NO_ROOTS
        self.data = folder / "data"
        self.config = folder / "ottergate.toml"
        self.env = {name: text for name, text in os.environ.items() if not name.startswith("AWS_")}
        self.env |= (self.platform.env() if self.platform else {}) | (env or {})
        self.process = None
        self.signing_key = signing_key
        #: A command that the program is run by.
        self.wrapper = []
        self.numbers = itertools.count(1)
        self.configure(top, auth, tables)

    def configure(self, top="", auth=DEV_AUTH, tables=""):
        self.config.write_text(
            f'public_url = "{self.url}"\nlisten = "127.0.0.1:{self.port}"\n{top}\n'
            f'[otterwiki]\npython = "{self.python}"\n'
            f'[log]\nformat = "json"\nlevel = "debug"\n[auth]\n{auth}\n{tables}\n'
        )

    def run(self, *args):
        command = [*self.wrapper, BINARY, *map(str, args), "--config", self.config]
        return subprocess.run(
            command, capture_output=True, text=True, env=self.env, stdin=subprocess.DEVNULL
        )

    def cli(self, *args):
        done = self.run(*args)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip()

    def refused(self, *args):
        done = self.run(*args)
        assert done.returncode != 0, done.stdout
        return done.stderr

    def listing(self, *args):
        return json.loads(self.cli(*args, "--json"))

    def start(self):
        # A data folder that is there already is left alone, so a key that it has lost is missed.
        if self.signing_key and not self.platform and not self.data.exists():
            self.write_signing_key()
        with open(self.folder / "log", "ab") as log:
            self.process = subprocess.Popen(
                [*self.wrapper, BINARY, "serve", "--config", self.config],
                stdout=subprocess.PIPE,
                stderr=log,
                env=self.env,
            )
        with self.process.stdout as output:
            assert "running at" in output.readline().decode(), self.log()
        return self

    def write_signing_key(self):
        file = self.data / "keys/signing-0001.pem"
        self.data.mkdir(0o700)
        file.parent.mkdir(0o700)
        file.touch(0o600)
        file.write_bytes(self.signing_key())

    def stop(self, how=signal.SIGTERM):
        if self.process and self.process.poll() is None:
            self.process.send_signal(how)
        return self.process and self.process.wait(60)

    def restart(self):
        self.stop()
        self.start()

    def reload(self):
        """Returns why the config was refused, if it was."""

        def outcomes():
            return self.events("reloaded the config", "the old config stays in force")

        before = len(outcomes())
        self.process.send_signal(signal.SIGHUP)
        return wait_for(lambda: outcomes()[before:], "the reload")[0].get("error")

    def log(self):
        return (self.folder / "log").read_text()

    def events(self, *messages):
        whole_lines = self.log().split("\n")[:-1]
        records = [json.loads(line) for line in whole_lines if line.startswith("{")]
        return [record for record in records if record["message"] in messages]

    def flush_log(self):
        """Returns once everything logged so far has been written."""
        request_id = self.anonymous().get("/healthz").headers["x-request-id"]
        wait_for(lambda: request_id in self.log(), "the log")

    def sql(self, statement, *values):
        if self.platform:
            return self.platform.sql(statement, *values)
        return sql(self.data / "ottergate.db", statement, *values)

    def database_bytes(self):
        if self.platform:
            return self.platform.dump()
        return b"".join(file.read_bytes() for file in self.data.glob("ottergate.db*"))

    def key(self, name):
        return self.platform.key(name) if self.platform else (self.data / "keys" / name).read_text()

    @property
    def indexes(self):
        return self.data / ("cache/index" if self.platform else "index")

    def descendants(self):
        return psutil.Process(self.process.pid).children(recursive=True)

    def launchers(self):
        """None from when one is killed until a worker is next needed."""
        found = named("python", psutil.Process(self.process.pid).children())
        return [one for one in found if not is_gone(one)]

    def launcher(self):
        (launcher,) = wait_for(self.launchers, "a launcher")
        return launcher

    def workers(self, is_wanted):
        """`is_wanted` is asked about each one's folder."""
        found = []
        launchers = {launcher.pid for launcher in self.launchers()}
        for process in self.descendants():
            with contextlib.suppress(psutil.NoSuchProcess):
                if process.ppid() in launchers and is_wanted(process.cwd()):
                    found.append(process)
        return found

    def excerpt_workers(self):
        return self.workers(lambda folder: "/run/excerpts/" in folder)

    def new_wiki(self, *flags, slug=None):
        """A wiki with an owner, an editor and a viewer."""
        slug = slug or f"wiki{next(self.numbers)}"
        self.cli("wiki", "create", slug, "--owner", OWNER, *flags)
        self.cli("grant", slug, EDITOR, "editor")
        self.cli("grant", slug, VIEWER, "viewer")
        return Wiki(self, slug)

    def anonymous(self):
        return Visitor(self.url, self.trust)

    def sign_in(self, email):
        return self.anonymous().sign_in(email)

    def manager(self, email):
        """A client of the management API."""
        client = self.sign_in(email)
        client.headers.update(SAME_ORIGIN | {"X-CSRF-Token": client.me()["csrf_token"]})
        return client

    def raw(self, method, target, headers=(), body=None):
        """Sends a request exactly as it is written."""
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port)) as connection:
            connection.putrequest(method, target, skip_host=True, skip_accept_encoding=True)
            for name, value in headers:
                connection.putheader(name, value)
            if body is not None:
                connection.putheader("Content-Length", str(len(body)))
            connection.endheaders(body)
            response = connection.getresponse()
            response.text = response.read().decode(errors="replace")
            return response


class Wiki:
    def __init__(self, gateway, slug):
        self.gateway, self.slug = gateway, slug
        self.url = gateway.url.replace("://", f"://{slug}.")
        if gateway.config.exists() and PATHS in gateway.config.read_text().splitlines():
            self.url = f"{gateway.url}/{slug}"
        self.host = self.url.split("://")[1]

    @functools.cached_property
    def stored(self):
        return self.gateway.platform and StoredWiki(self.gateway, self.slug)

    @property
    def folder(self):
        """Where its workers are."""
        inside = f"cache/wikis/{self.stored.id}" if self.stored else f"wikis/{self.slug}"
        return self.gateway.data / inside

    @property
    def repo(self):
        return self.stored.up_to_date() if self.stored else self.folder / "repo"

    @property
    def working_repo(self):
        """The one that workers write in, before anything is accepted."""
        if self.stored:
            self.api().get("/pages")
        return self.folder / "repo"

    def anonymous(self):
        return Visitor(self.url, self.gateway.trust)

    def sign_in(self, email):
        return self.anonymous().sign_in(email)

    def token(self, *flags):
        return self.gateway.cli("token", "create", self.slug, *flags)

    def bearer(self, token=None):
        headers = {"Authorization": f"Bearer {token or self.token()}"}
        return Visitor(self.url, self.gateway.trust, headers=headers)

    def api(self, token=None):
        client = self.bearer(token)
        client.base_url = f"{self.url}/api/v1"
        return client

    def prefer(self, **preferences):
        """Changes Content and Editing, as an owner would."""
        owner = self.sign_in(OWNER)
        form = owner.open("/-/admin/content_and_editing")
        assert owner.submit(form, "form:has([name=wikilink_style])", **preferences).is_success

    def drafts(self):
        """Each one's address and text."""
        query = """SELECT address, fields FROM drafts
            WHERE id > 0 AND wiki_id = (SELECT max(id) FROM wikis WHERE slug = ?) ORDER BY id"""
        rows = self.gateway.sql(query, self.slug)
        return [(address, json.loads(fields)[1]) for address, fields in rows]

    def preferences(self):
        if self.stored:
            mine = "SELECT preferences::json FROM heads WHERE wiki_id = ?"
            return self.gateway.sql(mine, self.stored.id)[0][0]
        return dict(sql(self.folder / "wiki.db", "SELECT * FROM preferences"))

    def set_preferences(self, **values):
        """Straight into where they are kept."""
        if self.stored:
            change = "UPDATE heads SET preferences = ?, version = random_number() WHERE wiki_id = ?"
            self.gateway.sql(change, json.dumps(self.preferences() | values), self.stored.id)
        for row in [] if self.stored else values.items():
            sql(self.folder / "wiki.db", "REPLACE INTO preferences VALUES (?, ?)", *row)

    def git(self, *args):
        said = git(self.repo, *args)
        if self.stored:
            self.stored.publish()
        return said

    def commit(self, files, message="By the operator"):
        """Writes files straight into the repository."""
        repo = self.repo
        for name, content in files.items():
            (repo / name).parent.mkdir(parents=True, exist_ok=True)
            (repo / name).write_bytes(content.encode() if isinstance(content, str) else content)
        git(repo, "add", "--all")
        self.git("commit", "--message", message)

    def assert_sound(self):
        assert self.git("status", "--porcelain", "--ignored") == ""
        self.git("fsck", "--strict")
        if self.stored and self.folder.exists():
            assert git(self.folder / "repo", "status", "--porcelain", "--ignored") == ""

    def workers(self):
        return self.gateway.workers(lambda folder: folder == str(self.folder))


@functools.cache
def reused_signing_key(number):
    """The same key for the same number. Making a key is a fifth of a gateway's first start."""
    key = rsa.generate_private_key(65537, 2048)
    return key.private_bytes(pem.Encoding.PEM, pem.PrivateFormat.PKCS8, pem.NoEncryption())


def sql(database, statement, *values):
    with contextlib.closing(sqlite3.connect(database, timeout=30)) as db, db:
        return db.execute(statement, values).fetchall()
