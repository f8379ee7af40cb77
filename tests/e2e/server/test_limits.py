"""Each limit refuses, and keeps the gateway's memory in bounds. All run under a memory cap."""

import contextlib
import hashlib
import itertools
import select
import socket
import struct
import time
import zlib
from concurrent.futures import ThreadPoolExecutor

import httpx
import psutil
import pytest
from h2.connection import H2Connection
from h2.settings import SettingCodes

from harness.agents import rpc
from harness.gateway import EDITOR, OWNER, VIEWER, Gateway
from harness.machine import wait_for
from harness.plugins import plugin
from harness.visitor import Visitor

KEY = "an-internal-key-of-some-length"


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    gateway = Gateway(tmp_path_factory.mktemp("gateway"), env={"OTTERGATE_API_KEY": KEY}).start()
    # Most of it is address space that the allocator reserves. The launcher is already running.
    psutil.Process(gateway.process.pid).rlimit(psutil.RLIMIT_DATA, (1536 << 20, -1))
    yield gateway
    assert gateway.stop() == 0


@pytest.fixture
def limit(gateway):
    def set_limits(top="", **limits):
        lines = [f"{key} = {value}" for key, value in limits.items()]
        gateway.configure(top, tables="\n".join(["[limits]", *lines]))
        assert gateway.reload() is None

    yield set_limits
    set_limits()


def from_address(url, last):
    return Visitor(url, transport=httpx.HTTPTransport(local_address=f"127.0.0.{last}"))


def connect(gateway, last=1):
    return socket.create_connection(("127.0.0.1", gateway.port), 30, (f"127.0.0.{last}", 0))


def connections_from(gateway, last):
    open_ones = psutil.Process(gateway.process.pid).net_connections("tcp")
    return [one for one in open_ones if one.raddr and one.raddr.ip == f"127.0.0.{last}"]


def assert_too_often(response):
    assert response.status_code == 429
    assert 1 <= int(response.headers["retry-after"]) <= 60


def test_sign_ins_are_limited_by_address(gateway, limit):
    limit(sign_ins_per_minute=3)
    client = from_address(gateway.url, 11)
    assert [client.get("/auth/login").status_code for _ in range(3)] == [200] * 3
    assert_too_often(client.get("/auth/login"))
    assert_too_often(client.get("/auth/callback?state=x"))
    assert from_address(gateway.url, 12).get("/auth/login").status_code == 200


def test_failed_tokens_are_limited_and_a_right_token_still_passes(gateway, wiki, limit):
    limit(failed_tokens_per_minute=3)

    def ask(token, last=13):
        headers = {"Authorization": f"Bearer {token}"}
        return from_address(wiki.url, last).get("/api/v1/pages", headers=headers)

    assert [ask(wrong).status_code for wrong in ("og_a_b", "a.b.c", "guess")] == [401] * 3
    assert_too_often(ask("og_a_b"))
    assert_too_often(ask(KEY))
    assert_too_often(from_address(gateway.url, 13).post("/oauth/token", data={"code": "x"}))
    assert ask(wiki.token()).status_code == ask(KEY, 14).status_code == 200


def test_writes_share_one_rate_by_every_way_in(gateway, wiki, limit):
    person = "person1@example.org"
    gateway.cli("grant", wiki.slug, person, "owner")
    browser, manager = wiki.sign_in(person), gateway.manager(person)
    agent = wiki.bearer(wiki.token("--user", person))
    write = {"name": "write_note", "arguments": {"path": "Tool", "content": "text"}}
    # What is slow the first time must not use up the 20 seconds in which a write comes back.
    assert browser.get("/").status_code == agent.get("/api/v1/pages").status_code == 200
    limit(writes_per_minute=3)
    assert browser.save("Browser", "text").status_code == 302
    assert agent.put("/api/v1/pages/Rest", json={"content": "text"}).status_code == 201
    assert rpc(agent, "tools/call", write).status_code == 200

    head, kept = wiki.git("rev-parse", "HEAD"), browser.save("Browser", "words to keep")
    assert "words to keep" in kept.text
    assert_too_often(kept)
    assert_too_often(agent.delete("/api/v1/pages/Rest"))
    assert_too_often(rpc(agent, "tools/call", write))
    assert_too_often(agent.post("/.git/git-receive-pack", content=b"0000"))
    assert_too_often(manager.patch(f"/api/wikis/{wiki.slug}/settings", json={"name": "New"}))
    assert wiki.git("rev-parse", "HEAD") == head
    read = {"name": "read_note", "arguments": {"path": "Tool"}}
    assert rpc(agent, "tools/call", read).status_code == browser.get("/Tool").status_code == 200
    assert manager.post("/auth/logout").status_code == 303
    assert wiki.sign_in(EDITOR).save("Other", "text").status_code == 302


