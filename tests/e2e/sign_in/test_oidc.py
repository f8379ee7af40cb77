"""Signing in with the real oidc-provider: the flow, admission, groups and linking."""

import pytest
from playwright.sync_api import expect

from harness.gateway import OWNER
from harness.machine import free_port
from harness.peers import oidc_provider, provider_table
from harness.visitor import NAVIGATION, html

ALLOW = 'allow = ["domain:example.com"]'


@pytest.fixture
def platform(make_gateway, oidc):
    def start(auth=ALLOW, more=lambda gateway: "", **keys):
        gateway = make_gateway()
        gateway.providers = oidc.table(gateway, **keys) + more(gateway)
        gateway.configure(auth=auth, tables=gateway.providers)
        return gateway.start()

    return start


def sign_in(oidc, place, login, client=None):
    client = client or place.anonymous()
    start = "/auth/login?return_to=/auth/me" + "&provider=company" * (not hasattr(place, "slug"))
    client.landed = oidc.walk(client, client.open(start), login)
    return client


def test_a_whole_sign_in_in_chromium_crosses_a_restart(platform, oidc, page):
    gateway = platform()
    wiki = gateway.new_wiki()
    oidc.account("editor", "Editor@Example.COM", name="Zoë 山田")
    link = f"{wiki.url}/Home?a=1&b=%20#part-2"
    page.goto(link)
    page.locator("[name=login]").wait_for()
    gateway.restart()
    oidc.walk_in_browser(page, "editor")
    expect(page).to_have_url(link)
    expect(page.locator("#ottergate-account")).to_have_text("Zoë 山田")

    page.wait_for_load_state()
    page.locator("#ottergate-account").click()
    page.get_by_role("link", name="Sign out").click()
    expect(page.locator("h1")).to_have_text("You are signed out")
    assert gateway.sql("SELECT * FROM sessions") == []
    page.get_by_role("link", name="Use another account").click()
    expect(page.locator("[name=login]")).to_be_visible()


def test_a_cross_site_form_post_comes_back_in_chromium(platform, oidc, page):
    gateway = platform(form_post=True)
    page.goto(f"{gateway.url}/app")
    oidc.walk_in_browser(page, oidc.account("poster"))
    expect(page.locator("h1")).to_have_text("My wikis")


def test_two_tabs_both_succeed_and_dozens_leave_few_cookies(platform, oidc):
    gateway = platform()
    client = gateway.anonymous()
    starts = [gateway.anonymous().get(f"/auth/login?return_to=/auth/me?{n}") for n in range(2)]
    for start in starts:
        client.cookies.extract_cookies(start)
    for _ in range(40):
        assert client.get("/auth/login").headers["location"].startswith(oidc.url)
    assert [len(cookie.value) for cookie in client.cookies.jar] == [43, 43]

    for n, start in enumerate(starts):
        landed = oidc.walk(client, client.open(start.headers["location"]), oidc.account("tabs"))
        assert (landed.url.query.decode(), landed.json()["authenticated"]) == (str(n), True)
    assert len(gateway.sql("SELECT * FROM sessions")) == 1


def test_a_state_is_good_once_in_its_own_browser_for_ten_minutes(platform, oidc):
    gateway = platform()
    client = sign_in(oidc, gateway, oidc.account("state"))
    (used,) = [hop.url for hop in client.landed.history if hop.url.path == "/auth/callback"]
    gateway.cli("user", "sign-out", "state@example.com")

    def callback():
        to_provider = client.get("/auth/login?return_to=https://example.com/").headers["location"]
        return client.get(to_provider, headers=NAVIGATION).headers["location"]

    assert "used up" in client.open(used).text
    assert "used up" in client.open("/auth/callback?code=x&state=made-up").text
    other_browser = gateway.anonymous()
    other_browser.get("/auth/login")
    assert "did not begin in this browser" in other_browser.open(callback()).text
    late = callback()
    gateway.sql("UPDATE tickets SET expires_at = expires_at - 600")
    assert "used up" in client.open(late).text
    assert client.get(callback().split("&iss=")[0]).status_code == 403
    assert gateway.sql("SELECT * FROM sessions") == []
    assert client.get(callback()).headers["location"] == "/"


