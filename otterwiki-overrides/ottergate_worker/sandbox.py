"""Enters the sandbox that the gateway has built for this worker, and for all that it starts.

The rules are all in `proxy/repository/sandbox/`. The gateway says at its start if the kernel cannot
enforce them.
"""

import contextlib
import ctypes
import os
import resource
import struct
import sys
from pathlib import Path

from .order import Order

#: This system call has the same number on every architecture.
LANDLOCK_RESTRICT_SELF = 446
PR_SET_SECCOMP = 22
PR_SET_NO_NEW_PRIVS = 38
SECCOMP_MODE_FILTER = 2
#: The size of a `struct sock_filter`.
INSTRUCTION_BYTES = 8

libc = ctypes.CDLL(None, use_errno=True)


def library_paths() -> list[str]:
    """Returns where Python finds code, which the gateway must let a worker read.

    The folder that this package is in is left out, since it holds the other workers' sockets.
    """
    package = Path(__file__).parent
    imported = [entry for entry in sys.path if Path(entry) != package.parent]
    return [str(package), *imported, str(Path(sys.base_prefix, "lib"))]


def enter(order: Order) -> None:
    """This must run before the process has a second thread, which would stay free."""
    for name, limit in order.resource_limits.items():
        # Setting a limit fails if it is lower already, and macOS refuses some.
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(getattr(resource, name), (limit, limit))
    if sys.platform != "linux":
        return
    libc.prctl(PR_SET_NO_NEW_PRIVS, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    install_call_filter(order.call_filter)
    if order.ruleset is not None:
        enter_ruleset(order.ruleset)
        os.close(order.ruleset)


def install_call_filter(instructions: bytes) -> None:
    buffer = ctypes.create_string_buffer(instructions)
    program = struct.pack("HP", len(instructions) // INSTRUCTION_BYTES, ctypes.addressof(buffer))
    # A kernel without seccomp leaves Landlock to do what it can.
    libc.prctl(PR_SET_SECCOMP, ctypes.c_ulong(SECCOMP_MODE_FILTER), program)


def enter_ruleset(ruleset: int) -> None:
    if libc.syscall(*map(ctypes.c_long, (LANDLOCK_RESTRICT_SELF, ruleset, 0))) < 0:
        raise OSError(ctypes.get_errno(), f"Landlock: {os.strerror(ctypes.get_errno())}")