def status_on(connection):
    with contextlib.suppress(ConnectionError):
        connection.sendall(b"GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n")
    return int(connection.recv(4096)[9:12])


def test_connections_are_limited_for_each_client_and_in_all(make_gateway):
    limits = "[limits]\nconnections = 7\nconnections_per_client = 2"
    gateway = make_gateway(top='trusted_proxies = ["127.0.0.9"]', tables=limits).start()
    with contextlib.ExitStack() as held:

        def statuses(last, count):
            return [status_on(held.enter_context(connect(gateway, last))) for _ in range(count)]

        assert statuses(2, 3) == statuses(3, 3) == [200, 200, 503]
        assert statuses(9, 4) == [200, 200, 200, 503]
    wait_for(lambda: status_on(connect(gateway, 2)) == 200, "the places to be given back")


@pytest.mark.parametrize(("window", "path"), [(0, "/Home/large.bin"), (1, "/api/v1/pages/Home")])
def test_http2_streams_count_as_connections_do(gateway, wiki, limit, window, path):
    limit(connections_per_client=3)
    client, statuses, events = H2Connection(), [], []
    client.initiate_connection()
    client.update_settings({SettingCodes.INITIAL_WINDOW_SIZE: window})
    wiki.commit({"home/large.bin": bytes(1 << 20)})
    get = {":method": "GET", ":scheme": "http", ":authority": wiki.host, ":path": path}
    headers = [*get.items(), ("authorization", f"Bearer {wiki.token()}")]
    with connect(gateway, 30 + window) as connection:
        for number in range(5):
            client.send_headers(1 + 2 * number, headers, end_stream=True)
            connection.sendall(client.data_to_send())
            while len(statuses) <= number:
                events += client.receive_data(connection.recv(65536))
                statuses = [dict(e.headers)[b":status"] for e in events if hasattr(e, "headers")]
    assert statuses == [b"200"] * 3 + [b"503"] * 2


def test_few_refused_saves_are_taken_in_from_one_address(gateway, wiki):
    request = f"POST /Page/save HTTP/1.1\r\nHost: {wiki.host}\r\nAccept: text/html\r\n"
    request += "Sec-Fetch-Site: same-origin\r\nContent-Length: 9999999\r\n\r\ncontent="
    client = from_address(wiki.url, 22)
    with connect(gateway, 22) as a, connect(gateway, 22) as b, connect(gateway, 22) as c:
        for one in (a, b, c):
            one.sendall(request.encode())
        (last,), _, _ = select.select([a, b, c], [], [], 30)
        assert last.recv(12) == b"HTTP/1.1 401"
        assert "my words" in from_address(wiki.url, 23).save("Page", "my words").text
    wait_for(lambda: "my words" in client.save("Page", "my words").text, "the places")


def test_every_kind_of_slow_client_is_let_go(gateway, wiki, limit):
    wiki.commit({"home/large.bin": bytes(30 << 20)})
    limit(slow_client_seconds=1)
    token = f"Bearer {wiki.token()}"
    head = f" HTTP/1.1\r\nHost: {wiki.host}\r\nAuthorization: {token}\r\n"
    shut = H2Connection()
    shut.initiate_connection()
    shut.update_settings({SettingCodes.INITIAL_WINDOW_SIZE: 0})
    get = {":method": "GET", ":scheme": "http", ":authority": wiki.host, ":path": "/Home/large.bin"}
    shut.send_headers(1, [*get.items(), ("authorization", token)], end_stream=True)
    openings = [
        b"",
        b"GET / HTT",
        f"GET /Home/large.bin{head}\r\n".encode(),
        f"PUT /api/v1/pages/Slow{head}Content-Length: 999\r\n\r\n{{".encode(),
        shut.data_to_send(),
    ]

    with contextlib.ExitStack() as held:
        for opening in openings:
            last = held.enter_context(connect(gateway, 20))
            last.sendall(opening)
        # Connections are accepted in order.
        assert last.recv(1)
        wait_for(lambda: not connections_from(gateway, 20), "the gateway to close them")


