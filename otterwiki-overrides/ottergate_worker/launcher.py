"""Imports Otterwiki's libraries once, then forks a worker for each order from the gateway.

Only importing `otterwiki.server` ties a process to a wiki, so the workers share all the rest.
Commands arrive on standard input and events leave on standard output, a line of JSON each.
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
from dataclasses import dataclass
from pathlib import Path
from typing import NoReturn

from . import cleaner, logs, plugins, statics, warm_up, worker
from .order import Order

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
        # Private copies, so that nothing a library prints or reads can disturb the conversation.
        self.commands, self.events = os.dup(0), os.dup(1)
        os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
        os.dup2(2, 1)

    def run(self) -> None:
        """Returns when the gateway has gone."""
        child_exited, wake = os.pipe()
        os.set_blocking(wake, False)
        signal.set_wakeup_fd(wake)
        signal.signal(signal.SIGCHLD, lambda *_: None)
        files = {"folder": str(statics.FOLDER), "custom": str(statics.CUSTOM)}
        self.report(version=statics.version(), has_listeners=plugins.are_listening(), **files)

        unread = b""
        while True:
            ready, _, _ = select.select([self.commands, child_exited], [], [])
            if child_exited in ready:
                os.read(child_exited, 4096)
                self.reap()
            if self.commands in ready:
                if not (data := os.read(self.commands, 65536)):
                    return
                *lines, unread = (unread + data).split(b"\n")
                for line in lines:
                    self.obey(line)

    def obey(self, line: bytes) -> None:
        command = json.loads(line)
        if "fork" in command:
            order = Order.read(command)
            try:
                self.fork(order)
            except OSError:
                logging.exception("cannot fork a worker for %s", order.slug)
                self.report(event="exited", id=order.id, wiki=order.slug, status=1)
        elif "confirm" in command:
            self.report(event="confirmed", id=command["confirm"])
        elif child := self.children.get(command["stop"]):
            kill(child)

    def fork(self, order: Order) -> None:
        with socket.socket(socket.AF_UNIX) as listener:
            listener.bind(str(order.socket))
            listener.listen()
            watched, lifeline = os.pipe()
            try:
                if (pid := os.fork()) == 0:
                    become_worker(order, listener, watched)
            except OSError:
                os.close(lifeline)
                raise
            finally:
                os.close(watched)
        self.children[order.id] = Child(pid, order, lifeline)
        self.report(event="forked", id=order.id, wiki=order.slug, pid=pid)

    def reap(self) -> None:
        for child in list(self.children.values()):
            pid, status = os.waitpid(child.pid, os.WNOHANG)
            if pid:
                # A git that it started must not go on writing.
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

    def report(self, **event: str | int) -> None:
        os.write(self.events, json.dumps(event).encode() + b"\n")


def kill(child: Child) -> None:
    # By its own id too: just after the fork it has no group of its own yet.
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
        low, high = sorted([listener.fileno(), lifeline])
        os.closerange(3, low)
        os.closerange(low + 1, high)
        os.closerange(high + 1, os.sysconf("SC_OPEN_MAX"))
        die_when_closed(lifeline)
        logs.start(order.slug)
        worker.serve(order, listener)
    except BaseException:
        logging.exception("the worker failed")
    finally:
        os._exit(1)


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
        # It had closed already.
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
