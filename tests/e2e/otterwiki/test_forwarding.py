"""What Otterwiki is sent, what it may send back, and `--upstream` wikis."""

import hashlib
import http.client
import random
import socket

import pytest

from harness.gateway import EDITOR, OWNER, PEOPLE, STRANGER, VIEWER
from harness.machine import free_port
from harness.repositories import git, run_git
from harness.upstreams import plain_otterwiki
from harness.visitor import SAME_ORIGIN, Visitor, html

FORGED = [
    (spelling.format(field), value)
    for field, value in [("name", "Forged"), ("email", "forged@x.org"), ("permissions", "ADMIN")]
    for spelling in ["x-otterwiki-{}", "X-OTTERWIKI-{}", "x_otterwiki_{}", "x.otterwiki.{}"]
]


@pytest.fixture(scope="module")
def echoed(gateway, echo):
    return gateway.new_wiki("--upstream", echo.url, "--visibility", "public")


def test_only_our_identity_headers_arrive(gateway, echo, echoed):
    sent = [
        ("Host", echoed.host.upper()),
        ("Cookie", f"theme=dark; {echoed.sign_in(VIEWER).cookie()}; ottergate_login_a=x"),
        ("Cookie", "session=theirs"),
        ("Connection", "x-otterwiki-permissions, x-otterwiki-email, x-listed"),
        ("Accept-Language", "de"),
        *FORGED,
        *((name, "forged") for name in ["X-Listed", "Some_Name", "Proxy", "Proxy-Authorization"]),
        *((name, "forged") for name in ["Keep-Alive", "Upgrade", "TE", "X-Original-URL"]),
        *((name, "forged") for name in ["X-Ottergate-Secret", "X-Request-Id", "X-Otterwiki-New"]),
    ]
    response = gateway.raw("GET", "//a/../B%20c?q=%2F", sent)
    assert echo.seen[-1]["target"] == "/B%20c?q=%2F"
    assert sorted(echo.seen[-1]["headers"]) == [
        ("accept-language", "de"),
        ("cookie", "theme=dark; session=theirs"),
        ("host", echoed.host),
        ("x-forwarded-for", "127.0.0.1"),
        ("x-forwarded-host", echoed.host),
        ("x-forwarded-proto", "http"),
        ("x-otterwiki-email", VIEWER),
        ("x-otterwiki-name", "viewer"),
        ("x-otterwiki-permissions", "READ"),
        ("x-request-id", response.headers["x-request-id"]),
    ]


def test_each_caller_is_named_with_their_rights(echoed):
    for client, email, permissions in [
        (echoed.anonymous(), "anonymous@ottergate.invalid", "READ"),
        (echoed.sign_in(EDITOR), EDITOR, "READ,WRITE,UPLOAD"),
        (echoed.sign_in(OWNER), OWNER, "READ,WRITE,UPLOAD,ADMIN"),
        (echoed.bearer(), OWNER, "READ,WRITE,UPLOAD"),
    ]:
        for path in ["/", "/mcp", "/api/v1/pages"]:
            seen = dict(client.get(path).json()["headers"])
            assert (seen["x-otterwiki-email"], seen["x-otterwiki-permissions"]) == (
                email,
                permissions,
            )
            assert not seen.keys() & {"authorization", "cookie"}


def test_a_user_without_an_email_gets_a_stable_address(gateway, echoed):
    client = echoed.sign_in(PEOPLE[4])
    user = client.me()["user"]["id"]
    gateway.sql("UPDATE users SET email = NULL WHERE id = ?", user)
    seen = dict(client.get("/").json()["headers"])
    assert seen["x-otterwiki-email"] == f"user-{user}@users.ottergate.invalid"


def test_forged_headers_get_nowhere_with_the_real_otterwiki(gateway, wiki):
    forged = [(name, value.replace("ADMIN", "READ,WRITE,ADMIN")) for name, value in FORGED]
    base = [("Host", wiki.host), *SAME_ORIGIN.items(), *forged]
    base.append(("Content-Type", "application/x-www-form-urlencoded"))
    assert gateway.raw("GET", "/", base).status == 401
    viewer, editor = ([*base, ("Cookie", wiki.sign_in(who).cookie())] for who in (VIEWER, EDITOR))
    assert gateway.raw("POST", "/Home/delete", viewer, b"").status == 403
    assert gateway.raw("POST", "/Home/save", editor, b"content=x").status == 302
    assert wiki.git("log", "-1", "--format=%an <%ae>") == f"editor <{EDITOR}>"


