"""A reader's terminal, in which the docs' examples reach a test's gateway and nothing else."""

import contextlib
import re
import shlex
import shutil
import subprocess
import tempfile
from pathlib import Path

from .machine import BINARY, free_port
from .repositories import GIT_ENV

#: Gives git a new token for the wiki that it is asked about, as the reader would type one.
CREDENTIAL_HELPER = """
[ "$1" = get ] || exit 0
while IFS== read -r key value; do [ "$key" != host ] || slug=${value%%.*}; done
echo username=any
echo "password=$(ottergate token create "$slug" --config "$HOME/ottergate.toml")"
"""


class Terminal:
    """Keeps its folder and its variables from one command to the next."""

    def __init__(self, gateway, programs):
        """Only `ottergate` and `programs` can be run."""
        self.gateway, self.folder, self.servers = gateway, gateway.folder, contextlib.ExitStack()
        self.own = Path(tempfile.mkdtemp(dir=self.folder))
        self.upstream_port = free_port()
        #: What the last command printed.
        self.output = ""
        #: What stands in for each thing that the examples name.
        self.stand_ins = {
            "localhost:8080": f"localhost:{gateway.port}",
            "https://wiki.example.com": gateway.url,
            "https://handbook.wiki.example.com": gateway.url.replace("://", "://handbook."),
            "http://127.0.0.1:8000": f"http://localhost:{self.upstream_port}",
            "git@host:owner/name.git": f"{self.folder}/remote.git",
            "/srv/": f"{self.folder}/srv/",
        }
        search_path = shlex.quote(f"{self.own}:{GIT_ENV['PATH']}")
        paths = {"ottergate": BINARY} | {name: shutil.which(name) for name in programs}
        for name, path in paths.items():
            self.write_script(name, f'PATH={search_path} exec {shlex.quote(str(path))} "$@"')
        self.write_script("credential-helper", CREDENTIAL_HELPER)
        # Whatever host curl is given, it connects to the gateway. Its last line is the status.
        (self.folder / ".curlrc").write_text(
            f'connect-to = "::127.0.0.1:{gateway.port}"\nsilent\nwrite-out = "\\n%{{http_code}}"\n'
        )
        self.env = {name: text for name, text in GIT_ENV.items() if name.startswith("GIT_")} | {
            "PATH": str(self.own),
            "HOME": str(self.folder),
            "OTTERGATE_OTTERWIKI_PYTHON": str(gateway.python),
            "GIT_ALLOW_PROTOCOL": "http:file",
            "GIT_CONFIG_COUNT": "1",
            "GIT_CONFIG_KEY_0": "credential.helper",
            "GIT_CONFIG_VALUE_0": str(self.own / "credential-helper"),
        }

    def write_script(self, name, text):
        (self.own / name).write_text(f"#!/bin/sh\n{text}\n")
        (self.own / name).chmod(0o755)

    def shell(self, command):
        """Returns the arguments that run `command` with the stand-ins in it."""
        for example, stand_in in self.stand_ins.items():
            command = command.replace(example, stand_in)
        ours = rf"(\w+\.)?localhost:({self.gateway.port}|{self.upstream_port})"
        for host in re.findall(r"://([^/\s'\"]*)", command):
            assert re.fullmatch(ours, host), f"nothing stands in for {host} in: {command}"
        return [shutil.which("bash"), "--norc", "-au", "-o", "pipefail", "-c", command]

    def run(self, command):
        state = self.own / "variables"
        script = f"{{ {command}\n}} && {shutil.which('env')} -0 >{shlex.quote(str(state))}"
        done = subprocess.run(
            self.shell(script),
            cwd=self.folder,
            env=self.env,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
        )
        assert done.returncode == 0, f"{command}\n{done.stdout}{done.stderr}"
        self.env = dict(line.split("=", 1) for line in state.read_text().split("\0")[:-1])
        self.folder, self.output = Path(self.env["PWD"]), done.stdout
        if command.startswith("curl "):
            self.output, _, status = done.stdout.rpartition("\n")
            assert status in ("200", "201"), f"{command}\n{done.stdout}"

    def serve(self, command):
        """Starts a server, as in another terminal. Closing `servers` stops it."""
        log = self.own / "log"
        with open(log, "w") as errors:
            server = subprocess.Popen(
                self.shell(f"exec {command}"),
                cwd=self.folder,
                env=self.env,
                stdout=subprocess.PIPE,
                stderr=errors,
                text=True,
            )
        self.servers.enter_context(server)
        self.servers.callback(server.terminate)
        assert any("running at" in line for line in server.stdout), log.read_text()
