"""Ports, processes, paths and waiting."""

import contextlib
import os
import socket
import subprocess
import time
from pathlib import Path

import psutil

ROOT = Path(__file__).resolve().parents[2]
TOOLS = ROOT / "target/tools"
TARGET = Path(os.environ.get("CARGO_TARGET_DIR", ROOT / "target")).resolve()
BINARY = TARGET / os.environ.get("TESTED_PROFILE", "debug") / "ottergate"
#: The servers that `tests/run` installs from conda-forge.
SERVERS = TOOLS / "servers/bin"
OTTERWIKI_PYTHON = TOOLS / "otterwiki/bin/python"

_reserved = []


def free_port():
    """A port that stays reserved: only a listener that sets SO_REUSEADDR can take it."""
    holder = socket.socket()
    holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    holder.bind(("127.0.0.1", 0))
    _reserved.append(holder)
    return holder.getsockname()[1]


def wait_for(condition, what, seconds=60):
    """Asks less often as the wait grows, since asking takes CPU from what is awaited."""
    began = time.monotonic()
    while not (value := condition()):
        waited = time.monotonic() - began
        assert waited < seconds, f"gave up waiting for {what}"
        time.sleep(min(0.01 + waited / 10, 0.1))
    return value


def accepts(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


def is_gone(process):
    try:
        return not process.is_running() or process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


def named(start, processes):
    """Those whose program's name starts so."""
    found = []
    for process in processes:
        with contextlib.suppress(psutil.NoSuchProcess):
            found += [process] if process.name().startswith(start) else []
    return found


@contextlib.contextmanager
def small_disk(folder):
    """64 MiB, in a mount namespace. Yields the command that enters it, and a path from outside."""
    folder.mkdir()
    script = f"mount -t tmpfs -o size=64m tmpfs {folder} && echo mounted && exec cat"
    command = ["unshare", "--user", "--map-root-user", "--mount", "sh", "-c", script]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline() == b"mounted\n"
        enter = ["nsenter", "--user", "--mount", "--preserve-credentials", f"-t{holder.pid}"]
        yield enter, Path(f"/proc/{holder.pid}/root{folder}")


def resolve_localhost_subdomains():
    """Browsers, curl and git do this themselves."""
    real = socket.getaddrinfo

    def getaddrinfo(host, *args, **kwargs):
        name = host.decode() if isinstance(host, bytes) else host or ""
        return real("127.0.0.1" if name.endswith("localhost") else host, *args, **kwargs)

    socket.getaddrinfo = getaddrinfo