def test_a_wiki_sets_only_its_own_cookies(echoed):
    cookies = [
        "ottergate_session=x",
        "__Host-ottergate_session=x; Secure; Path=/",
        "=ottergate_session=x",
        "OTTERGATE_login_a=x",
        "wide=x; Domain=localhost",
        "wide=x;  dOmAiN = .localhost",
        "own=x; Path=/",
    ]
    asked = [*(("Set-Cookie", cookie) for cookie in cookies), ("Clear-Site-Data", '"cookies"')]
    response = echoed.anonymous().get("/", params=asked)
    assert response.headers.get_list("set-cookie") == ["own=x; Path=/"]
    assert "clear-site-data" not in response.headers


def test_no_response_is_for_a_shared_cache(echoed, wiki):
    asked = {"Cache-Control": "Public, s-maxage=9, max-age=5", "CDN-Cache-Control": "max-age=9"}
    response = echoed.anonymous().get("/", params=asked)
    assert response.headers["cache-control"] == "private, max-age=5"
    assert "cdn-cache-control" not in response.headers
    client = wiki.sign_in(VIEWER)
    assert client.get("/").headers["cache-control"] == "private, no-cache"
    assert client.get("/auth/me").headers["cache-control"] == "no-store"


def test_upstream_connections_are_reused(echoed):
    client = echoed.anonymous()
    assert len({client.get("/").json()["port"] for _ in range(30)}) < 5


def test_what_is_safe_to_repeat_is_repeated_and_nothing_else(echo, echoed):
    client = echoed.bearer()
    client.get("/")
    assert client.get("/hang-up").status_code == 200
    client.get("/")
    assert client.post("/hang-up", content=b"x").status_code == 200
    echo.seen.clear()
    assert client.post("/always-hang-up", content=b"x").status_code == 502
    assert len(echo.seen) == 1


def test_a_large_body_streams_to_an_upstream(echoed):
    data = random.Random(1).randbytes(8 << 20)
    for content in (data, iter([data[:100], data[100:]])):
        seen = echoed.bearer().put("/api/v1/pages/x", content=content).json()
        assert seen["sha256"] == hashlib.sha256(data).hexdigest()


def test_an_upstream_that_is_down_is_a_502(gateway):
    wiki = gateway.new_wiki("--upstream", f"http://127.0.0.1:{free_port()}")
    response = wiki.bearer().get("/")
    assert (response.status_code, response.json()["error"]) == (502, "The wiki is not answering")


def test_a_real_otterwiki_works_as_an_upstream(gateway, tmp_path):
    with plain_otterwiki(tmp_path, AUTH_METHOD="PROXY_HEADER", GIT_WEB_SERVER="True") as url:
        wiki = gateway.new_wiki("--upstream", url)
        assert wiki.sign_in(STRANGER).get("/").status_code == 403
        client = wiki.sign_in(EDITOR)
        token = html(client.get("/Home?edit")).select_one("[name=csrf_token]")["value"]
        assert client.send_form("/Home/save", content="text", csrf_token=token).status_code == 302
        assert git(tmp_path / "repo", "log", "-1", "--format=%ae") == EDITOR
        assert not wiki.folder.exists()

        git(
            tmp_path, "clone", f"http://x:{wiki.token('--role', 'viewer')}@{wiki.host}/.git", "copy"
        )
        assert "not allowed" in run_git(tmp_path / "copy", "push").stderr


def test_forwarding_headers_are_believed_only_from_a_trusted_proxy(make_gateway, echo):
    gateway = make_gateway(top='trusted_proxies = ["127.0.0.1"]').start()
    wiki = gateway.new_wiki("--upstream", echo.url, "--visibility", "public")
    proxied = {"X-Forwarded-For": "192.0.2.9, 192.0.2.1", "X-Forwarded-Host": wiki.host}
    seen = dict(Visitor(gateway.url, headers=proxied).get("/Page").json()["headers"])
    assert (seen["x-forwarded-for"], seen["host"]) == ("192.0.2.1", wiki.host)
    assert Visitor(gateway.url, headers={"Via": "1.1 x"}).get("/auth/login").status_code == 403


def test_a_connection_outlives_a_refusal_that_came_before_the_body(gateway, wiki):
    head = f"PUT /api/v1/pages/A HTTP/1.1\r\nHost: {wiki.host}\r\nContent-Length: 50000\r\n\r\n"
    with socket.create_connection(("127.0.0.1", gateway.port), timeout=30) as connection:
        for _ in range(3):
            connection.sendall(head.encode())
            refusal = http.client.HTTPResponse(connection)
            refusal.begin()
            refusal.read()
            assert refusal.status == 401
            connection.sendall(b"a" * 50_000)
