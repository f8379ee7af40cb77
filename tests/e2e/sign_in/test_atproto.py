"""Signing in with ATProto: against the real PDS, and against a server that lies."""

from urllib.parse import urlencode, urlsplit

import pytest
from playwright.sync_api import expect

from harness import peers
from harness.gateway import sql
from harness.machine import free_port
from harness.standins import OwnPds, cause_of_failure
from harness.upstreams import serving
from harness.visitor import html

LOOPBACK = '[outbound]\nallow = ["127.0.0.1"]\n'


@pytest.fixture(scope="module")
def pds(tmp_path_factory):
    with peers.pds(tmp_path_factory.mktemp("pds")) as server:
        yield server


@pytest.fixture
def own():
    with serving(OwnPds) as server:
        OwnPds.reset(server)
        yield server


@pytest.fixture
def platform(make_gateway, pds):
    def start(auth, outbound=LOOPBACK, env=None, by_dns=False):
        gateway = make_gateway(env=env)
        keys = {"kind": "atproto", "plc_url": pds.plc_url} | (
            {} if by_dns else {"handle_resolver": pds.url}
        )
        table = peers.provider_table(gateway.folder, "at", secret=None, **keys)
        gateway.configure(auth=auth, tables=table + outbound)
        return gateway.start()

    return start


def type_handle(page, typed):
    page.get_by_label("handle").fill(typed)
    page.get_by_role("button", name="Continue").click()


def attempt(gateway, typed):
    query = urlencode({"provider": "at", "handle": typed, "return_to": "/auth/me"})
    return gateway.anonymous().open(f"/auth/login?{query}")


def test_a_whole_sign_in_in_chromium_crosses_a_restart_and_keeps_no_token(platform, pds, page):
    ann = pds.account("ann.test")
    gateway = platform("allow_invited = true")
    wiki = gateway.new_wiki()
    gateway.cli("grant", wiki.slug, "@Ann.test", "editor")
    assert "at answers" in gateway.cli("check")

    link = f"{wiki.url}/Home?a=1#part-2"
    page.goto(link)
    type_handle(page, "nobody.test")
    expect(page.get_by_role("alert")).to_contain_text("No account was found")
    type_handle(page, "@Ann.test ")
    pds.walk_in_browser(page, before_accepting=gateway.restart)
    expect(page).to_have_url(link)
    expect(page.locator("#ottergate-account")).to_have_text("ann.test")
    expect(page.locator("#edit-page-btn")).to_be_visible()

    assert gateway.sql("SELECT subject, handle FROM identities") == [(ann["did"], "ann.test")]
    assert gateway.sql("SELECT * FROM tickets") == []
    assert sql(pds.folder / "account.sqlite", "SELECT * FROM token WHERE did = ?", ann["did"]) == []


def test_a_handle_that_changes_hands_carries_no_access(platform, pds, new_page):
    first = pds.account("prize.test")
    gateway = platform('allow = ["@prize.test"]')
    wiki, later = gateway.new_wiki(), gateway.new_wiki()
    gateway.cli("grant", wiki.slug, "@prize.test", "editor")

    def visit(typed):
        page = new_page()
        page.goto(wiki.url)
        type_handle(page, typed)
        pds.walk_in_browser(page)
        return page

    expect(visit("prize.test").locator("#edit-page-btn")).to_be_visible()
    pds.rename(first, "moved.test")
    pds.account("prize.test")
    gateway.cli("grant", later.slug, "@prize.test", "editor")
    assert gateway.listing("explain", later.slug, first["did"])["permissions"] == []

    expect(visit("prize.test").locator("h1")).to_have_text("This account may not sign in here")
    expect(visit(first["did"]).locator("#ottergate-account")).to_have_text("moved.test")


