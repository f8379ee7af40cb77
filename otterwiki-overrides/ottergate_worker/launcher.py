"""Imports Otterwiki's libraries once, then forks a worker for each order from the gateway.

Only importing `otterwiki.server` ties a process to a wiki, so the workers share all the rest.
Commands arrive on standard input and events leave on standard output, a line of JSON each. The
first line out is a greeting, which says where the static files and Python's libraries are.

Standard input is a Unix socket. A `fork` command that says `has_ruleset` brings a descriptor along
with its first byte: the Landlock ruleset of that one worker.

| Command | Event |
|---|---|
| `fork`, with an `Order` | `forked`, and `exited` when that worker has ended |
| `stop` | `exited` |
| `confirm` | `confirmed`, which shows that the launcher is alive |
"""

import contextlib
import fcntl
import gc
import importlib
import json
import logging
import os
import select
import shutil
import signal
import socket
import sys
from collections import deque
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from . import cleaner, logs, plugins, sandbox, statics, warm_up, worker
from .order import Order

#: These are imported before any fork, so that the workers share their memory.
SHARED_MODULES = (
    "PIL.Image",
    "bs4",
    "feedgen.feed",
    "flask_login",
    "flask_mail",
    "flask_sqlalchemy",
    "flask_wtf.csrf",
    "otterwiki.gitstorage",
    "otterwiki.renderer",
    "pygments.lexers.markup",
    "sqlalchemy.dialects.sqlite",
    "timeit",
    "xml.etree.ElementTree",
)


@dataclass(frozen=True)
class Child:
    pid: int
    order: Order
    #: The end of a pipe that only the launcher holds. The worker dies when it closes.
    lifeline: int


class Launcher:
    def __init__(self) -> None:
        self.children: dict[int, Child] = {}
        # These rulesets wait, in the order of their arrival, for their commands to be obeyed.
        # `None` stands for one that was lost, so that no command gets the ruleset of the next.
        self.rulesets: deque[int | None] = deque()
        # The launcher talks to the gateway on private copies of standard input and output, so that
        # nothing that a library prints or reads can disturb the conversation.
        self.commands = socket.socket(fileno=os.dup(0))
        self.events = os.dup(1)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)

    def run(self) -> None:
        """Returns when the gateway has gone."""
        child_exited = watch_for_exits()
        self.report(
            version=statics.version(),
            has_listeners=plugins.listen_for_changes(),
            folder=str(statics.FOLDER),
            custom=str(statics.CUSTOM),
            libraries=sandbox.library_paths(),
        )

        unread = b""
        while True:
            ready, _, _ = select.select([self.commands.fileno(), child_exited], [], [])
            if child_exited in ready:
                os.read(child_exited, 4096)
                self.reap()
            if self.commands.fileno() in ready:
                data = self.receive()
                if not data:
                    return
                *lines, unread = (unread + data).split(b"\n")
                for line in lines:
                    self.obey(line)

    def receive(self) -> bytes:
        """Returns the next bytes from the gateway, and keeps a ruleset that came with them."""
        # The kernel ends a read at the bytes that bring a descriptor, so there is at most one.
        data, descriptors, flags, _ = socket.recv_fds(self.commands, 65536, maxfds=1)
        self.rulesets.extend(descriptors)
        # The kernel drops a descriptor if this process has too many files open.
        if flags & socket.MSG_CTRUNC:
            self.rulesets.append(None)
        return data

    def obey(self, line: bytes) -> None:
        command = json.loads(line)
        if "fork" in command:
            self.start_worker(command)
        elif "confirm" in command:
            self.report(event="confirmed", id=command["confirm"])
        elif child := self.children.get(command["stop"]):
            kill(child)

    def start_worker(self, command: dict[str, Any]) -> None:
        ruleset = self.rulesets.popleft() if command["has_ruleset"] else None
        order = Order.read(command, ruleset)
        try:
            if command["has_ruleset"] and ruleset is None:
                raise OSError("its Landlock ruleset did not arrive")
            self.fork(order)
        except OSError:
            logging.exception("cannot fork a worker for %s", order.slug)
            self.report(event="exited", id=order.id, wiki=order.slug, status=1)
        finally:
            if ruleset is not None:
                os.close(ruleset)

    def fork(self, order: Order) -> None:
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(str(order.socket))
            listener.listen()
            workers_end, lifeline = os.pipe()
            try:
                pid = os.fork()
                if pid == 0:
                    become_worker(order, listener, workers_end)
            except OSError:
                os.close(lifeline)
                raise
            finally:
                os.close(workers_end)
        self.children[order.id] = Child(pid, order, lifeline)
        self.report(event="forked", id=order.id, wiki=order.slug, pid=pid)

    def reap(self) -> None:
        for child in list(self.children.values()):
            pid, status = os.waitpid(child.pid, os.WNOHANG)
            if pid:
                # A git that the worker started must not go on writing.
                kill_group(child.pid)
                os.close(child.lifeline)
                child.order.socket.unlink(missing_ok=True)
                del self.children[child.order.id]
                code = os.waitstatus_to_exitcode(status)
                self.report(event="exited", id=child.order.id, wiki=child.order.slug, status=code)

    def kill_all(self) -> None:
        for child in self.children.values():
            kill(child)
        for child in self.children.values():
            os.waitpid(child.pid, 0)

    def report(self, **event: str | int | list[str]) -> None:
        os.write(self.events, json.dumps(event).encode() + b"\n")


