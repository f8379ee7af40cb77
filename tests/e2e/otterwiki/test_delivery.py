"""The page cache is invisible, and static files and attachments need no worker."""

import random
import re
import select
import signal
import socket
from concurrent.futures import ThreadPoolExecutor

import pytest

from bench import corpus
from harness.agents import Clone, tool
from harness.gateway import EDITOR, OWNER, STRANGER, VIEWER
from harness.machine import wait_for
from harness.plugins import plugin
from harness.visitor import html

NO_CACHE = "[cache]\npages_mib = 0"
PAGES = [
    "Home",
    "Alpha",
    "Alpha/Sub",
    "Alpha/Other",
    "Gamma/One",
    "Gamma/Two",
    "Beta_One",
    "Missing",
]
EMBEDDINGS = [
    "{{include|src=/Alpha/Sub}}",
    "{{include|src=/Gamma/One}}",
    "{{PageIndex|toc=true}}",
    "{{AttachmentList|format=minimal}}",
    "{{DataTable|src=/Gamma/Two/a.csv}}",
    "{{ImageFrame|src=/Alpha/a.csv}}",
]
SIDEBARS = {
    "SIDEBAR_MENUTREE_MODE": ["", "SORTED", "DIRECTORIES_GROUPED", "DIRECTORIES_ONLY"],
    "SIDEBAR_MENUTREE_FOCUS": ["SUBTREE", "TOP", "OFF"],
    "SIDEBAR_MENUTREE_MAXDEPTH": ["", "1"],
}


def text_for(page, chance):
    name = page.split("/")[-1]
    title, part = chance.choice([name, name, name.upper()]), chance.choice("AAB")
    return f"# {title}\n\n{chance.random()} [[Alpha]]\n\n## {part}\n\n{chance.choice(EMBEDDINGS)}\n"


class Side:
    """One of two gateways that are given the same things to do."""

    def __init__(self, gateway):
        self.gateway, self.wiki = gateway, gateway.start().new_wiki("--visibility", "public")
        gateway.cli("user", "add", EDITOR, "--name", 'Zoë "O\'Hara" & Co')
        gateway.cli("grant", self.wiki.slug, STRANGER, "editor")
        self.people = [self.wiki.sign_in(who) for who in (OWNER, EDITOR, STRANGER, VIEWER)]
        self.people.append(self.wiki.anonymous())
        self.wiki.commit(
            {f"{one.lower()}.md": text_for(one, random.Random(one)) for one in PAGES[:-1]}
        )
        self.script, self.clone = self.wiki.bearer(), Clone(self.wiki, path="signed-in.git")

    def step(self, chance):
        wiki, person, page = self.wiki, chance.choice(self.people), chance.choice(PAGES[:-1])
        text, file = text_for(page, chance), f"{page.lower()}.md"
        match chance.choices(range(13), [80, 4, 3, 1, 3, 1, 1, 2, 1, 1, 1, 2, 1])[0]:
            case 0:
                others = [
                    "",
                    "-/index",
                    "-/create",
                    "Alpha/source",
                    "Home?edit",
                    "robots.txt",
                    "Gamma",
                ]
                return person.get("/" + chance.choice(PAGES * 4 + others))
            case 1:
                return person.save(page, text)
            case 2:
                if isinstance(old := tool(self.script, "read_note", path=page), dict):
                    tool(
                        self.script, "write_note", path=page, content=text, revision=old["revision"]
                    )
            case 3:
                self.clone.git("pull")
                self.clone.commit({file: text}).push()
            case 4:
                wiki.commit({file: text})
            case 5:
                wiki.prefer(treat_underscore_as_space_for_titles=str(chance.random() < 0.5))
            case 6:
                wiki.set_preferences(SITE_NAME=f"Site {chance.random()}")
            case 7:
                visibility = chance.choice(["private", "public"])
                self.gateway.run(*chance.choice([
                    ("revoke", wiki.slug, STRANGER),
                    ("grant", wiki.slug, STRANGER, "editor"),
                    ("wiki", "set", wiki.slug, "--visibility", visibility),
                    ("user", "add", VIEWER, "--name", f"Name {chance.random()}"),
                ]))  # fmt: skip
            case 8:
                return person.send_form(f"/{page}/delete")
            case 9:
                name = chance.choice(["halfmoon_preferredMode", "halfmoon_sidebar"])
                person.cookies.set(name, chance.choice(["dark-mode", "hidden", "visible"]))
            case 10:
                return person.send_form(f"/{page}/rename", new_pagename=chance.choice(PAGES[:-1]))
            case 11:
                wiki.commit({f"{page.lower()}/a.csv": f"a,b\n1,{chance.random()}\n"})
            case 12:
                name = chance.choice([*SIDEBARS])
                wiki.set_preferences(**{name: chance.choice(SIDEBARS[name])})

    def comparable(self, response):
        """Less what differs between any two gateways: ports, ids and CSRF tokens."""
        if response is None:
            return None
        text = re.sub(rf"(:|%3A){self.gateway.port}\b", r"\1PORT", response.text)
        headers = [
            response.headers.get(name) for name in ("content-type", "cache-control", "location")
        ]
        return response.status_code, headers, re.sub(r'\b[0-9a-f]{6,64}\b|"[\w-]{43}"', "ID", text)


