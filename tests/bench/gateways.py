"""A gateway on PostgreSQL and S3, beside one on SQLite and its own disk."""

import contextlib
import itertools
import json
import re
import shutil
import subprocess
import time
from functools import partial
from urllib.parse import urlencode

from harness.engines import S3, Platform, Postgres
from harness.gateway import EDITOR, OWNER, Wiki
from harness.machine import free_port, wait_for
from harness.repositories import GIT_ENV, git

from . import corpus
from .load import load, write_requests
from .measure import Connection, gateway_in, interleave, milliseconds, report

BROWSER = {"Accept-Encoding": "gzip", "Sec-Fetch-Site": "same-origin"}
BOTH_CORES = ["taskset", "--cpu-list", "0,1"]
WRITES = 10_000


@contextlib.contextmanager
def platform_with(folder, pages):
    """Yields a new platform, and a repository to import."""
    (source := folder / "source").mkdir()
    git(source, "init", "--initial-branch=main")
    git(source, "commit", "--allow-empty", "--message", "Begin")
    corpus.fill(source, pages)
    with contextlib.closing(Postgres()) as postgres, contextlib.closing(S3()) as s3:
        yield Platform(postgres, s3), source


def imported(gateway, source):
    gateway.cli("wiki", "import", "big", source, "--owner", OWNER)
    return Wiki(gateway, "big")


def run(folder):
    metrics = free_port()
    env = {"OTTERGATE_METRICS_LISTEN": f"127.0.0.1:{metrics}"}
    with (
        platform_with(folder, 5000) as (platform, source),
        gateway_in(folder / "alone", 0) as alone,
        gateway_in(folder / "shared", 0, env, platform) as shared,
    ):
        wikis = {"alone": imported(alone, source), "shared": imported(shared, source)}
        repeat_views(folder, wikis)
        times = interleave(
            9, **{name: milliseconds(writer(wiki), 30) for name, wiki in wikis.items()}
        )
        report("a REST write, over one machine's", times["shared"], times["alone"], "<= 4")
        count_calls(shared.new_wiki(), Connection(f"http://127.0.0.1:{metrics}"))


def repeat_views(folder, wikis):
    rates = {}
    for name, wiki in wikis.items():
        reader = Connection(wiki.url, **BROWSER, Cookie=wiki.sign_in(OWNER).cookie())
        size = len(reader.ask("GET", page := f"/{corpus.name(0)}"))
        wiki.api().get("/search?q=any")
        wait_for(
            lambda wiki=wiki: (wiki.folder / "repo/.git/objects/info/commit-graph").exists(), "rest"
        )
        file = write_requests(folder / f"{name}.request", [(page, reader.headers)])
        rates[name] = partial(load, wiki.gateway.process.pid, wiki.gateway.port, file, size)
    for connections, target in [(32, ">= 0.5"), (256, ">= 0.5"), (1, None)]:
        found = interleave(
            9, **{name: lambda run=run, n=connections: run(n).rate for name, run in rates.items()}
        )
        what = f"repeat views on {connections} connections, over one machine's"
        report(what, found["shared"], found["alone"], target, "/s")


def writer(wiki, pages=5000):
    """Each call adds a line to the next page."""
    client, numbers = (
        Connection(wiki.url, Authorization=f"Bearer {wiki.token()}"),
        itertools.count(),
    )

    def write():
        number = next(numbers)
        address = f"/api/v1/pages/{corpus.name(number * 7 % pages)}/append"
        client.ask("POST", address, json.dumps({"content": f"Change {number}.\n"}))

    return write