def test_admission(platform, oidc):
    lists = 'allow = ["Ann@Example.org", "*@example.net", "group:staff"]\noperators = ["op@x.org"]'
    gateway = platform(lists)
    gateway.cli("grant", gateway.new_wiki().slug, "guest@x.org", "viewer")
    for login, email, claims, admitted in [
        ("exact", "ann@example.ORG", {}, True),
        ("domain", "any@example.net", {}, True),
        ("group", "member@x.org", {"groups": ["other", "staff"]}, True),
        ("operator", "op@x.org", {}, True),
        ("other", "bo@example.org", {"groups": ["Staff"]}, False),
        ("subdomain", "any@sub.example.net", {}, False),
        ("suffix", "any@notexample.net", {}, False),
        ("unverified", "new@example.net", {"email_verified": False}, False),
        ("silent", "new@example.net", {"email_verified": None}, False),
        ("invited", "guest@x.org", {}, False),
    ]:
        client = sign_in(oidc, gateway, oidc.account(login, email, **claims))
        assert client.landed.status_code == (200 if admitted else 403), login
        assert client.me()["authenticated"] == admitted, login
        assert not admitted or client.me()["user"]["operator"] == (login == "operator")
    assert len(gateway.listing("user", "list")) == 5
    assert gateway.sql("SELECT 1 FROM grants WHERE subject = 'guest@x.org'")


def test_invited_people_come_in_if_permitted_and_for_as_long_as_they_are_invited(platform, oidc):
    gateway = platform("allow_invited = true")
    wiki = gateway.new_wiki("--visibility", "internal")
    gateway.cli("grant", wiki.slug, "Guest@x.org", "editor")
    gateway.cli("grant", wiki.slug, "everyone", "viewer")
    assert sign_in(oidc, wiki, oidc.account("uninvited")).landed.status_code == 403
    clients = [sign_in(oidc, wiki, oidc.account("guest", "guest@x.org"))]
    clients.append(wiki.bearer(wiki.token("--user", "guest@x.org")))
    assert [client.me()["permissions"][-1] for client in clients] == ["UPLOAD", "UPLOAD"]
    gateway.cli("revoke", wiki.slug, "guest@x.org")
    assert [client.get("/").status_code for client in clients] == [401, 401]


def test_an_unverified_address_merges_nothing_even_with_open_signup(platform, oidc):
    gateway = platform("open_signup = true")
    wiki = gateway.new_wiki()
    gateway.cli("grant", wiki.slug, "domain:example.com", "viewer")
    me = sign_in(oidc, wiki, oidc.account("claimer", OWNER, email_verified=False)).me()
    assert (me["authenticated"], me["user"]["email"], me["permissions"]) == (True, None, [])
    assert "ADMIN" in sign_in(oidc, wiki, oidc.account("owner")).me()["permissions"]

    heir = sign_in(oidc, wiki, oidc.account("heir", OWNER))
    assert "user unlink" in heir.landed.text
    gateway.cli("user", "unlink", OWNER)
    assert "ADMIN" in sign_in(oidc, wiki, "heir").me()["permissions"]


def test_removal_from_the_list_holds_sessions_and_tokens(platform, oidc):
    gateway = platform('allow = ["editor@example.com", "viewer@example.com"]')
    wiki = gateway.new_wiki()
    gone = [
        sign_in(oidc, wiki, oidc.account("editor")),
        wiki.bearer(wiki.token("--user", "editor@example.com")),
    ]
    # The owner was added by the operator, and was never on the list.
    staying = [sign_in(oidc, wiki, oidc.account("viewer")), wiki.bearer()]
    for auth, status in [('allow = ["viewer@example.com"]', 401), (ALLOW, 200)]:
        gateway.configure(auth=auth, tables=gateway.providers)
        gateway.restart()
        assert [client.get("/").status_code for client in gone + staying] == [
            status,
            status,
            200,
            200,
        ]


def test_a_dev_session_does_not_reach_production(make_gateway, oidc):
    gateway = make_gateway().start()
    client = gateway.sign_in(OWNER)
    gateway.configure(auth=ALLOW, tables=oidc.table(gateway))
    gateway.restart()
    assert not client.me()["authenticated"]
    assert client.send_form("/auth/login", email=OWNER).status_code == 405


