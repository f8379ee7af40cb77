"""10,000 wikis with 100,000 grants, against 10 wikis. The load goes to every one of them."""

import contextlib
import hashlib
import secrets
import sqlite3
import time
from functools import partial

import jwt
import psutil
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from harness.gateway import EDITOR

from . import peers
from .load import load, write_requests
from .measure import Connection, gateway_in, interleave, report, report_most

GRANTS_PER_WIKI = 10


def run(folder):
    with contextlib.ExitStack() as stack:
        _, upstream = stack.enter_context(peers.upstream(folder))
        contenders, processes = {}, {}
        for name, count in {"few": 10, "many": 10_000}.items():
            env = {"OTTERGATE_AUTH_OPEN_SIGNUP": "true"}
            gateway = stack.enter_context(gateway_in(folder / name, core=0, env=env))
            requests, connection = fill(gateway, count, upstream), Connection(gateway.url)
            for path, headers in requests:
                connection.ask("GET", path, **headers)
            process = processes[name] = psutil.Process(gateway.process.pid)
            files, children = process.num_fds(), len(process.children(recursive=True))
            print(f"  {count} wikis, each visited: {files} open files and {children} child process")
            file = write_requests(folder / f"{name}.txt", requests)
            contenders[name] = partial(load, process.pid, gateway.port, file, peers.REPLY_BYTES)
        rates = {
            name: [one.rate for one in runs] for name, runs in interleave(15, **contenders).items()
        }
        megabytes = processes["many"].memory_info().rss / 1e6
    report("10,000 wikis against 10", rates["many"], rates["few"], ">= 0.9", "/s")
    report_most("megabytes (RSS) that the gateway then holds", megabytes, 100)


def fill(gateway, count, upstream):
    """Writes the rows itself, since the command line would take minutes.

    Each wiki has a user of its own who is signed in to it. Returns a request for each.
    """
    sample = gateway.sign_in(EDITOR).session_token()
    header, now, requests = jwt.get_unverified_header(sample), int(time.time()), []
    key = load_pem_private_key((gateway.data / "keys/signing-0001.pem").read_bytes(), None)
    with contextlib.closing(sqlite3.connect(gateway.data / "ottergate.db")) as db, db:

        def insert(table, **row):
            marks = ", ".join("?" * len(row))
            db.execute(f"INSERT INTO {table} ({', '.join(row)}) VALUES ({marks})", [*row.values()])

        for number in range(count):
            id, secret, host = (
                100 + number,
                secrets.token_urlsafe(32),
                f"w{number:05}.localhost:{gateway.port}",
            )
            insert(
                "users",
                id=id,
                email=f"user{number}@example.com",
                name=f"User {number}",
                created_at=now,
            )
            levels = dict.fromkeys(["read_level", "write_level", "attachment_level"], "APPROVED")
            insert(
                "wikis",
                id=id,
                slug=host[:6],
                name="A wiki",
                upstream=f"http://127.0.0.1:{upstream}",
                created_at=now,
                **levels,
            )
            for place in range(GRANTS_PER_WIKI):
                subject, flags = f"user:{100 + (number + place) % count}", 7 if place else 15
                insert(
                    "grants",
                    wiki_id=id,
                    subject=subject,
                    flags=flags,
                    approved=1,
                    position=place,
                    created_at=now,
                )
            insert(
                "sessions",
                id=id,
                user_id=id,
                provider="dev",
                user_agent="",
                created_at=now,
                last_used_at=now,
            )
            insert(
                "session_cookies",
                secret_hash=hashlib.sha256(secret.encode()).digest(),
                session_id=id,
                wiki_id=id,
            )
            claims = {"iss": gateway.url, "aud": f"http://{host}", "sub": str(id), "sid": secret}
            token = jwt.encode(claims | {"iat": now, "exp": now + 3600}, key, "RS256", header)
            requests.append(("/Page", {"Host": host, "Cookie": f"ottergate_session={token}"}))
    return requests