def test_a_download_that_is_slow_but_steady_is_not_cut_off(gateway, wiki, limit):
    size = 20 << 20
    wiki.commit({"home/large.bin": bytes(size)})
    limit(slow_client_seconds=4)
    narrow = httpx.HTTPTransport(socket_options=[(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 16)])
    client = Visitor(wiki.url, transport=narrow, headers=wiki.bearer().headers)
    received = 0
    with client.stream("GET", "/Home/large.bin") as download:
        for chunk in download.iter_raw(1 << 13):
            received += len(chunk)
            # For over two periods, in which a full send buffer would not drain.
            time.sleep(0.1 if received < 90 << 13 else 0)
    assert received == size


def test_a_client_that_waits_for_a_slow_wiki_is_not_slow(gateway, wiki, limit):
    limit(slow_client_seconds=1)
    client = wiki.bearer()
    assert client.get("/").status_code == 200
    (worker,) = wiki.workers()
    worker.suspend()
    with connect(gateway) as waiting, connect(gateway) as idle:
        request = f"GET /-/changelog HTTP/1.1\r\nHost: {wiki.host}\r\nAuthorization: "
        waiting.sendall(f"{request}{client.headers['authorization']}\r\n\r\n".encode())
        assert idle.recv(1) == b""
        with connect(gateway) as later:
            assert later.recv(1) == b""
        worker.resume()
        assert waiting.recv(12) == b"HTTP/1.1 200"


def test_what_is_too_large_or_too_deep_is_refused(gateway, wiki):
    api = wiki.api()
    with connect(gateway) as client:
        client.sendall(b"GET / HTTP/1.1\r\nHost: localhost\r\nX: " + b"x" * 65_600)
        assert client.recv(12) == b"HTTP/1.1 431"
    huge = [("Host", wiki.host), ("Content-Length", str(1 << 40)), *api.headers.items()]
    for target in ["/Home/attachments", "/api/v1/pages/A", "/mcp", "/.git/git-receive-pack"]:
        assert gateway.raw("POST", target, huge).status == 413
    deep = "[" * 100_000
    assert "nested" in api.put("/pages/Deep", content=deep).json()["error"]
    assert "nested" in wiki.bearer().post("/mcp", content=deep).json()["error"]
    assert "nested" in gateway.manager(OWNER).post("/api/wikis", content=deep[:9999]).text
    assert gateway.anonymous().post("/oauth/register", content=deep[:9999]).status_code == 400
    assert api.put("/pages/Deep", json={"content": f"---\n{'- ' * 9999}x\n---\n"}).is_success
    assert "nested" in api.get("/pages/Deep").json()["warnings"][0]


def test_json_inside_a_string_is_not_parsed_past_the_limits(wiki):
    """serde_json can be built to parse the text under this key."""
    hidden = {"$serde_json::private::RawValue": '"text"'}
    assert wiki.api().put("/pages/A", json={"content": hidden}).status_code == 422


def test_markdown_that_would_make_a_huge_tree_is_read_in_part(wiki):
    table = "|a" * 512 + "\n" + "|-" * 512 + "\n" + "x\n" * 512 + "\n"
    dense = "[[First]]\n\n" + ">" * (15 << 20) + "\n\n[[Last]]"
    wiki.commit({"tables.md": table * 150, "dense.md": dense, "small.md": "|a|b|\n|-|-|\nx"})
    api = wiki.api()
    assert "<table>" in api.get("/pages/Small?html=true").json()["html"]
    assert "<table>" not in api.get("/pages/Tables?html=true").json()["html"]
    page = api.get("/pages/Dense").json()
    assert page["links_to"] == ["First"]
    assert "first million" in page["warnings"][0]


def peak_mib(gateway):
    with open(f"/proc/{gateway.process.pid}/status") as status:
        return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) >> 10


