"""Hosts, paths, and the routes of Otterwiki that are closed."""

import re

import httpx
import pytest

from harness.gateway import EDITOR, OWNER, VIEWER
from harness.upstreams import otterwiki_routes
from harness.visitor import Visitor

POST_ONLY = ["/<>/draft"]
CLOSED = """
    /-/admin/mail_preferences /-/admin/permissions_and_registration
    /-/admin/repository_management /-/admin/user_management /-/admin/plugin/<>/<>
    /-/user/ /-/user/<> /-/api/v1/pull/<> /-/register /-/lost_password /-/confirm_email/<>
    /-/recover_password/<> /-/request_confirmation_link/<> /.well-known/change-password
""".split()  # noqa: SIM905
OWNERS = ["/-/admin", "/-/admin/sidebar_preferences", "/-/admin/content_and_editing"]
OURS = ["/-/login", "/-/logout"]
OPEN = """
    / /robots.txt /sitemap.xml /favicon.ico /manifest.webmanifest /static/<>
    /-/healthz /-/about /-/syntax /-/help /-/help/<> /-/settings /-/housekeeping
    /-/housekeeping/security-check /-/log /-/log/<> /-/changelog /-/changelog/<>
    /-/changelog/feed.rss /-/changelog/feed.atom /-/index /-/create /-/commit/<> /-/revert/<>
    /-/search /-/search/<> /-/plugin/<>/<> /-/plugin-static.css
    /<> /<>/view /<>/view/<> /<>/history /<>/diff/<>/<> /<>/rename /<>/rename/ /<>/delete
    /<>/delete/ /<>/blame /<>/blame/ /<>/blame/<> /<>/edit /<>/edit/<> /<>/save /<>/preview
    /<>/draft/discard /<>/source /<>/source/<> /<>/a/<> /<>/a/<>/<> /<>/t/<>
    /<>/t/<>/<> /<>/attachment/<> /<>/attachments /<>/inline_attachment
    /.git /.git/info/refs /.git/git-upload-pack /.git/git-receive-pack
""".split()  # noqa: SIM905


def test_every_route_of_the_real_otterwiki_is_classified(gateway, echo, tmp_path):
    rules = {re.sub("<[^>]+>", "<>", rule) for rule in otterwiki_routes(tmp_path)}
    assert rules == {*CLOSED, *POST_ONLY, *OWNERS, *OURS, *OPEN}

    # Against a server that answers everything, whatever gets through shows.
    wiki = gateway.new_wiki("--upstream", echo.url)
    owner, editor, nobody = wiki.sign_in(OWNER), wiki.sign_in(EDITOR), wiki.anonymous()
    for rule in rules:
        path = rule.replace("<>", "abc")
        statuses = [client.get(path).status_code for client in (owner, editor, nobody)]
        assert statuses == (
            [404, 404, 404] if rule in CLOSED + POST_ONLY
            else [200, 403, 401] if rule in OWNERS
            else [303, 303, 303] if rule in OURS
            else [200, 200, 401]
        ), rule  # fmt: skip


def spellings(path):
    rest = path.removeprefix("/")
    yield from (path, f"{path}/", f"{path}?x=1", f"{path}/.", f"{path};x", f"{path}%20")
    yield from (f"//{rest}", f"/%2F{rest}", f"/./{rest}", f"/x/../{rest}", f"/x/%2e%2E/{rest}")
    yield from (path.replace("/", "//"), "/" + rest.replace("/", "%2f"), path.upper())
    yield path.replace("_", "%5F").replace("-", "%2D")
    yield "/" + "".join(f"%{ord(char):02x}" for char in rest)


def test_every_spelling_of_a_closed_route_is_404_for_any_role_and_method(gateway, wiki):
    cookies = [wiki.sign_in(who).cookie() for who in (OWNER, VIEWER)] + ["none=1"]
    paths = [rule.replace("<>", "1") for rule in CLOSED if rule.startswith("/-/")]
    for path in [*paths, "/-/admin/unknown", "/-/users"]:
        for target in [*spellings(path), wiki.url + path]:
            for method, cookie in zip(
                ["GET", "POST", "HEAD", "OPTIONS"], cookies * 2, strict=False
            ):
                headers = [("Host", wiki.host), ("Cookie", cookie), ("Origin", wiki.url)]
                assert gateway.raw(method, target, headers).status == 404, (method, target)
    assert wiki.workers() == []


