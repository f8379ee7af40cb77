"""Confines this process, and all that it starts, to one wiki's folder, with no network.

The gateway says at its start if the kernel cannot enforce this.
"""

import contextlib
import ctypes
import os
import resource
import struct
import sys
from pathlib import Path

from .order import Order

#: These system calls have the same numbers on every architecture.
CREATE_RULESET, ADD_RULE, RESTRICT_SELF = 444, 445, 446
ASK_VERSION = PATH_BENEATH = 1
SET_NO_NEW_PRIVS, SET_SECCOMP, FILTER_MODE = 38, 22, 2

EXECUTE, WRITE_FILE, READ_FILE, READ_DIR = 1, 2, 4, 8
TRUNCATE, IOCTL_DEVICE = 1 << 14, 1 << 15
#: Devices, sockets and pipes. The gateway would hang on a pipe that had a file's name.
MAKE_SPECIAL = 1 << 6 | 1 << 9 | 1 << 10 | 1 << 11
FOR_A_FILE = EXECUTE | WRITE_FILE | READ_FILE | TRUNCATE
ALL_OF_TCP = SIGNALS_AND_ABSTRACT_SOCKETS = 0b11

libc = ctypes.CDLL(None, use_errno=True)


def enter(order: Order) -> None:
    """Runs in the wiki's folder, before the process has a second thread, which would stay free."""
    for kind, most in [
        (resource.RLIMIT_DATA, order.memory_bytes),
        (resource.RLIMIT_NOFILE, 1024),
        (resource.RLIMIT_CORE, 0),
    ]:
        # It is lower already, or macOS refuses it.
        with contextlib.suppress(ValueError, OSError):
            resource.setrlimit(kind, (most, most))
    if sys.platform != "linux":
        return
    libc.prctl(SET_NO_NEW_PRIVS, *map(ctypes.c_ulong, (1, 0, 0, 0)))
    code = ctypes.create_string_buffer(
        b"".join(struct.pack("HBBI", *one) for one in order.call_filter)
    )
    program = struct.pack("HP", len(order.call_filter), ctypes.addressof(code))
    # A kernel without seccomp leaves Landlock to do what it can.
    libc.prctl(SET_SECCOMP, ctypes.c_ulong(FILTER_MODE), program)
    # Version 1 would forbid moving a file to another folder, as every commit does.
    if (version := landlock_version()) >= 2:
        restrict(version, Path("."), [*order.system, *libraries(), order.index])


def landlock_version() -> int:
    try:
        return call(CREATE_RULESET, 0, 0, ASK_VERSION)
    except OSError:
        return 0


def libraries() -> list[Path]:
    """Not the folder that this package is in, which holds the other workers' sockets."""
    package = Path(__file__).parent
    imported = [Path(entry) for entry in sys.path if Path(entry) != package.parent]
    return [package, *imported, Path(sys.base_prefix, "lib")]


def restrict(version: int, folder: Path, readable: list[Path]) -> None:
    handled = (1 << 14) - 1
    handled |= (TRUNCATE if version >= 3 else 0) | (IOCTL_DEVICE if version >= 5 else 0)
    network = ALL_OF_TCP if version >= 4 else 0
    scopes = SIGNALS_AND_ABSTRACT_SOCKETS if version >= 6 else 0
    ruleset = call(CREATE_RULESET, struct.pack("=QQQ", handled, network, scopes), 24, 0)

    writing = handled & ~(EXECUTE | MAKE_SPECIAL)
    rules = [(path, EXECUTE | READ_FILE | READ_DIR) for path in readable if os.path.exists(path)]
    for path, rights in [*rules, (folder, writing), (Path(os.devnull), writing)]:
        handle = os.open(path, os.O_PATH)
        rule = struct.pack("=Qi", rights if path.is_dir() else rights & FOR_A_FILE, handle)
        call(ADD_RULE, ruleset, PATH_BENEATH, rule, 0)
        os.close(handle)
    call(RESTRICT_SELF, ruleset, 0)
    os.close(ruleset)


def call(*arguments: int | bytes) -> int:
    wide = [ctypes.c_long(one) if isinstance(one, int) else one for one in arguments]
    if (result := int(libc.syscall(*wide))) < 0:
        raise OSError(ctypes.get_errno(), f"Landlock: {os.strerror(ctypes.get_errno())}")
    return result