def test_every_reply_equals_the_one_with_the_cache_off(make_gateway):
    sides = [Side(make_gateway()), Side(make_gateway(tables=NO_CACHE))]
    sides[0].people[0].get("/Home"), sides[1].people[0].get("/Home")
    flashes = 0
    with ThreadPoolExecutor(2) as pool:
        for seed in range(400):
            cached, plain = pool.map(
                lambda one, seed=seed: one.comparable(one.step(random.Random(seed))), sides
            )
            assert cached == plain, seed
            flashes += bool(cached) and "initStickyAlert" in cached[2]
    assert flashes
    for side in sides:
        side.gateway.flush_log()
    renders = [len(side.gateway.events("a worker answered")) for side in sides]
    assert renders[0] < renders[1] - 10


def renders(gateway):
    gateway.flush_log()
    return len(gateway.events("a worker answered"))


CHANGES = {
    "text": ({"a/one.md": "# One\n\nnew"}, {"A/One", "B/Includes"}),
    "section": ({"a/one.md": "# One\n\n## New"}, {"A/One", "B/Includes", "A", "-/index"}),
    "spelling": ({"a/one.md": "# ONE"}, {"A/One", "A/Two", "B/Includes", "A", "-/index", "Home"}),
    "page": ({"b/new.md": "new"}, {"B/Includes", "B/Table", "B/New", "A", "-/index", "Home"}),
    "attachment": ({"a/two/t.csv": "a\n2\n"}, {"B/Table", "A/Two"}),
}


@pytest.mark.parametrize(("files", "expected"), CHANGES.values(), ids=CHANGES)
def test_a_write_drops_only_the_pages_that_it_changes(gateway, wiki, files, expected):
    wiki.commit({
        "a/one.md": "# One\n\nold",
        "a/two.md": "# Two",
        "a/two/t.csv": "a\n1\n",
        "b/includes.md": "{{include|src=/A/One}}",
        "b/table.md": "{{DataTable|src=/A/Two/t.csv}}",
    })  # fmt: skip
    reader, rendered = wiki.sign_in(VIEWER), set()
    everything = ["Home", "A", "A/One", "A/Two", "B/Includes", "B/Table", "B/New", "-/index"]
    # The first request sets the wiki's preferences, and so is not kept.
    for page in ["Home", *everything]:
        reader.get(f"/{page}")
    wiki.commit(files)
    for page in everything:
        before = renders(gateway)
        reader.get(f"/{page}")
        rendered |= {page} if renders(gateway) > before else set()
    assert rendered == expected