def watch_for_exits() -> int:
    """Returns a pipe that becomes readable when a child exits."""
    readable, writable = os.pipe()
    os.set_blocking(writable, False)
    signal.set_wakeup_fd(writable)
    # Python writes to the pipe only for a signal that has a handler.
    signal.signal(signal.SIGCHLD, lambda *_: None)
    return readable


def kill(child: Child) -> None:
    # The child is killed by its own id too, since just after the fork it has no group of its own.
    os.kill(child.pid, signal.SIGKILL)
    kill_group(child.pid)


def kill_group(group: int) -> None:
    with contextlib.suppress(ProcessLookupError, PermissionError):
        os.killpg(group, signal.SIGKILL)


def become_worker(order: Order, listener: socket.socket, lifeline: int) -> NoReturn:
    try:
        os.setpgid(0, 0)
        signal.set_wakeup_fd(-1)
        signal.signal(signal.SIGCHLD, signal.SIG_DFL)
        # The rulesets of other workers, which may be waiting in the launcher, are closed here too.
        kept = [listener.fileno(), lifeline]
        if order.ruleset is not None:
            kept.append(order.ruleset)
        close_files_except(kept)
        die_when_closed(lifeline)
        logs.start(order.slug)
        worker.serve(order, listener)
    except BaseException:
        logging.exception("the worker failed")
    finally:
        os._exit(1)


def close_files_except(kept: list[int]) -> None:
    """Standard input, output and error stay open too."""
    first_to_close = 3
    for descriptor in sorted(kept):
        os.closerange(first_to_close, descriptor)
        first_to_close = descriptor + 1
    os.closerange(first_to_close, os.sysconf("SC_OPEN_MAX"))


def die_when_closed(pipe: int) -> None:
    """Has the kernel kill this process group when the other end of `pipe` closes.

    That holds when the launcher is killed outright, and when Python is stuck in C code.
    """
    signal.signal(signal.SIGIO, lambda *_: kill_group(0))
    if sys.platform == "linux":
        fcntl.fcntl(pipe, fcntl.F_SETSIG, signal.SIGKILL)
    fcntl.fcntl(pipe, fcntl.F_SETOWN, -os.getpid())
    fcntl.fcntl(pipe, fcntl.F_SETFL, os.O_ASYNC | os.O_NONBLOCK)
    with contextlib.suppress(BlockingIOError):
        os.read(pipe, 1)
        # The read did not have to wait, so the other end had closed already.
        kill_group(0)


def load_libraries() -> None:
    for name in SHARED_MODULES:
        importlib.import_module(name)
    cleaner.warn_if_missing()
    statics.use_custom_files()
    warm_up.run()


def main(sockets: Path) -> None:
    launcher = Launcher()
    logs.start(None)
    os.umask(0o077)
    try:
        load_libraries()
        # The collector writes to every object that it visits, which would unshare their pages.
        gc.freeze()
        gc.enable()
        with contextlib.suppress(BrokenPipeError):
            launcher.run()
    finally:
        launcher.kill_all()
        shutil.rmtree(sockets, ignore_errors=True)
