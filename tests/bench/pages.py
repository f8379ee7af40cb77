"""A supervised wiki of 500 pages, beside Otterwiki alone under gunicorn on the same core."""

import contextlib
import gzip
import itertools
import random
import shutil
import time
from functools import partial
from urllib.parse import urlencode

import psutil
from playwright.sync_api import sync_playwright

from harness.browser import chromium_program
from harness.gateway import EDITOR
from harness.machine import accepts, wait_for

from . import corpus, peers
from .load import load, write_requests
from .measure import Connection, gateway_in, interleave, milliseconds, report, report_most

PAGES, POPULAR = 500, 50
OPENINGS = [corpus.text(number, PAGES).split("\n")[2][:40].encode() for number in range(PAGES)]
AWAKE = 25
BROWSER = {"Accept-Encoding": "gzip", "Sec-Fetch-Site": "same-origin"}
IDENTITY = {
    "x-otterwiki-name": "editor",
    "x-otterwiki-email": EDITOR,
    "x-otterwiki-permissions": "READ,WRITE,UPLOAD",
}


class Reader:
    def __init__(self, url, pid, **credentials):
        self.url, self.pid, self.credentials = url, pid, credentials
        self.connection, self.edits = Connection(url, **BROWSER, **credentials), {}

    def view(self, number):
        body = self.connection.ask("GET", f"/{corpus.name(number)}")
        page = (
            gzip.decompress(body)
            if self.connection.response.getheader("content-encoding")
            else body
        )
        assert OPENINGS[number] in page
        assert self.edits.get(number, "").encode() in page
        return body

    def save(self, number, mark):
        self.edits[number] = mark
        form = urlencode({"content": corpus.text(number, PAGES) + mark, "commit": "Change"})
        kind = {"Content-Type": "application/x-www-form-urlencoded"}
        self.connection.ask("POST", f"/{corpus.name(number)}/save", form, status=302, **kind)


def run(folder):
    with contextlib.ExitStack() as stack:
        gateway = stack.enter_context(gateway_in(folder / "gateway", core=0))
        wiki = gateway.new_wiki()
        corpus.fill(wiki.repo, PAGES)
        alone = corpus.copy(wiki.repo, folder / "alone")
        pid, port = stack.enter_context(peers.gunicorn(alone))
        wait_for(lambda: accepts(port), "gunicorn")
        ours = Reader(wiki.url, gateway.process.pid, Cookie=wiki.sign_in(EDITOR).cookie())
        theirs = Reader(f"http://127.0.0.1:{port}", pid, **IDENTITY)
        graph = wiki.repo / ".git/objects/info/commit-graph"
        for reader in (ours, theirs):
            reader.view(0), reader.view(1)
        wait_for(lambda: b"BDAT" in graph.read_bytes(), "the gateway's maintenance")
        repeat_view(folder, ours, theirs)
        uncached_view(ours, theirs)
        reads_and_writes(ours, theirs)
        page_load(ours, theirs)
    waking_and_memory(folder, alone)


def under_a_path(folder):
    with contextlib.ExitStack() as stack:
        rates = {}
        for kind in ("paths", "subdomains"):
            env = {"OTTERGATE_WIKI_ADDRESSES": kind}
            gateway = stack.enter_context(gateway_in(folder / kind, core=0, env=env))
            wiki = gateway.new_wiki()
            corpus.fill(wiki.repo, PAGES)
            path = f"/{wiki.slug}" if kind == "paths" else ""
            wiki.url = gateway.url + path if path else wiki.url
            # All that a browser would send there.
            jar = wiki.sign_in(EDITOR).build_request("GET", "/").headers["Cookie"]
            connection = Connection(wiki.url, **BROWSER, Cookie=jar)
            page = f"{path}/{corpus.name(0)}"
            body = connection.ask("GET", page)
            assert OPENINGS[0] in gzip.decompress(body)
            file = write_requests(folder / f"{kind}.request", [(page, connection.headers)])
            rates[kind] = partial(load, gateway.process.pid, gateway.port, file, len(body), 32)
        rates = interleave(9, **{kind: lambda run=run: run().rate for kind, run in rates.items()})
    what = "a repeat view under a path, over one at a subdomain"
    report(what, rates["paths"], rates["subdomains"], ">= 0.9", "/s")