def test_with_a_plugin_any_write_drops_every_page(make_gateway):
    gateway = make_gateway(modules=plugin("operators")).start()
    wiki = gateway.new_wiki()
    wiki.commit({"a/one.md": "one", "b/two.md": "two"})
    reader = wiki.sign_in(VIEWER)
    assert "One" in html(reader.get("/A/One")).select_one(".parent-sidebar-menu").text
    reader.get("/A/One"), reader.get("/A/One")
    before = renders(gateway)
    assert before <= 2
    wiki.commit({"b/two.md": "changed"})
    reader.get("/A/One")
    assert renders(gateway) == before + 1


def test_many_misses_make_one_render_and_a_hit_wakes_no_worker(make_gateway):
    gateway = make_gateway(tables="[workers]\nidle_seconds = 1").start()
    wiki = gateway.new_wiki()
    gateway.cli("grant", wiki.slug, STRANGER, "editor")
    people = {who: wiki.sign_in(who) for who in (EDITOR, STRANGER)}
    people[EDITOR].save("Alpha/Sub", "text")
    people[EDITOR].get("/Home")
    before = renders(gateway)
    with ThreadPoolExecutor(16) as pool:
        pages = list(pool.map(lambda who: (who, people[who].get("/Alpha/Sub")), [*people] * 8))
    assert renders(gateway) == before + 1
    assert all(
        html(page).select_one("#ottergate-account").text.strip() == who.split("@")[0]
        for who, page in pages
    )

    wait_for(lambda: not wiki.workers(), "the wiki to sleep")
    newcomer = wiki.sign_in(STRANGER)
    page = newcomer.get("/Alpha/Sub")
    assert page.headers["content-encoding"] == "gzip"
    assert (
        newcomer.get("/Alpha/Sub", headers={"Accept-Encoding": "gzip;q=0"}).headers.get(
            "content-encoding"
        )
        is None
    )
    known = {"If-None-Match": page.headers["etag"]}
    assert newcomer.get("/Alpha/Sub", headers=known).status_code == 304
    assert people[EDITOR].get("/Alpha/Sub", headers=known).status_code == 200
    assert wiki.anonymous().get("/Alpha/Sub", headers=known).status_code == 401
    assert wiki.workers() == []
    assert "Alpha/Sub" in newcomer.get("/-/create").text
    assert "Alpha/Sub" not in wiki.sign_in(STRANGER).get("/-/create").text.split("<form")[-1]


def test_static_files_are_compressed_and_immutable_under_their_version(gateway, wiki):
    links = html(wiki.sign_in(EDITOR).get("/Home")).select("link[rel=stylesheet], script[src]")
    addresses = [one.get("href") or one["src"] for one in links]
    other = gateway.new_wiki()
    client = other.sign_in(VIEWER)
    for address in filter(lambda one: one.startswith("/static/"), addresses):
        assert "immutable" in client.get(address).headers["cache-control"]
        assert other.anonymous().get(address).status_code == 401
    for address in ("/static/css/otterwiki.css", "/static/0.1-old/css/otterwiki.css"):
        style = client.get(address)
        assert (style.headers["content-encoding"], style.headers["cache-control"]) == (
            "gzip",
            "private, no-cache",
        )
        assert style.headers["content-type"].startswith("text/css")
        assert (
            client.get(address, headers={"If-None-Match": style.headers["etag"]}).status_code == 304
        )
    for address in ("css", "nothing.css", "css/..%5C..%5Cserver.py", "1//etc/passwd"):
        assert client.get(f"/static/{address}").status_code == 404
    assert other.workers() == []
    assert "server" not in client.get("/static/%2e%2e/server.py").headers.get("content-type")


