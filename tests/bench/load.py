"""Load from wrk. Whatever is measured has core 0 to itself, and all else shares core 1."""

import os
import socket
import subprocess
from dataclasses import dataclass
from pathlib import Path

import psutil

SECONDS = 1
ON_CORE = {core: ["taskset", "--cpu-list", str(core)] for core in (0, 1)}
SCRIPT = Path(__file__).with_name("load.lua")


@dataclass
class Result:
    rate: float
    p99_ms: float
    cpu_microseconds: float


def cpu_seconds(pid):
    process = psutil.Process(pid)
    return sum(sum(one.cpu_times()[:2]) for one in [process, *process.children(recursive=True)])


def load(pid, port, requests, size, connections=32):
    """`requests` is a file with one on each line: a path, then headers, with tabs between.

    Every reply must be a success with a body of `size` bytes. Looking at each in Lua would make
    wrk the bottleneck, so it counts the failures, and the bytes must add up.
    """
    whole = reply_bytes(port, requests, size)
    command = ["wrk", "-t1", f"-c{connections}", f"-d{SECONDS}s", "-s", SCRIPT]
    before = cpu_seconds(pid)
    printed = subprocess.run(
        [*ON_CORE[1], *command, f"http://127.0.0.1:{port}"],
        env=os.environ | {"REQUESTS": str(requests)},
        capture_output=True,
        text=True,
        check=True,
    ).stdout
    count, received, microseconds, p99, wrong = map(int, printed.splitlines()[-1].split())
    assert count, printed
    assert wrong == 0, printed
    assert count * whole <= received <= (count + connections) * whole, printed
    return Result(count * 1e6 / microseconds, p99 / 1000, (cpu_seconds(pid) - before) * 1e6 / count)


def reply_bytes(port, requests, size):
    """The length of the right reply to the first request, with its head."""
    path, *headers = requests.read_text().partition("\n")[0].split("\t")
    with socket.create_connection(("127.0.0.1", port)) as link, link.makefile("rb") as reply:
        link.sendall("\r\n".join([f"GET {path} HTTP/1.1", *headers, "", ""]).encode())
        head = b"".join(iter(reply.readline, b"\r\n")) + b"\r\n"
        assert head.startswith(b"HTTP/1.1 200"), head
        assert f"content-length: {size}\r\n".encode() in head.lower(), head
        return len(head) + len(reply.read(size))


def write_requests(file, requests):
    lines = [
        "\t".join([path, *(f"{n}: {v}" for n, v in headers.items())]) for path, headers in requests
    ]
    file.write_text("\n".join(lines))
    return file