def test_300_mb_up_and_down_leave_the_gateways_memory_flat(gateway, wiki, tmp_path):
    editor, size = wiki.sign_in(EDITOR), 300 << 20
    assert editor.upload("Home", "small.bin", bytes(1 << 20)).status_code == 302
    before, digest = peak_mib(gateway), hashlib.sha1(f"blob {size}\0".encode())
    with open(tmp_path / "large.bin", "w+b") as file:
        file.truncate(size)
        assert editor.upload("Home", "large.bin", file).status_code == 302
    with editor.stream("GET", "/Home/large.bin") as download:
        for chunk in download.iter_raw():
            digest.update(chunk)
    assert digest.hexdigest() == wiki.git("rev-parse", "HEAD:home/large.bin")
    assert peak_mib(gateway) - before < 30
    (wiki.repo / "home/large.bin").unlink()


def png(width, height):
    def chunk(kind, data):
        return (
            struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))
        )

    header = chunk(b"IHDR", struct.pack(">IIBBBBB", width, height, 1, 0, 0, 0, 0))
    rows = zlib.compress(bytes((width + 7) // 8 + 1) * height)
    return b"\x89PNG\r\n\x1a\n" + header + chunk(b"IDAT", rows) + chunk(b"IEND", b"")


def test_an_image_is_not_scaled_to_or_from_too_many_pixels(gateway):
    wiki = gateway.new_wiki("--visibility", "public")
    sizes = {"dot": (1, 1), "tall": (1, 4000), "photo": (6000, 4000), "huge": (9000, 9000)}
    wiki.commit({f"home/{name}.png": png(*size) for name, size in sizes.items()})
    visitor = wiki.anonymous()
    for asked in [
        "Home/dot.png?width=16000&height=16000",
        "Home/dot.png?width=2049",
        "Home/photo.png?width=5400",
        "Home/photo.png?thumbnail=5400&width=1",
        "Home/t/photo.png/5400?size=1",
        "Home/dot.png?height=2049&size=1",
        "Home/dot.png?width=1&height=99999",
        "Home/dot.png?width=1e5",
        f"Home/dot.png?width={'9' * 400}",
        "home/dot.png/?width=16000",
        "Home/tall.png?width=100",
        "Home/huge.png?thumbnail",
        "Home/t/huge.png/80",
    ]:
        refused = visitor.get(f"/{asked}")
        assert (refused.status_code, "too large" in refused.text) == (422, True), asked
    assert visitor.post("/Home/dot.png", data={"width": 16000}).status_code == 422
    for asked, size in {
        "dot.png?width=2048": (2048, 2048),
        "dot.png?thumbnail=99999": (1, 1),
        "photo.png?width=4800": (4800, 3200),
    }.items():
        assert struct.unpack(">II", visitor.get(f"/Home/{asked}").content[16:24]) == size


def test_readers_hold_up_no_write_and_one_address_does_not_take_every_worker(make_gateway):
    gateway = make_gateway(top='trusted_proxies = ["127.0.0.1"]', modules=plugin("misbehaving"))
    wiki = gateway.start().new_wiki("--visibility", "public")
    owner, marks, numbers = wiki.sign_in(OWNER), wiki.folder / "tmp", itertools.count()
    readers = [wiki.sign_in(who) for who in (EDITOR, VIEWER)]

    def hold(pool, client, address):
        """Eight reads, of which each keeps its worker until its mark is removed."""
        for _ in range(8):
            path = f"/-/plugin/misbehaving/read?wait={marks}/mark{next(numbers)}"
            reads.append(pool.submit(client.get, path, headers={"X-Forwarded-For": address}))

    def held():
        return list(marks.glob("mark*"))

    def can_read(client, address):
        return client.get("/-/log", headers={"X-Forwarded-For": address}).status_code == 200

    reads = []
    with ThreadPoolExecutor(32) as pool:
        try:
            hold(pool, wiki.anonymous(), "192.0.2.1")
            wait_for(lambda: len(held()) == 2, "two workers")
            assert can_read(owner, "192.0.2.1")
            for reader in readers:
                hold(pool, reader, "192.0.2.1")
            wait_for(lambda: len(held()) == 3, "three workers")
            assert can_read(wiki.anonymous(), "192.0.2.2")
            assert len(held()) == 3
            hold(pool, wiki.anonymous(), "192.0.2.3")
            wait_for(lambda: len(held()) == 4, "every worker")
            assert owner.save("Page", "text").status_code == 302
            assert not any(read.done() for read in reads)
        finally:

            def release():
                for mark in held():
                    mark.unlink()
                return all(read.done() for read in reads)

            wait_for(release, "the reads")
