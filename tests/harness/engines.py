"""PostgreSQL, an S3 server and HAProxy, on loopback."""

import atexit
import base64
import contextlib
import functools
import itertools
import json
import os
import shutil
import signal
import socket
import subprocess
import tempfile
import threading
from pathlib import Path

import psycopg
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from .machine import accepts, free_port, wait_for
from .peers import running

ACCESS_KEY, SECRET_KEY, PASSWORD = "ottergate", "a-secret-of-the-bucket", "a-secret-of-the-database"


class Postgres:
    def __init__(self, *settings, certificate=None, standby_of=None):
        """`certificate` is a chain and its key, as PEM."""
        debians = Path("/usr/lib/postgresql").glob("*/bin/postgres")
        self.programs = Path(shutil.which("postgres") or max(debians)).resolve().parent
        # It does not run as root, and pytest's folders are closed to others.
        self.user = "postgres" if os.geteuid() == 0 else None
        self.folder, self.port = Path(tempfile.mkdtemp(prefix="postgres-")), free_port()
        self.settings = ["listen_addresses=127.0.0.1", "unix_socket_directories=", *settings]
        files = {"password": PASSWORD.encode(), "server.pem": certificate or b""}
        for name, content in files.items():
            (self.folder / name).write_bytes(content)
            (self.folder / name).chmod(0o600)
        if self.user:
            for path in [self.folder, *self.folder.iterdir()]:
                shutil.chown(path, self.user)
        if certificate:
            self.settings += ["ssl=on", "ssl_cert_file=../server.pem", "ssl_key_file=../server.pem"]
        # Not the C locale, so that a query which counts on that would show.
        flags = "--no-sync -U ottergate -A scram-sha-256 --pwfile password -E UTF8 --locale C.UTF-8"
        flags += " --locale-provider icu --icu-locale en"
        command = [self.programs / "initdb", *flags.split(), "data"]
        if standby_of:
            flags = f"-D data -R --no-sync --checkpoint fast -d {standby_of.url('postgres')}"
            command = [self.programs / "pg_basebackup", *flags.split()]
        subprocess.run(command, cwd=self.folder, user=self.user, check=True, capture_output=True)
        self.numbers, self.lock, self.connection = itertools.count(1), threading.Lock(), None
        self.start()

    def start(self):
        settings = [f"--{one}" for one in [f"port={self.port}", *self.settings]]
        with open(self.folder / "log", "ab") as log:
            self.process = subprocess.Popen(
                [self.programs / "postgres", "-D", "data", *settings],
                cwd=self.folder,
                user=self.user,
                stderr=log,
            )

        def answers():
            assert self.process.poll() is None, (self.folder / "log").read_text()
            with contextlib.suppress(psycopg.OperationalError):
                return self.sql("postgres", "SELECT 1")

        wait_for(answers, "PostgreSQL")

    def stop(self, how=signal.SIGQUIT):
        """SIGQUIT is as a crash: it recovers from its log when it starts."""
        self.disconnect()
        self.process.send_signal(how)
        self.process.wait(60)

    def close(self):
        self.stop()
        shutil.rmtree(self.folder)

    def url(self, database, port=None):
        return f"postgres://ottergate:{PASSWORD}@127.0.0.1:{port or self.port}/{database}"

    def new_database(self):
        name = f"platform{next(self.numbers)}"
        self.sql("postgres", f"CREATE DATABASE {name}")
        return name

    def sql(self, database, statement, *values):
        with self.lock:
            if self.connection and (self.connection.info.dbname != database):
                self.disconnect()
            self.connection = self.connection or psycopg.connect(
                self.url(database), autocommit=True, prepare_threshold=None
            )
            rows = self.connection.execute(statement.replace("%", "%%").replace("?", "%s"), values)
            return rows.fetchall() if rows.description else []

    def disconnect(self):
        if self.connection:
            self.connection.close()
        self.connection = None


class S3:
    def __init__(self):
        self.folder, self.port = Path(tempfile.mkdtemp(prefix="s3-")), free_port()
        self.bucket = self.folder / "wikis"
        self.bucket.mkdir()
        self.env = {"PATH": os.environ["PATH"], "RCLONE_CONFIG": os.devnull, "HOME": self.folder}
        self.start()

    def start(self):
        command = ["rclone", "serve", "s3", "--addr", f"127.0.0.1:{self.port}", "--quiet"]
        command += ["--auth-key", f"{ACCESS_KEY},{SECRET_KEY}", self.folder]
        self.process = subprocess.Popen(command, env=self.env, stderr=subprocess.DEVNULL)
        wait_for(lambda: accepts(self.port), "the S3 server")

    def stop(self):
        self.process.kill()
        self.process.wait(60)

    def close(self):
        self.stop()
        shutil.rmtree(self.folder)

    def put(self, key, content):
        options = f"provider=Rclone,endpoint='http://127.0.0.1:{self.port}'"
        options += f",access_key_id={ACCESS_KEY},secret_access_key={SECRET_KEY}"
        command = ["rclone", "rcat", "--s3-no-check-bucket", f":s3,{options}:wikis/{key}"]
        subprocess.run(command, input=content, env=self.env, check=True, capture_output=True)