def test_a_header_cannot_change_the_path_that_was_judged(gateway, wiki):
    headers = [("Host", wiki.host), ("Cookie", wiki.sign_in(OWNER).cookie())]
    for name in ["SCRIPT_NAME", "Script-Name", "X-Script-Name"]:
        response = gateway.raw("GET", "/x/-/admin/mail_preferences", [*headers, (name, "/x")])
        assert (response.status, "mail_server" in response.text) == (404, False)
    for target in ["/-/admin/user_management%0a", "/a%00", "/%ff"]:
        assert gateway.raw("GET", target, headers).status == 400


def test_a_safe_method_cannot_write(gateway, wiki):
    owner = wiki.sign_in(OWNER)
    owner.upload("Home", "keep.txt", b"keep")
    headers = [("Host", wiki.host), ("Cookie", owner.cookie()), ("Sec-Fetch-Site", "same-site")]
    form = [*headers, ("Content-Type", "application/x-www-form-urlencoded")]
    assert gateway.raw("GET", "/Home/attachment/keep.txt", form, b"delete=1").status == 200
    assert (wiki.repo / "home/keep.txt").exists()

    owner.send_form("/Home/draft", content="hours of work")
    assert gateway.raw("GET", "/Home/draft", headers).status == 404
    assert [text for _, text in wiki.drafts()] == ["hours of work"]

    assert gateway.raw("HEAD", "/-/admin/sidebar_preferences", headers).status == 200
    assert gateway.raw("head", "/-/admin/sidebar_preferences", headers).status == 405
    assert list(wiki.preferences()) == ["SITE_NAME"]


def test_otterwikis_own_sign_in_and_out_lead_to_ours(wiki):
    client = wiki.sign_in(OWNER)
    assert client.get("/-/login?next=/A").headers["location"] == "/auth/login?return_to=%2FA"
    assert client.get("/-/logout").headers["location"] == "/auth/logout"
    assert client.send_form("/-/settings", name="x").status_code == 404


def test_hosts(gateway, wiki):
    cookie = ("Cookie", wiki.sign_in(OWNER).cookie())

    def status(*hosts, target="/"):
        return gateway.raw("GET", target, [*(("Host", host) for host in hosts), cookie]).status

    name = f"{wiki.slug}.localhost"
    assert [status(host) for host in (name.upper(), f"{name}.:{gateway.port}")] == [200, 200]
    for unknown in ["nope.localhost", f"a.{name}", f"{name}.example.com", "127.0.0.1", "x"]:
        assert status(unknown) == 404
    assert [status(), status(name, "localhost"), status(f"a@{name}")] == [400, 400, 400]
    assert status(name, target="http://localhost/") == 400

    health = [status(host, target="/healthz") for host in ("localhost", "127.0.0.1", "x.test")]
    assert health == [200, 200, 404]


def test_the_gateway_takes_only_its_own_exact_routes(wiki):
    client = wiki.sign_in(EDITOR)
    for page in ["Auth", "auth/design", "Auth/Login", "api/design", "app", "healthz", "Mcp"]:
        assert client.save(page, f"the page {page}").status_code == 302
        assert f"the page {page}" in client.get(f"/{page}").text


def test_an_attachment_cannot_become_a_service_worker(wiki):
    client = wiki.sign_in(EDITOR)
    client.upload("auth", "worker.js", b"// script")
    assert client.get("/auth/worker.js").status_code == 200
    assert client.get("/auth/worker.js", headers={"Service-Worker": "script"}).status_code == 404


def test_a_root_wiki_is_on_the_platform_host_too(make_gateway):
    gateway = make_gateway(top='root_wiki = "main"').start()
    wiki = gateway.new_wiki(slug="main")
    assert gateway.anonymous().get("/").status_code == 401
    client = gateway.sign_in(EDITOR)
    assert client.save("App", "on the platform host").status_code == 302
    assert f'href="{gateway.url}/App"' in client.get("/App").text
    assert "My wikis</h1>" in client.get("/app").text
    assert client.get("/-/admin/user_management").status_code == 404
    assert f'href="{wiki.url}/App"' in client.open(f"{wiki.url}/App").text

    token = Visitor(gateway.url, headers={"Authorization": f"Bearer {wiki.token()}"})
    assert [token.get(path).status_code for path in ("/App", "/app")] == [200, 401]


@pytest.mark.parametrize("path", ["/", "/-/admin/user_management", "/auth/me"])
def test_http2_gives_the_same_answers(wiki, path):
    old = wiki.sign_in(OWNER)
    # HTTP/2 may split the cookie header.
    headers = httpx.Headers([("Cookie", "a=b"), ("Cookie", old.cookie())])
    response = Visitor(wiki.url, http1=False, http2=True, headers=headers).get(path)
    assert response.http_version == "HTTP/2"
    assert response.status_code == old.get(path).status_code
    assert ("owner" in response.text) == ("owner" in old.get(path).text)