def repeat_view(folder, ours, theirs):
    def rate(reader, connections):
        file = write_requests(
            folder / "request", [(f"/{corpus.name(0)}", reader.connection.headers)]
        )
        return load(
            reader.pid, reader.connection.http.port, file, len(reader.view(0)), connections
        ).rate

    rates = interleave(5, ours=partial(rate, ours, 32), theirs=partial(rate, theirs, 2))
    report("a signed-in repeat view", rates["ours"], rates["theirs"], ">= 300", "/s")


def uncached_view(ours, theirs):
    def first_views(reader):
        numbers = itertools.count(POPULAR)
        return milliseconds(lambda: reader.view(next(numbers)), 10)

    times = interleave(15, ours=first_views(ours), theirs=first_views(theirs))
    report("an uncached view", times["ours"], times["theirs"], "<= 1.05")


def reads_and_writes(ours, theirs):
    def mix(reader):
        chance = random.Random(1)

        def hundred():
            reader.save(chance.randrange(POPULAR), f"edit{chance.random()}")
            for _ in range(99):
                reader.view(chance.randrange(POPULAR))

        return milliseconds(hundred, 1)

    times = interleave(3, ours=mix(ours), theirs=mix(theirs))
    report(
        "99 reads to 1 write: Otterwiki's time over ours", times["theirs"], times["ours"], ">= 15"
    )


def page_load(ours, theirs):
    def two_loads(browser, reader):
        """The bytes of the first, and the requests of the second that reach the server."""
        headers = dict(reader.credentials)
        name, _, value = headers.pop("Cookie", "none=1").partition("=")
        page = browser.new_context(extra_http_headers=headers).new_page()
        page.context.add_cookies([{"name": name, "value": value, "url": reader.url}])
        sizes, tools = [], page.context.new_cdp_session(page)
        tools.send("Network.enable")
        tools.on("Network.loadingFinished", lambda event: sizes.append(event["encodedDataLength"]))
        page.goto(f"{reader.url}/{corpus.name(0)}", wait_until="networkidle")
        first, sizes[:] = sum(sizes), []
        page.goto(f"{reader.url}/{corpus.name(1)}", wait_until="networkidle")
        return first, sum(size > 0 for size in sizes)

    rules = "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE *.localhost, EXCLUDE 127.0.0.1"
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium_program(), args=[rules])
        (first, second), (their_first, their_second) = (
            two_loads(browser, one) for one in (ours, theirs)
        )
    report("bytes of a first page load", [first / 1000], [their_first / 1000], "<= 0.4", "kB")
    report_most(f"requests of a second, against {their_second}", second, 3)


def waking_and_memory(folder, alone):
    """Each wiki has been awake before, as gunicorn has run before. The page cache is off."""

    def pss(processes):
        return sum(one.memory_full_info().pss for one in processes) / 1e6

    with gateway_in(folder / "sleepers", core=0, env={"OTTERGATE_CACHE_PAGES_MIB": "0"}) as gateway:
        wikis = [gateway.new_wiki() for _ in range(AWAKE)]
        readers = []
        for wiki in wikis:
            shutil.rmtree(wiki.repo)
            corpus.copy(alone / "repo", wiki.folder)
            readers.append(Reader(wiki.url, None, Cookie=wiki.sign_in(EDITOR).cookie()))
            readers[-1].view(0)
        gateway.restart()
        gateway.sign_in(EDITOR)
        asleep, memory = iter(readers), []

        def wake():
            reader = next(asleep)
            reader.connection.http.close()
            return milliseconds(lambda: reader.view(0), 1)()

        def start():
            started = time.perf_counter()
            with peers.gunicorn(alone) as (pid, port):
                wait_for(lambda: accepts(port), "gunicorn")
                Reader(f"http://127.0.0.1:{port}", pid, **IDENTITY).view(0)
                taken, master = time.perf_counter() - started, psutil.Process(pid)
                memory.append(pss([master, *master.children(recursive=True)]))
            return taken * 1000

        times = interleave(5, ours=wake, theirs=start)
        for _ in range(AWAKE - 5):
            wake()
        each = pss(gateway.descendants()) / len(wikis)
    report("waking a wiki, against starting gunicorn", times["ours"], times["theirs"], "<= 0.25")
    report(
        "PSS of an awake wiki and its part of the launcher",
        [each] * len(memory),
        memory,
        "<= 0.4",
        "MB",
    )
