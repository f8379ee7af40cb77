"""Real git servers: git's own HTTP backend behind TLS, and OpenSSH."""

import base64
import contextlib
import getpass
import os
import shutil
import ssl
import subprocess

from .machine import free_port
from .peers import running
from .repositories import GIT_ENV
from .tls import CA
from .upstreams import Handler, serving

TOKEN = "a-token-for-the-remote"


class Backend(Handler):
    def answer(self):
        body, (path, _, query) = self.read_body(), self.path.partition("?")
        self.server.seen.append(self.path)
        offered = base64.b64decode(self.headers.get("Authorization", "Basic ").split(" ")[1])
        if self.server.fault:
            return self.server.fault(self)
        if not offered.endswith(f":{TOKEN}".encode()):
            return self.reply(b"", 401, [("WWW-Authenticate", 'Basic realm="git"')])
        env = GIT_ENV | {
            "GIT_PROJECT_ROOT": str(self.server.folder),
            "GIT_HTTP_EXPORT_ALL": "1",
            "GIT_PROTOCOL": self.headers.get("Git-Protocol", ""),
            "HTTP_CONTENT_ENCODING": self.headers.get("Content-Encoding", ""),
            "CONTENT_TYPE": self.headers.get("Content-Type", ""),
            "REMOTE_USER": "mirror",
            "REQUEST_METHOD": self.command,
            "PATH_INFO": path,
            "QUERY_STRING": query,
        }
        done = subprocess.run(["git", "http-backend"], env=env, input=body, capture_output=True)
        head, _, content = done.stdout.partition(b"\r\n\r\n")
        headers = dict(line.split(": ", 1) for line in head.decode().splitlines())
        self.reply(content, int(headers.pop("Status", "200")[:3]), headers.items())


@contextlib.contextmanager
def https_server(folder):
    """Its `fault`, if set, answers in its place."""
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    CA.issue_cert("git.localhost").configure_cert(tls)
    with serving(Backend, tls) as server:
        server.folder, server.fault = folder, None
        yield server


def make_key(path):
    """Returns its fingerprint."""
    subprocess.run(["ssh-keygen", "-q", "-t", "ed25519", "-N", "", "-f", path], check=True)
    return subprocess.check_output(["ssh-keygen", "-l", "-f", path], text=True).split()[1]


@contextlib.contextmanager
def ssh_server(folder, host_key, port=None):
    """Runs git alone, for the keys in `authorized_keys`. Yields the start of its URLs."""
    port = port or free_port()
    if os.geteuid() == 0:
        os.makedirs("/run/sshd", exist_ok=True)
    (folder / "sshd_config").write_text(
        f"ListenAddress 127.0.0.1:{port}\nHostKey {host_key}\nPidFile none\nStrictModes no\n"
        f"AuthorizedKeysFile {folder}/authorized_keys\nAuthenticationMethods publickey\n"
        'DisableForwarding yes\nForceCommand git-shell -c "$SSH_ORIGINAL_COMMAND"\n'
    )
    with running([shutil.which("sshd"), "-D", "-e", "-f", folder / "sshd_config"], port):
        yield f"ssh://{getpass.getuser()}@127.0.0.1:{port}"
