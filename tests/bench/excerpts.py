"""What protection costs, on a wiki of 5,000 pages and 10,000 commits."""

import itertools
import json
import shutil
import time

from harness.gateway import EDITOR, OWNER
from harness.repositories import git

from . import corpus
from .load import load
from .measure import Connection, gateway_in, interleave, milliseconds, report

PAGES = 5000
PAGE = f"/{corpus.name(1)}"


def run(folder):
    with gateway_in(folder / "gateway", core=0) as gateway:
        plain, wiki = gateway.new_wiki(), gateway.new_wiki()
        for one in (plain, wiki):
            corpus.fill(one.repo, PAGES)
            corpus.fill(one.repo, PAGES, text=lambda *at: corpus.text(*at) + "Again.\n")
        gateway.cli("protect", wiki.slug, "topic0")
        tokens = {who: wiki.token("--user", who) for who in (OWNER, EDITOR)}
        first_excerpt(gateway, wiki, folder)
        views(gateway, plain, wiki, folder)
        writes(gateway, plain, wiki, tokens)


def client(wiki, token):
    return Connection(wiki.url, Authorization=f"Bearer {token}")


def indexed(connection):
    while True:
        connection.http.request("GET", "/api/v1/pages?limit=1", headers=connection.headers)
        response = connection.http.getresponse()
        response.read()
        if response.status != 503:
            return connection


def first_excerpt(gateway, wiki, folder):
    numbers, token, waits = itertools.count(), wiki.token("--user", EDITOR), []

    def excerpt():
        gateway.cli("protect", wiki.slug, f"topic{next(numbers) + 2}/page9999")
        connection, started = client(wiki, token), time.perf_counter()
        connection.ask("GET", "/static/img/otterhead.png")
        taken = time.perf_counter() - started
        indexed(connection)
        waits.append(time.perf_counter() - started)
        return taken * 1000

    def clone():
        shutil.rmtree(folder / "clone", ignore_errors=True)
        return milliseconds(lambda: git(folder, "clone", "--no-local", wiki.repo, "clone"), 1)()

    client(wiki, token).ask("GET", "/static/img/otterhead.png")
    times = interleave(3, excerpt=excerpt, clone=clone)
    report("first excerpt: its time over git clone's", times["excerpt"], times["clone"], "<= 3")
    print(f"  with its index, which REST and MCP wait for: {sorted(waits)[1]:.1f} s")


def views(gateway, plain, wiki, folder):
    def viewer(name, wiki, who):
        browser, requests = wiki.sign_in(who), folder / name
        indexed(client(wiki, wiki.token("--user", who)))
        size = [len(browser.get(PAGE).content) for _ in range(3)][-1]
        size = int(browser.get(PAGE).headers["content-length"])
        headers = f"Host: {wiki.host}\tCookie: {browser.cookie()}\tAccept-Encoding: gzip"
        requests.write_text(f"{PAGE}\t{headers}\n")
        return lambda: load(gateway.process.pid, gateway.port, requests, size).rate

    people = {"plain": (plain, OWNER), "owner": (wiki, OWNER), "outsider": (wiki, EDITOR)}
    rates = interleave(9, **{name: viewer(name, *one) for name, one in people.items()})
    what = "repeat view: an outsider's rate over an owner's"
    report(what, rates["outsider"], rates["owner"], ">= 0.9", "/s")
    what = "repeat view: an owner's, with rules over without"
    report(what, rates["owner"], rates["plain"], ">= 0.9", "/s")


def writes(gateway, plain, wiki, tokens):
    numbers = itertools.count()

    def writer(wiki, token):
        connection = indexed(client(wiki, token))

        def write():
            body = json.dumps({"content": corpus.text(1, PAGES)})
            connection.ask("PUT", f"/api/v1/pages/topic1/new{next(numbers)}", body, 201)

        def contender():
            connection.http.close()
            write()
            return milliseconds(write, 20)()

        return contender

    owner = writer(wiki, tokens[OWNER])
    times = interleave(5, owner=owner, outsider=writer(wiki, tokens[EDITOR]))
    report("write: an outsider's time over an owner's", times["outsider"], times["owner"], "<= 2")
    gateway.cli("protect", plain.slug, "topic0")
    client(plain, plain.token("--user", EDITOR)).ask("GET", "/static/img/otterhead.png")
    for number in range(50):
        token = wiki.token("--folder", f"topic{number}")
        client(wiki, token).ask("GET", "/static/img/otterhead.png")
    # Each new excerpt's repository is tended once, in the background.
    time.sleep(5)
    times = interleave(7, many=owner, one=writer(plain, plain.token()))
    report("write: with 50 audiences over with one", times["many"], times["one"], "<= 1.1")