class Platform:
    """A new database, and a place in the bucket."""

    def __init__(self, postgres=None, s3=None):
        self.postgres, self.s3 = postgres or usual(Postgres), s3 or usual(S3)
        self.database = self.postgres.new_database()
        self.prefix = f"{self.postgres.port}/{self.database}"

    def env(self, database_port=None, storage_port=None):
        return {
            "OTTERGATE_DATABASE_URL": self.postgres.url(self.database, database_port),
            "OTTERGATE_STORAGE_URL": f"s3://wikis/{self.prefix}",
            "OTTERGATE_STORAGE_ENDPOINT": f"http://127.0.0.1:{storage_port or self.s3.port}",
            "AWS_ACCESS_KEY_ID": ACCESS_KEY,
            "AWS_SECRET_ACCESS_KEY": SECRET_KEY,
        }

    def sql(self, statement, *values):
        return self.postgres.sql(self.database, statement, *values)

    @property
    def objects(self):
        """The S3 server's own folder of this platform's."""
        return self.s3.bucket / self.prefix / self.sql("SELECT id FROM platform")[0][0]

    def key(self, name):
        def decoded(text):
            return base64.urlsafe_b64decode(text + "==")

        ((sealed,),) = self.sql("SELECT content FROM keys WHERE name = ?", name)
        cipher, sealed = AESGCM(decoded((self.objects / "master.key").read_text())), decoded(sealed)
        return base64.b64decode(json.loads(cipher.decrypt(sealed[:12], sealed[12:], None))).decode()

    def dump(self):
        command = [self.postgres.programs / "pg_dump", self.postgres.url(self.database)]
        return subprocess.check_output(command)

    def put(self, name, content):
        self.s3.put(self.objects.relative_to(self.s3.bucket) / name, content)


@functools.cache
def usual(engine):
    """One of each serves all the tests of this process that leave it running."""
    one = Postgres("fsync=off", "max_connections=300") if engine is Postgres else engine()
    atexit.register(one.close)
    return one


class Relay:
    """A network path to a port, which can be cut or silent, or can hold what is sent along it."""

    def __init__(self, port):
        self.target, self.port, self.links = port, free_port(), set()
        self.is_cut, self.flows, self.holds = False, threading.Event(), threading.Event()
        self.hold_at, self.carries = None, threading.Event()
        self.carries.set()
        #: While it is silent, what has come along it.
        self.swallowed = []
        self.listener = socket.create_server(("127.0.0.1", self.port))
        threading.Thread(target=self.serve, daemon=True).start()

    def serve(self):
        with contextlib.suppress(OSError):
            while near := self.listener.accept()[0]:
                try:
                    far = socket.create_connection(("127.0.0.1", self.target))
                except OSError:
                    near.close()
                    continue
                self.links |= {near, far}
                for ends in [(near, far), (far, near)]:
                    ends[0].setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
                    threading.Thread(target=self.carry, args=ends, daemon=True).start()

    def carry(self, source, sink):
        with contextlib.suppress(OSError):
            while not self.is_cut and (data := source.recv(65536)):
                if self.hold_at and self.hold_at in data:
                    self.hold_at = None
                    self.holds.set()
                    self.flows.wait()
                if not self.carries.is_set():
                    self.swallowed.append(data)
                    self.carries.wait()
                sink.sendall(data)
        self.end(sink)
        self.links.discard(source)
        source.close()

    def end(self, link):
        with contextlib.suppress(OSError):
            link.shutdown(socket.SHUT_RDWR)

    def hold(self, marker):
        """The next bytes with `marker` in them wait for `release`. `holds` is set once they do."""
        self.flows.clear()
        self.holds.clear()
        self.hold_at = marker

    def release(self):
        self.hold_at = None
        self.flows.set()

    @contextlib.contextmanager
    def cut(self):
        self.is_cut = True
        for link in list(self.links):
            self.end(link)
        try:
            yield
        finally:
            self.is_cut = False

    @contextlib.contextmanager
    def silent(self):
        """As a network that drops packets."""
        self.carries.clear()
        try:
            yield
        finally:
            self.carries.set()

    def close(self):
        self.release()
        for link in [self.listener, *self.links]:
            self.end(link)
        self.listener.close()


def run_haproxy(folder, port, ports, mode="http"):
    """Each request goes to the next gateway, and none is sent twice."""
    check = "option httpchk GET /readyz\n  default-server check inter 500ms fall 1 rise 1"
    (folder / "haproxy.cfg").write_text(
        f"global\n  nbthread 1\ndefaults\n  mode {mode}\n  timeout connect 5s\n"
        "  timeout client 2m\n  timeout server 2m\n  timeout check 5s\n  option redispatch\n"
        f"listen gateways\n  bind 127.0.0.1:{port}\n  balance roundrobin\n"
        + (f"  {check}\n" if mode == "http" else "")
        + "".join(f"  server gateway{one} 127.0.0.1:{one}\n" for one in ports)
    )
    return running(["haproxy", "-db", "-f", folder / "haproxy.cfg"], port)