def test_groups_and_addresses_are_refreshed_at_each_sign_in(platform, oidc):
    gateway = platform('allow = ["group:staff"]')
    wiki = gateway.new_wiki()
    gateway.cli("grant", wiki.slug, "group:writers", "write")
    gateway.cli("grant", wiki.slug, "domain:example.com", "viewer")
    first = sign_in(oidc, wiki, oidc.account("mover", groups=["staff", "writers"]))
    assert first.me()["permissions"] == ["READ", "WRITE"]
    sign_in(oidc, wiki, oidc.account("mover", groups=["staff"]))
    assert first.me()["permissions"] == ["READ"]
    sign_in(oidc, wiki, oidc.account("mover", "moved@x.org", groups=["staff"]))
    assert (first.me()["user"]["email"], first.me()["permissions"]) == ("moved@x.org", [])
    sign_in(oidc, wiki, oidc.account("mover", groups=[]))
    assert not first.me()["authenticated"]


def test_a_second_provider_is_linked_to_a_signed_in_account(platform, oidc):
    with oidc_provider() as second:
        gateway = platform(more=lambda gateway: second.table(gateway, "second", name="A & <b>"))
        choices = [
            button.text for button in html(gateway.anonymous().open("/app")).select("button")
        ]
        assert choices == ["Continue with company", "Continue with A & <b>"]

        def link(client, login):
            return second.walk(
                client, client.submit(client.open("/app/account"), "[action$=link]"), login
            )

        def through_second(login):
            client = gateway.anonymous()
            return second.walk(
                client, client.open("/auth/login?provider=second&return_to=/auth/me"), login
            )

        ann = sign_in(oidc, gateway, oidc.account("ann"))
        # The same subject at another issuer is someone else.
        second.account("ann", "private@elsewhere.org")
        assert through_second("ann").status_code == 403
        assert ann.send_form("/auth/link", provider="second").status_code == 403
        assert "private@elsewhere.org" in link(ann, "ann").text
        assert through_second("ann").json()["user"] == ann.me()["user"]

        bo = sign_in(oidc, gateway, oidc.account("bo"))
        assert "another user" in link(bo, "ann").text
        assert "another way" in through_second(second.account("verified", "bo@example.com")).text


def test_a_provider_that_is_down_blocks_only_new_sign_ins_through_it(platform, oidc):
    keys = {"kind": "oidc", "issuer": f"http://127.0.0.1:{free_port()}", "client_id": "x"}
    gateway = platform(more=lambda gateway: provider_table(gateway.folder, "down", **keys))
    page = gateway.anonymous().open("/auth/login?provider=down")
    assert (page.status_code, html(page).h1.text) == (
        502,
        "Sign-in with down is not working right now",
    )
    assert sign_in(oidc, gateway, oidc.account("ann")).me()["authenticated"]

    check = gateway.run("check")
    assert f"company answers; register the callback URL {gateway.url}/auth/callback" in check.stdout
    assert (check.returncode, "auth.providers.down: cannot reach" in check.stderr) == (1, True)
    (gateway.folder / "company.secret").write_text("wrong")
    assert "auth.providers.company: it refused this client" in gateway.refused("check")


def test_a_linked_account_neither_outlasts_the_first_nor_evades_a_ban(platform, oidc):
    with oidc_provider() as second:
        auth = 'allow = ["group.company:staff", "dee@home.org"]'
        gateway = platform(auth, more=lambda gateway: second.table(gateway, "second"))

        def through_second(login):
            client = gateway.anonymous()
            start = client.open("/auth/login?provider=second&return_to=/auth/me")
            return second.walk(client, start, login)

        for name in ("cy", "dee"):
            client = sign_in(oidc, gateway, oidc.account(name, groups=["staff"]))
            form = client.submit(client.open("/app/account"), "[action$=link]")
            second.walk(client, form, second.account(name, f"{name}@home.org"))
            assert through_second(name).json()["user"]["email"] == f"{name}@example.com"

        gateway.sql("UPDATE identities SET proved_at = proved_at - 31 * 86400")
        assert "Sign in with that one" in through_second("cy").text
        assert through_second("dee").json()["user"]["email"] == "dee@home.org"
        assert gateway.sql("SELECT count(*) FROM identities WHERE groups != '[]'") == [(1,)]
        assert sign_in(oidc, gateway, "cy").me()["authenticated"]
        assert through_second("cy").json()["authenticated"]

        gateway.cli("user", "disable", "cy@example.com")
        with_linked_address = oidc.account("other", "cy@home.org", groups=["staff"])
        assert not sign_in(oidc, gateway, with_linked_address).me()["authenticated"]
