"""Getting in with no provider."""

import re

import pytest
from playwright.sync_api import expect

from harness import browser
from harness.gateway import Gateway, Wiki
from harness.mail import Mailbox
from harness.oauth import query_of
from harness.passkeys import Key, plug_in
from harness.upstreams import plain_otterwiki
from harness.visitor import SAME_ORIGIN, Visitor

AUTH = 'passkeys = true\nallow = ["domain:example.com"]\noperators = ["op@example.com"]'


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    gateway = Gateway(tmp_path_factory.mktemp("gateway"), auth=AUTH)
    yield gateway.start()
    gateway.stop()


@pytest.fixture
def email(gateway):
    return f"person{next(gateway.numbers)}@example.com"


def joined(gateway, email):
    key = Key(gateway)
    client = key.accept(gateway.cli("user", "invite", email))
    client.headers.update(SAME_ORIGIN | {"X-CSRF-Token": client.me()["csrf_token"]})
    return key, client


def test_from_init_to_a_shared_wiki_in_chromium(make_gateway, new_page):
    gateway = make_gateway()
    gateway.config.unlink()
    gateway.env |= {"OTTERGATE_OTTERWIKI_PYTHON": str(gateway.python)}
    said = gateway.cli("init", "--public-url", gateway.url, "--operator", "ann@example.org")
    assert "ottergate user invite ann@example.org" in said
    link = gateway.cli("user", "invite", "ann@example.org")
    assert re.fullmatch(rf"{gateway.url}/auth/invite\?code=\S+", link)
    with Mailbox().serving() as mailbox:
        gateway.config.write_text(gateway.config.read_text().replace("[mail]\n", mailbox.table()))
        gateway.start()
        for _ in range(2):
            assert gateway.anonymous().open(link).status_code == 200

        unplug = plug_in(ann := new_page())
        ann.goto(link)
        ann.get_by_label("Your name").fill("Ann Åberg")
        ann.screenshot(path=gateway.folder / "welcome.png")
        ann.get_by_role("button", name="Create a passkey").click()
        ann.get_by_role("link", name="New wiki").click()
        ann.get_by_label("Name").fill("Notes")
        ann.get_by_role("button", name="Create").click()
        ann.get_by_role("link", name="Invite people").click()
        ann.get_by_label("Invite people").fill("bo@example.net")
        ann.get_by_role("button", name="Invite", exact=True).click()
        expect(ann.get_by_text("A mail is on its way to bo@example.net")).to_be_visible()
        assert "/auth/invite" not in ann.content()
        letter = mailbox.take("bo@example.net")

    assert "Ann Åberg (ann@example.org)" in letter.text
    plug_in(bo := new_page())
    bo.goto(letter.link)
    bo.get_by_role("button", name="Create a passkey").click()
    browser.write(bo, "Hello from Bo")
    browser.save(bo)
    expect(bo.locator(".page")).to_contain_text("Hello from Bo")
    wiki = Wiki(gateway, "notes")
    assert wiki.git("log", "-1", "--format=%ae") == "bo@example.net"

    bo.context.clear_cookies()
    bo.goto("about:blank")
    bo.goto(f"{wiki.url}/Home#end")
    bo.screenshot(path=gateway.folder / "sign-in.png")
    bo.get_by_role("button", name="Sign in with a passkey").click()
    expect(bo).to_have_url(f"{wiki.url}/Home#end")

    ann.goto(f"{gateway.url}/app/account")
    ann.get_by_role("button", name="Add a passkey").click()
    expect(ann.get_by_text("has a passkey for your account already")).to_be_visible()
    unplug()
    plug_in(ann)
    ann.get_by_label("Name of the new passkey").fill("Spare &amp; old")
    ann.get_by_role("button", name="Add a passkey").click()
    ann.locator("summary", has_text="Spare &amp; old").click()
    ann.get_by_label("Name of Spare &amp; old").fill("Drawer")
    ann.screenshot(path=gateway.folder / "account.png", full_page=True)
    ann.locator("details[open]").get_by_role("button", name="Rename").click()
    ann.locator("summary", has_text="Drawer").click()
    ann.get_by_role("button", name="Remove: Drawer").click()
    ann.locator("#question").get_by_role("button", name="Remove").click()
    expect(ann.locator("summary")).to_have_count(1)
    for secret in (link, letter.link):
        assert query_of(secret)["code"] not in gateway.log()


def test_an_imported_otterwikis_user_gets_back_in(gateway, tmp_path, page):
    settings = {"REPOSITORY": str(tmp_path / "repository"), "EMAIL_NEEDS_CONFIRMATION": "False"}
    settings["SQLALCHEMY_DATABASE_URI"] = f"sqlite:///{tmp_path}/db.sqlite"
    with plain_otterwiki(tmp_path, **settings) as url:
        plain = Visitor(url)
        password = {"password1": "a long password", "password2": "a long password"}
        plain.submit(
            plain.open("/-/register"),
            "form:has([name=password1])",
            email="Cy@Example.net",
            name="Cy",
            **password,
        )
    gateway.cli("wiki", "import", "old", tmp_path, "--owner", "op@example.com")
    made = gateway.run("user", "invite", "cy@example.net")
    assert "is now admitted" in made.stderr
    plug_in(page)
    page.goto(made.stdout.strip())
    page.get_by_role("button", name="Create a passkey").click()
    page.locator("a.name").click()
    expect(page.locator("#edit-page-btn")).to_be_visible()


