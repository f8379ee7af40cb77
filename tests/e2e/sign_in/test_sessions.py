"""Signing in and out, the hand-off to wiki hosts, and CSRF."""

import signal
import time
from urllib.parse import quote

import jwt
import pytest
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from harness.gateway import EDITOR, OWNER, PEOPLE, VIEWER
from harness.machine import wait_for
from harness.visitor import NAVIGATION, Visitor, html

DAY = 24 * 3600


def handoff_link(client, wiki):
    """Takes a browser that is signed in on the platform host up to the hand-off's last step."""
    to_platform = client.get(f"{wiki.url}/auth/login?return_to=/auth/me").headers["location"]
    return client.get(to_platform).headers["location"]


def test_a_person_lands_on_the_link_they_asked_for(wiki):
    client = wiki.anonymous()
    picker = client.open("/Home/source?raw&x=%26")
    assert [button["value"] for button in html(picker).select("button[name=email]")][:-1] == PEOPLE
    landed = client.submit(picker, email="Editor@Example.COM")
    assert (str(landed.url), landed.status_code) == (f"{wiki.url}/Home/source?raw&x=%26", 200)

    cookies = [value for hop in landed.history for value in hop.headers.get_list("set-cookie")]
    assert len(cookies) == 2
    for cookie in cookies:
        assert cookie.endswith("; HttpOnly; SameSite=Lax")
        assert "domain" not in cookie.split(";", 1)[1].lower()
    assert client.session_token() != client.session_token("localhost")


def test_a_session_is_an_rs256_jwt_whose_secrets_are_not_stored(gateway, wiki):
    client = wiki.sign_in(EDITOR)
    assert not [one for one in gateway.data.glob("keys/*") if one.stat().st_mode & 0o077]
    key = load_pem_private_key(gateway.key("signing-0001.pem").encode(), None)
    claims = jwt.decode(client.session_token(), key.public_key(), ["RS256"], audience=wiki.url)
    stored = gateway.database_bytes()
    for secret in (claims["sid"], client.me()["csrf_token"]):
        assert secret.encode() not in stored

    header = jwt.get_unverified_header(client.session_token())
    forgeries = [
        jwt.encode(claims, None, "none", {"kid": header["kid"], "typ": header["typ"]}),
        jwt.encode(claims, "k" * 32, "HS256", {"kid": header["kid"], "typ": header["typ"]}),
        jwt.encode(claims, key, "RS256", header | {"typ": "at+jwt"}),
        jwt.encode(claims | {"sid": "other"}, key, "RS256", header),
        client.session_token()[:-4] + "AAAA",
        client.session_token("localhost"),
    ]
    for forgery in forgeries:
        assert wiki.bearer(forgery).get("/").json()["error"] == "Invalid token"
    assert wiki.bearer(client.session_token()).post("/A/save", data={"content": "x"}).is_redirect


def test_a_session_slides_thirty_days_from_its_last_use(gateway, wiki):
    client = wiki.sign_in(EDITOR)
    newest = "id = (SELECT max(id) FROM sessions)"
    gateway.sql(f"UPDATE sessions SET last_used_at = ? WHERE {newest}", int(time.time()) - 29 * DAY)
    assert client.get("/").status_code == 200
    last_use = f"SELECT last_used_at FROM sessions WHERE {newest}"
    wait_for(lambda: gateway.sql(last_use)[0][0] > time.time() - DAY, "the use to be noted")
    gateway.restart()

    gateway.sql(f"UPDATE sessions SET last_used_at = ? WHERE {newest}", int(time.time()) - 30 * DAY)
    assert client.get("/").json()["error"] == "Not authenticated"
    assert wiki.bearer(client.session_token()).get("/").json()["error"] == "Token expired"


def test_a_stale_cookie_is_anonymous_and_a_bad_authorization_is_not(gateway):
    wiki = gateway.new_wiki("--visibility", "public")
    stale = Visitor(wiki.url, headers={"Cookie": "ottergate_session=junk"})
    assert stale.get("/").status_code == 200
    assert stale.me() == {"authenticated": False, "user": None}
    client = wiki.sign_in(OWNER)
    for bad in ["Bearer junk", "Bearer", "Basic !", "Digest x", "Bearer og_1_2"]:
        response = client.get("/", headers=NAVIGATION | {"Authorization": bad})
        assert response.status_code == 401, bad


def test_signing_out_ends_the_session_on_every_host(gateway):
    first, second = gateway.new_wiki(), gateway.new_wiki()
    client, other_browser = first.sign_in(EDITOR), first.sign_in(EDITOR)
    client.open(f"{second.url}/auth/login?return_to=/auth/me")
    copied = first.bearer(client.session_token())
    assert client.me(second.url)["authenticated"]

    page = client.submit(client.open("/-/logout"))
    assert "You are signed out" in page.text
    assert not any(client.me(url)["authenticated"] for url in (first.url, second.url, gateway.url))
    assert copied.get("/auth/me").status_code == 401
    assert other_browser.me()["authenticated"]

    gateway.cli("user", "sign-out", EDITOR)
    assert not other_browser.me()["authenticated"]


def test_signing_out_needs_this_hosts_csrf_token(gateway, wiki):
    client = wiki.sign_in(EDITOR)
    for token in ["", "wrong", client.me(gateway.url)["csrf_token"]]:
        assert client.send_form("/auth/logout", csrf_token=token).status_code == 403
    token = {"X-CSRF-Token": client.me()["csrf_token"]}
    assert client.post("/auth/logout", headers=token | {"Origin": gateway.url}).status_code == 403
    assert client.me()["authenticated"]
    assert client.post("/auth/logout", headers=token | {"Origin": wiki.url}).is_redirect
    assert not client.me()["authenticated"]


