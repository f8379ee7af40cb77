"""What people wait for in a big wiki, each time just after a write, beside Otterwiki alone."""

import contextlib
import gzip
import itertools
import statistics
from functools import partial
from urllib.parse import urlencode

from harness.gateway import EDITOR, OWNER, Wiki
from harness.machine import accepts, wait_for
from harness.repositories import git

from . import corpus, peers
from .measure import Connection, gateway_in, interleave, milliseconds, report
from .pages import BROWSER, IDENTITY

FORM = {"Content-Type": "application/x-www-form-urlencoded"}
#: The first pages share one folder. The others are a hundred to a folder.
CROWDED = 500
CHANGED, UNTOUCHED = 1000, 1001
#: It is on about one page in a hundred.
WORD = corpus.WORDS[2000]


def name(number):
    return f"crowded/page{number}" if number < CROWDED else f"topic{number // 100}/page{number}"


def text(number, pages):
    title, *paragraphs = corpus.text(number, pages).split("\n\n")
    return "\n\n".join([title, *(f"## {one[:15]}\n\n{one}" for one in paragraphs[:4])]) + "\n"


class Person:
    def __init__(self, url, pages, **credentials):
        self.connection, self.pages = Connection(url, **BROWSER, **credentials), pages
        self.marks = (f"edit{number}." for number in itertools.count())

    def save(self, number=CHANGED, start=""):
        self.mark = next(self.marks)
        form = urlencode(
            {"content": text(number, self.pages) + start + self.mark, "commit": "Change"}
        )
        self.connection.ask("POST", f"/{name(number)}/save", form, status=302, **FORM)

    def open(self, path, expected):
        """Returns the time that it took."""
        bodies = []
        taken = milliseconds(lambda: bodies.append(self.connection.ask("GET", path)), 1)()
        is_packed = self.connection.response.getheader("content-encoding")
        assert expected.encode() in (gzip.decompress(bodies[0]) if is_packed else bodies[0]), path
        return taken

    def after_a_write(self, path, expected, number=CHANGED):
        # Only a new heading changes the index, which would otherwise come from the cache.
        self.save(number, "\n## " if path == "/-/index" else "")
        return self.open(path, expected or self.mark)


def work(pages):
    """The address, what the answer must hold, the page to write first, the rounds, the target."""
    last = f"Page{pages - 1}"
    return {
        "open the editor": (f"/{name(UNTOUCHED)}?edit", last, CHANGED, 3, 50),
        "A-Z index": ("/-/index", last, CHANGED, 3, 20),
        "search": (f"/-/search/{WORD}", "text-match", CHANGED, 5, 10),
        "changelog": ("/-/changelog", "Change<", CHANGED, 5, 10),
        "view an untouched page": (f"/{name(UNTOUCHED)}", f"Page{UNTOUCHED}", CHANGED, 15, 100),
        "view the page that changed": (f"/{name(CHANGED)}", None, CHANGED, 15, 2),
        "the same, with 500 pages in its folder": (f"/{name(0)}", None, 0, 15, 3),
    }


def imported(gateway, folder, pages):
    (source := folder / f"source{pages}").mkdir()
    git(source, "init", "--initial-branch=main")
    git(source, "commit", "--allow-empty", "--message", "Start")
    corpus.fill(source, pages, name, text)
    slug = f"wiki{pages}"
    taken = milliseconds(lambda: gateway.cli("wiki", "import", slug, source, "--owner", OWNER), 1)()
    print(f"  importing {pages} pages took {taken / 1000:.1f} s", flush=True)
    gateway.cli("grant", slug, EDITOR, "editor")
    wiki = Wiki(gateway, slug)
    person = Person(wiki.url, pages, Cookie=wiki.sign_in(EDITOR).cookie())
    person.open(f"/{name(UNTOUCHED)}", f"Page{UNTOUCHED}")
    first = person.open(*work(pages)["open the editor"][:2])
    graph = wiki.repo / ".git/objects/info/commit-graph"
    wait_for(lambda: graph.exists() and b"BDAT" in graph.read_bytes(), "the maintenance", 300)
    return source, person, first


def run(folder):
    with contextlib.ExitStack() as stack:
        gateway = stack.enter_context(gateway_in(folder / "gateway", core=0))
        source, ours, first = imported(gateway, folder, 5000)
        _, port = stack.enter_context(peers.gunicorn(corpus.copy(source, folder / "alone")))
        wait_for(lambda: accepts(port), "gunicorn")
        theirs = Person(f"http://127.0.0.1:{port}", 5000, **IDENTITY)
        # Its first listing renders every page, and is not counted.
        theirs.open("/-/index", "Page4999")
        for what, (*request, rounds, target) in work(5000).items():
            times = interleave(
                rounds,
                ours=partial(ours.after_a_write, *request),
                theirs=partial(theirs.after_a_write, *request),
            )
            report(f"{what}: its time over ours", times["theirs"], times["ours"], f">= {target}")
            if what == "view an untouched page":
                view = statistics.median(times["theirs"])
        report("our first editor after the import, over its view", [first], [view], "<= 1")
        times = interleave(9, ours=milliseconds(ours.save, 1), theirs=milliseconds(theirs.save, 1))
        report("save: its time over ours", times["theirs"], times["ours"], ">= 1")


def huge(folder):
    """Otterwiki alone would take half an hour for one listing, so the peer is a smaller wiki."""
    with gateway_in(folder / "gateway", core=0) as gateway:
        (_, large, _), (_, small, _) = (imported(gateway, folder, size) for size in (50_000, 5000))
        for what, (*request, _, _) in work(5000).items():
            times = interleave(
                3,
                large=partial(large.after_a_write, *request),
                small=partial(small.after_a_write, *request),
            )
            # A view shows as much in either. The others list, or find, ten times as many pages.
            most = (
                2 if request[0].startswith(("/topic", "/crowded")) and "?" not in request[0] else 10
            )
            report(f"{what}: 50,000 over 5,000", times["large"], times["small"], f"<= {most}")
        times = interleave(5, large=milliseconds(large.save, 1), small=milliseconds(small.save, 1))
        report("save: 50,000 over 5,000", times["large"], times["small"], "<= 2")