def count_calls(wiki, monitor):
    """The least of several tries, since background jobs ask the database too."""

    def counters():
        text = monitor.ask("GET", "/metrics").decode()
        return [int(n) for n in re.findall(r"(?:database_queries|storage_calls)_total (\d+)", text)]

    gateway, numbers = wiki.gateway, itertools.count()
    browser = Connection(wiki.url, **BROWSER, Cookie=wiki.sign_in(EDITOR).cookie())
    agent = Connection(wiki.url, Authorization=f"Bearer {wiki.token()}")
    form = {"Content-Type": "application/x-www-form-urlencoded"}

    def save():
        revision = json.loads(agent.ask("GET", "/api/v1/pages/Home"))["revision"]
        fields = {"content": f"{next(numbers)}", "revision": revision, "editor": revision}
        return partial(browser.ask, "POST", "/Home/save", urlencode(fields), 302, **form)

    def after(change):
        return lambda: (change(), partial(browser.ask, "GET", "/Home"))[1]

    def write():
        return agent.ask("POST", "/api/v1/pages/Home/append", '{"content": "more"}')

    def draft():
        return browser.ask("POST", "/Home/draft", f"content={next(numbers)}", **form)

    for kind, prepare in {
        "a view": after(lambda: None),
        "a REST read": lambda: partial(agent.ask, "GET", "/api/v1/pages/Home"),
        "the first view after anyone's access has changed": after(
            lambda: gateway.cli("user", "add", OWNER, "--name", f"Owner {next(numbers)}")
        ),
        "the first view after another gateway's write": after(
            lambda: wiki.commit({"other.md": f"{next(numbers)}"})
        ),
        "a REST write": lambda: write,
        "a save in the browser": save,
        "a draft": lambda: draft,
        "a sign-in to a wiki": lambda: partial(wiki.sign_in, EDITOR),
    }.items():
        found = []
        for _ in range(9):
            request, before = prepare(), counters()
            request()
            time.sleep(0.01)
            found.append([now - then for now, then in zip(counters(), before, strict=True)])
        print(f"  {kind}: {min(found)[0]} round trips, {min(found)[1]} calls to storage")


def empty_gateway(folder, pages=5000, writes=WRITES):
    with (
        platform_with(folder, pages) as (platform, source),
        gateway_in(folder / "shared", None, None, platform) as gateway,
    ):
        wiki = imported(gateway, source)
        cookie, gateway.wrapper = wiki.sign_in(OWNER).cookie(), BOTH_CORES
        first_page(f"{pages} pages", wiki, cookie, source)
        if writes:
            gateway.restart()
            print(f"  {writes} writes took {milliseconds(writer(wiki), writes)():.1f} ms each")
            wait_for(lambda: not gateway.sql("SELECT 1 FROM jobs WHERE kind = 'merge'"), "a merge")
            sizes = "SELECT count(*), sum(bytes)::int >> 10 FROM packs WHERE retired_at IS {} NULL"
            for kind, test in [("in use", ""), ("merged away", "NOT")]:
                print("  packs {}: {}, of {} KiB".format(kind, *gateway.sql(sizes.format(test))[0]))
            git(wiki.repo, "gc", "--quiet")
            first_page(f"after {writes} writes", wiki, cookie, wiki.repo)


def first_page(what, wiki, cookie, source):
    gateway, copies = wiki.gateway, itertools.count()

    def ours():
        gateway.stop()
        shutil.rmtree(gateway.data)
        gateway.start()
        reader = Connection(wiki.url, Cookie=cookie)
        started = time.perf_counter()
        assert b"Page77" in reader.ask("GET", f"/{corpus.name(77)}")
        taken = time.perf_counter() - started
        # It would build its index beside the clone.
        gateway.stop()
        return taken * 1000

    def clone():
        to = gateway.folder / f"{what} {next(copies)}"
        command = [*BOTH_CORES, "git", "clone", "--quiet", "--no-local", source, to]
        subprocess.run(command, env=GIT_ENV, check=True)

    times = interleave(7, ours=ours, git=milliseconds(clone, 1))
    report(
        f"an empty gateway's first page over a clone, {what}", times["ours"], times["git"], "<= 3"
    )