def test_attachments_come_in_ranges_without_a_worker(wiki, tmp_path):
    data = random.Random(1).randbytes(400_000)
    wiki.commit({"a b/Film.mp4": data, "a b/x.svg": "<svg/>", "a b/x.html": "<script>"})
    client = wiki.sign_in(VIEWER)
    whole = client.get("/A B/a/Film.mp4")
    assert whole.content == client.get("/A B/Film.mp4").content == data
    for asked, part in {
        "0-0": data[:1],
        "1000-": data[1000:],
        "-5": data[-5:],
        "399990-999999": data[-10:],
    }.items():
        answer = client.get("/A B/Film.mp4", headers={"Range": f"bytes={asked}"})
        assert (answer.status_code, answer.content) == (206, part)
    for headers, status in [
        ({"Range": "bytes=400000-"}, 416),
        ({"Range": "bytes=0-1,5-6"}, 200),
        ({"Range": "bytes=0-1", "If-Range": '"old"'}, 200),
        ({"Range": "bytes=0-1", "If-Range": whole.headers["etag"]}, 206),
        ({"If-None-Match": whole.headers["etag"]}, 304),
    ]:
        assert client.get("/A B/Film.mp4", headers=headers).status_code == status
    assert client.get("/A B/x.svg").headers["content-security-policy"].startswith("sandbox")
    assert client.get("/A B/x.html").headers["content-disposition"].startswith("attachment")
    assert wiki.anonymous().get("/A B/x.svg").status_code == 401
    assert wiki.workers() == []

    (tmp_path / "secret.txt").write_text("outside")
    (wiki.repo / "a b/link.txt").symlink_to(tmp_path / "secret.txt")
    (wiki.repo / "out").symlink_to(tmp_path)
    for path in ("/A B/link.txt", "/Out/secret.txt", "/Out/a/secret.txt"):
        assert "outside" not in client.get(path).text
    wiki.sign_in(EDITOR).upload("A B", "Film.mp4", b"new")
    assert (
        client.get("/A B/Film.mp4", headers={"If-None-Match": whole.headers["etag"]}).content
        == b"new"
    )


@pytest.mark.timeout(120)
def test_an_overloaded_wiki_says_so_and_holds_up_no_other(make_gateway):
    gateway = make_gateway(tables="[workers]\nper_wiki = 1").start()
    busy, calm = gateway.new_wiki(), gateway.new_wiki()
    crawler, token = busy.bearer(), busy.token()
    crawler.get("/Home")
    (worker,) = busy.workers()
    worker.send_signal(signal.SIGSTOP)
    request = (
        f"GET /Home/history HTTP/1.1\r\nHost: {busy.host}\r\nAuthorization: Bearer {token}\r\n\r\n"
    )
    waiting = [socket.create_connection(("127.0.0.1", gateway.port)) for _ in range(400)]
    try:
        for connection in waiting:
            connection.sendall(request.encode())
        answered, _, _ = select.select(waiting, [], [], 60)
        refusal = answered[0].recv(4096).decode().lower()
        assert refusal.startswith("http/1.1 503")
        assert "retry-after" in refusal
        assert calm.bearer().get("/Home/history").status_code == 200
    finally:
        for connection in waiting:
            connection.close()
        worker.send_signal(signal.SIGCONT)
    assert crawler.save("After", "text").status_code == 302


@pytest.mark.one_machine
def test_a_long_history_is_packed_and_indexed_for_git(gateway, wiki):
    api = wiki.api()
    corpus.fill(wiki.repo, 260)
    wiki.commit({f"loose/{number}.md": str(number) for number in range(2500)})
    assert api.get("/pages/Loose/7").is_success
    wiki.bearer().get("/Home")
    wait_for(lambda: gateway.events("kept a repository in order"), "the maintenance")
    assert wiki.git("count-objects").startswith("0 objects")
    assert b"BDAT" in (wiki.repo / ".git/objects/info/commit-graph").read_bytes()
    assert api.get("/pages/Loose/8").json()["content"] == "8"
    assert api.put("/pages/After", json={"content": "text"}).is_success
    assert wiki.bearer().save("Loose/9", "text").status_code == 302
    wiki.assert_sound()