def test_under_https_the_gateway_is_a_confidential_client(platform, pds, page):
    did = pds.account("confide.test")["did"]
    # Nothing is sent to this name: the PDS and the test both ask the gateway directly.
    host = "wiki.internal"
    env = {"OTTERGATE_PUBLIC_URL": f"https://{host}"}
    gateway = platform(f'allow = ["{did}"]', env=env)
    (pds.folder / "gateway-port").write_text(str(gateway.port))
    start = gateway.raw("GET", "/auth/login?provider=at&handle=confide.test", [("Host", host)])
    assert "client-metadata.json" in start.headers["location"], gateway.log()
    cookie = start.headers["set-cookie"].split(";")[0]

    page.goto(start.headers["location"])
    with page.expect_request(f"https://{host}/auth/callback*") as sent_back:
        pds.walk_in_browser(page)
    target = f"/auth/callback?{urlsplit(sent_back.value.url).query}"
    done = gateway.raw("GET", target, [("Host", host), ("Cookie", cookie)])
    assert done.headers["set-cookie"].startswith("__Host-ottergate_session=")
    assert '"d"' not in gateway.raw("GET", "/auth/atproto/jwks.json", [("Host", host)]).text


def test_a_did_web_and_a_handle_in_dns(platform, own):
    port = free_port()
    gateway = platform(
        "open_signup = true", f'{LOOPBACK}dns_server = "127.0.0.1:{port}"', by_dns=True
    )
    records = [(f"_atproto.{name}.test", f"did={own.did}") for name in ("own", "alias")]
    with peers.dns_server(port, records):
        assert attempt(gateway, "own.test").json()["user"]["handle"] == "own.test"
        assert "does not claim it" in attempt(gateway, "alias.test").text
        assert "No account was found" in attempt(gateway, "missing.test").text
        own.lies = {"handle": "famous.test"}
        assert attempt(gateway, own.did).json()["user"]["handle"] is None


def test_a_server_cannot_claim_someone_elses_did(platform, pds, own):
    victim = pds.account("victim.test")["did"]
    gateway = platform(f'allow = ["{victim}", "@victim.test"]')
    for lies in [{"sub": victim}, {"handle": "victim.test"}]:
        own.lies = lies
        assert attempt(gateway, own.did).status_code == 403, lies
    for lies, cause in [
        ({"id": victim, "sub": victim}, "is another DID's"),
        ({"issuer": pds.url, "iss": pds.url, "sub": victim}, "claims another's name"),
    ]:
        own.lies = lies
        assert attempt(gateway, own.did).status_code == 502, lies
        assert cause in cause_of_failure(gateway)
    assert gateway.listing("user", "list") == []

    gateway = platform("open_signup = true")
    for lies, status in [({"iss": pds.url}, 403), ({"scope": "other"}, 403), ({}, 200)]:
        own.lies = lies
        assert attempt(gateway, own.did).status_code == status, lies


def test_a_typed_name_cannot_reach_a_private_address(platform, own):
    gateway = platform("open_signup = true", outbound="")
    assert attempt(gateway, own.did).status_code == 502
    assert "not a public HTTPS address" in cause_of_failure(gateway)
    page = attempt(gateway, f'"><b>127.0.0.1:{own.port}')
    assert html(page).select_one("[name=handle]")["value"].startswith('"><b>')
    assert own.seen == []


def test_a_link_from_elsewhere_only_fills_the_form_in(platform, own, page):
    gateway = platform("open_signup = true")
    page.goto(f"{gateway.url}/auth/login?{urlencode({'provider': 'at', 'handle': own.did})}")
    expect(page.get_by_label("handle")).to_have_value(own.did)
    assert gateway.sql("SELECT * FROM tickets") == gateway.sql("SELECT * FROM sessions") == []


def test_a_newly_listed_handle_means_the_user_who_has_it(platform, pds, page):
    account = pds.account("early.test")
    gateway = platform("open_signup = true")
    page.goto(f"{gateway.url}/app")
    type_handle(page, "early.test")
    pds.walk_in_browser(page)
    expect(page.locator("h1")).to_have_text("My wikis")
    text = gateway.config.read_text().replace("open_signup = true", 'allow = ["@early.test"]')
    gateway.config.write_text(text)
    gateway.restart()
    page.reload()
    expect(page.locator("h1")).to_have_text("My wikis")

    pds.rename(account, "later.test")
    assert "no user" in gateway.refused("wiki", "create", "theirs", "--owner", "@early.test")