def test_a_link_works_once_in_time_and_for_an_enabled_user(gateway, email):
    def is_dead(link):
        options = gateway.anonymous().post("/auth/passkey/options", data=query_of(link))
        return {gateway.anonymous().open(link).status_code, options.status_code} == {410}

    older, link = (gateway.cli("user", "invite", email) for _ in range(2))
    assert is_dead(older)
    assert gateway.anonymous().send_form("/auth/invite", **query_of(link)).status_code == 400
    slow = gateway.anonymous()
    prepared = Key(gateway).make(slow, query_of(link))
    assert Key(gateway).accept(link).me()["user"]["email"] == email
    assert is_dead(link)
    assert slow.send_form("/auth/invite", credential=prepared, **query_of(link)).status_code == 410
    for end in [
        lambda: gateway.sql("UPDATE links SET expires_at = 1"),
        lambda: gateway.cli("user", "sign-out", email),
        lambda: gateway.cli("user", "disable", email),
    ]:
        link = gateway.cli("user", "invite", email)
        end()
        assert is_dead(link)
    assert "disabled" in gateway.refused("user", "invite", email)


def test_a_false_answer_makes_no_passkey_and_signs_nobody_in(gateway, email):
    key, link = Key(gateway), gateway.cli("user", "invite", email)
    faults = [
        {"origin": gateway.url.replace("://", "://wiki.")},
        {"origin": gateway.url.replace("http", "https")},
        {"host": "wiki.localhost"},
        {"crossOrigin": True},
        {"type": "payment.get"},
        {"challenge": "AAAA"},
        {"flags": Key.PRESENT},
        {"flags": Key.VERIFIED},
    ]

    def assert_refused(client, fault):
        status, cause = (400, "is used up") if "challenge" in fault else (403, "was not accepted")
        assert (client.last.status_code, cause in client.last.text) == (status, True), fault
        assert not client.me()["authenticated"], fault

    for fault in faults:
        assert_refused(key.accept(link, **fault), fault)
    assert key.accept(link).me()["authenticated"]
    for fault in faults:
        assert_refused(key.sign_in(**fault), fault)
    for name, value in [
        ("secret", Key(gateway).secret),
        ("handle", b"other"),
        ("id", b"other"),
        ("counter", 0),
    ]:
        right = getattr(key, name)
        setattr(key, name, value)
        assert key.sign_in().last.status_code == 403, name
        setattr(key, name, right)

    first, second = gateway.anonymous(), gateway.anonymous()
    form = {"credential": key.prove(first)}
    foreign = first.post("/auth/passkey", data=form, headers={"Sec-Fetch-Site": "same-site"})
    assert foreign.status_code == 403
    assert first.send_form("/auth/passkey", **form).status_code == 303
    assert "used up" in second.send_form("/auth/passkey", **form).text
    assert second.send_form("/auth/passkey", credential="[").status_code == 403
    gateway.cli("user", "disable", email)
    assert "disabled" in key.sign_in().last.text


def test_a_challenge_is_good_only_for_the_account_that_it_was_made_for(gateway, email):
    key, client = joined(gateway, email)
    theirs = query_of(gateway.cli("user", "invite", "other@example.com"))
    made = Key(gateway).make(client, {"csrf_token": client.me()["csrf_token"]})
    assert (
        gateway.anonymous().send_form("/auth/invite", credential=made, **theirs).status_code == 400
    )
    twin = Key(gateway)
    twin.id = key.id
    assert twin.accept(f"?code={theirs['code']}").last.status_code == 409
    assert key.sign_in().me()["user"]["email"] == email


def test_a_lost_passkey_is_replaced_and_its_sessions_end(gateway, email):
    lost, thief = joined(gateway, email)
    (only,) = thief.get("/api/me/passkeys").json()["passkeys"]
    route = f"/api/me/passkeys/{only['id']}"
    assert thief.delete(route).status_code == 409
    assert joined(gateway, "stranger@example.com")[1].delete(route).status_code == 404
    new, owner = joined(gateway, email)
    assert owner.me()["user"]["id"] == thief.me()["user"]["id"]
    assert owner.delete(route).is_success
    assert not thief.me()["authenticated"]
    assert lost.sign_in().last.status_code == 403
    assert new.sign_in().me()["authenticated"]
    gateway.cli("user", "unlink", email)
    assert new.sign_in().last.status_code == 403


def test_only_an_operator_sees_a_link(gateway, email):
    asked = {"email": "new@example.org"}
    assert (
        joined(gateway, email)[1].post("/api/operator/invitations", json=asked).status_code == 403
    )
    made = joined(gateway, "op@example.com")[1].post("/api/operator/invitations", json=asked)
    assert Key(gateway).accept(made.json()["link"]).me()["user"]["email"] == "new@example.org"


def test_passkeys_hold_only_while_the_config_has_them_and_admits_their_user(make_gateway):
    gateway = make_gateway(auth=AUTH).start()
    key, client = joined(gateway, "ann@example.com")
    link = gateway.cli("user", "invite", "bo@example.com")
    gateway.configure()
    assert gateway.reload() is None
    assert gateway.anonymous().open(link).status_code == 404
    assert "auth.passkeys" in gateway.refused("user", "invite", "bo@example.com")
    assert not client.me()["authenticated"]
    gateway.configure(auth="passkeys = true")
    assert gateway.reload() is None
    assert "may not sign in" in key.sign_in().last.text
    gateway.url = "http://wiki.example.com"
    gateway.configure(auth=AUTH)
    assert "https" in gateway.refused("check")
