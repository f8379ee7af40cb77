"""Search, write and read by REST, beside Otterwiki's own, on a wiki of 5,000 pages."""

import itertools
import json
import time
from urllib.parse import urlencode

from harness.embeddings import embedder
from harness.repositories import git
from harness.upstreams import plain_otterwiki

from . import corpus
from .measure import Connection, gateway_in, interleave, milliseconds, report

FORM = {"Content-Type": "application/x-www-form-urlencoded"}
#: By frequency, from a word on half of the pages to one on a handful.
QUERIES = [corpus.WORDS[rank] for rank in (30, 200, 1000, 5000, 15000)]


def run(folder):
    with gateway_in(folder / "gateway", core=1) as gateway:
        wikis, clients = {size: gateway.new_wiki() for size in (500, 5000)}, {}
        for size, wiki in wikis.items():
            corpus.fill(wiki.repo, size)
            clients[size] = Connection(wiki.url, Authorization=f"Bearer {wiki.token()}")
            started = time.perf_counter()
            clients[size].ask("GET", "/api/v1/pages/Home")
            print(f"  indexing {size} pages took {time.perf_counter() - started:.2f} s")
        alone = corpus.copy(wikis[5000].repo, folder / "alone")
        with plain_otterwiki(alone, WTF_CSRF_ENABLED="False") as url:
            search(clients[5000], Connection(url))
            write(clients[5000], Connection(url))
        for repo in (wikis[5000].repo, alone / "repo"):
            assert git(repo, "rev-list", "--count", "HEAD") == str(5001 + 50)
        read(clients)


def search(ours, theirs):
    our_words, their_words, best = itertools.cycle(QUERIES), itertools.cycle(QUERIES), {}

    def by_rest():
        word = next(our_words)
        first = json.loads(ours.ask("GET", f"/api/v1/search?q={word}"))["results"][0]
        assert word in first["snippet"]
        best[word] = first["path"]

    def by_otterwiki():
        word = next(their_words)
        assert best[word].encode() in theirs.ask("GET", f"/-/search/{word}")

    milliseconds(by_rest, len(QUERIES))()
    times = interleave(5, ours=milliseconds(by_rest, 50), theirs=milliseconds(by_otterwiki, 5))
    report("search: Otterwiki's time over ours", times["theirs"], times["ours"], ">= 50")


def write(ours, theirs):
    our_pages, their_pages = iter(range(50)), iter(range(50))
    addresses = [f"/api/v1/pages/{corpus.name(number)}" for number in range(50)]
    revisions = [json.loads(ours.ask("GET", address))["revision"] for address in addresses]
    texts = [corpus.text(number, 5000) + "Changed.\n" for number in range(50)]

    def by_rest():
        number = next(our_pages)
        body = {"content": texts[number], "revision": revisions[number]}
        ours.ask("PUT", addresses[number], json.dumps(body))

    def by_otterwiki():
        number = next(their_pages)
        form = urlencode({"content": texts[number], "commit": "Change"})
        theirs.ask("POST", f"/{corpus.name(number)}/save", form, status=302, **FORM)

    times = interleave(5, ours=milliseconds(by_rest, 10), theirs=milliseconds(by_otterwiki, 10))
    report("write: Otterwiki's time over ours", times["theirs"], times["ours"], ">= 4")


def read(clients):
    def reader(size):
        clients[size].http.close()
        numbers = itertools.cycle(range(0, size, size // 500))

        def one():
            number = next(numbers)
            page = clients[size].ask("GET", f"/api/v1/pages/{corpus.name(number)}")
            assert f"# Page{number}\\n".encode() in page

        return milliseconds(one, 500)

    times = interleave(7, large=reader(5000), small=reader(500))
    report("read: our time at 5,000 pages over 500", times["large"], times["small"], "<= 2")


def semantic_search(folder):
    """The endpoint answers a query from memory, and the time of that exchange is left in."""
    with (
        embedder() as endpoint,
        gateway_in(
            folder / "gateway", 1, endpoint.env | {"OTTERGATE_EMBEDDINGS_MODEL": "w"}
        ) as gateway,
    ):
        wiki = gateway.new_wiki()
        corpus.fill(wiki.repo, 5000)
        ours, started = Connection(wiki.url, Authorization=f"Bearer {wiki.token()}"), time.time()
        gateway.cli("wiki", "set", wiki.slug, "--semantic-search", "on")
        while b"warnings" in ours.ask("GET", "/api/v1/semantic-search?q=any"):
            time.sleep(1)
        passages = sum(len(batch) for batch in endpoint.seen if batch != ["any"])
        print(f"  embedding {passages} passages took {time.time() - started:.0f} s")
        numbers, words = itertools.cycle(range(0, 5000, 500)), itertools.cycle(QUERIES)
        texts = {one: corpus.text(one, 5000).split("\n\n")[1] for one in range(0, 5000, 500)}

        def by_rest():
            number = next(numbers)
            address = f"/api/v1/semantic-search?{urlencode({'q': texts[number]})}"
            found = json.loads(ours.ask("GET", address))["results"]
            assert corpus.name(number) in [one["path"].lower() for one in found]

        def by_otterwiki():
            assert b"Page" in theirs.ask("GET", f"/-/search/{next(words)}")

        milliseconds(by_rest, len(texts))()
        with plain_otterwiki(corpus.copy(wiki.repo, folder / "alone")) as url:
            theirs = Connection(url)
            ours.http.close()
            times = interleave(
                5, ours=milliseconds(by_rest, 50), theirs=milliseconds(by_otterwiki, 5)
            )
    report(
        "Otterwiki's keyword search over our semantic search",
        times["theirs"],
        times["ours"],
        ">= 10",
    )