def test_a_write_that_rides_on_a_cookie_must_be_same_origin(gateway, wiki):
    client, sibling = wiki.sign_in(EDITOR), gateway.new_wiki()
    for headers in [
        {},
        {"Sec-Fetch-Site": "same-site"},
        {"Sec-Fetch-Site": "cross-site", "Origin": wiki.url},
        {"Sec-Fetch-Site": "none"},
        {"Origin": sibling.url},
        {"Origin": gateway.url},
        {"Origin": "null"},
        {"Origin": f"http://{wiki.slug}.localhost:1"},
        {"Origin": wiki.url.replace("http", "https")},
        {"Referer": wiki.url},
    ]:
        response = client.post(
            "/Page/save", data={"content": "planted"}, headers=NAVIGATION | headers
        )
        assert (response.status_code, "planted" in response.text) == (403, False), headers
    assert not (wiki.repo / "page.md").exists()
    assert client.post(
        "/Page/save", data={"content": "x"}, headers={"Origin": wiki.url}
    ).is_redirect


def test_a_handoff_signs_in_no_other_browser(gateway, wiki):
    link = handoff_link(gateway.sign_in(EDITOR), wiki)
    nobody = wiki.anonymous()
    nobody.open(link)
    assert not nobody.me()["authenticated"]
    link = handoff_link(gateway.sign_in(EDITOR), wiki)
    assert gateway.sign_in(VIEWER).open(link).json()["user"]["email"] == VIEWER


def test_a_browser_that_drops_the_wikis_cookies_is_told_so(gateway, wiki):
    client = gateway.sign_in(EDITOR)
    client.event_hooks["request"] = [
        lambda request: request.url.host == "localhost" or request.headers.pop("cookie", None)
    ]
    assert "Allow cookies" in client.open(f"{wiki.url}/auth/login").text


def test_many_tabs_sign_in_at_once_with_few_cookies(wiki):
    client = wiki.anonymous()
    # They all start before any has a cookie.
    starts = [wiki.anonymous().get(f"/auth/login?return_to=/auth/me?{n}") for n in range(30)]
    for start in starts:
        client.cookies.extract_cookies(start)
    pickers = [client.open(start.headers["location"]) for start in starts]
    for n, picker in enumerate(pickers):
        landed = client.submit(picker, email=EDITOR)
        assert (landed.url.query, landed.json()["authenticated"]) == (str(n).encode(), True)
    assert len(client.cookies.jar) <= 6


@pytest.mark.parametrize(
    "return_to",
    [
        "https://example.com/",
        "//example.com",
        "/\\example.com",
        "/\t/example.com",
        "javascript:alert(1)",
        "http://localhost:PORT@example.com/",
        "http://localhost.example.com:PORT/",
        "http://nosuchwiki.localhost:PORT/x",
        "http://localhost:1/x",
        "/x\r\nSet-Cookie: a=b",
    ],
)
def test_return_to_names_one_of_our_hosts_or_becomes_the_root(gateway, return_to):
    return_to = return_to.replace("PORT", str(gateway.port))
    client = gateway.anonymous()
    assert (
        client.send_form("/auth/login", email=OWNER, return_to=return_to).headers["location"] == "/"
    )
    assert client.get(f"/auth/login?return_to={quote(return_to)}").headers["location"] == "/"


def test_the_dev_picker_has_its_guards(gateway, wiki):
    client = gateway.anonymous()
    assert client.send_form("/auth/login", email="other@example.com").status_code == 403
    assert client.send_form(f"{wiki.url}/auth/login", email=OWNER).status_code == 405
    for name, value in [
        ("Sec-Fetch-Site", "cross-site"),
        ("Origin", wiki.url),
        ("X-Forwarded-For", "192.0.2.1"),
        ("X-Forwarded-Host", "example.com"),
        ("Forwarded", "for=192.0.2.1"),
        ("X-Real-IP", "192.0.2.1"),
        ("Via", "1.1 tunnel"),
    ]:
        response = client.post("/auth/login", data={"email": OWNER}, headers={name: value})
        assert response.status_code == 403, name
    gateway.cli("user", "add", PEOPLE[9])
    gateway.cli("user", "disable", PEOPLE[9])
    assert "disabled" in client.send_form("/auth/login", email=PEOPLE[9]).text
    assert not client.cookies
    assert wiki.sign_in(OWNER).get("/", headers={"Via": "1.1 tunnel"}).status_code == 403


def test_sessions_and_handoffs_survive_a_killed_gateway(gateway, wiki):
    client, halfway = wiki.sign_in(EDITOR), gateway.sign_in(VIEWER)
    link = handoff_link(halfway, wiki)
    gateway.stop(signal.SIGKILL)
    gateway.start()
    assert client.save("Page", "after the restart").status_code == 302
    assert halfway.open(link).json()["user"]["email"] == VIEWER


def test_text_saved_after_the_session_ended_is_handed_back(gateway, wiki):
    client, text = wiki.sign_in(EDITOR), "\n# Mine </textarea><script>x</script> & ü"
    gateway.cli("user", "sign-out", EDITOR)
    refused = client.save("Page", text, "My message")
    assert (refused.status_code, "<script>x" in refused.text) == (401, False)
    client.sign_in(EDITOR).submit(refused)
    assert wiki.git("show", "HEAD:page.md") == text.strip()
    assert wiki.git("log", "-1", "--format=%s") == "My message"
    assert "kept" in html(wiki.sign_in(VIEWER).save("Page", "kept")).textarea.text
