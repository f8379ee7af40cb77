"""Bringing people in by a link, and what such a link proves."""

import re

import pytest
from playwright.sync_api import expect

from harness import browser
from harness.gateway import OPERATOR, OWNER, Wiki
from harness.machine import wait_for
from harness.mail import Mailbox
from harness.oauth import query_of
from harness.passkeys import Key, plug_in
from harness.people import WIDE, Company, as_manager, at_the_gate, link_in
from harness.visitor import html

NEWCOMER, STAFFER = "new@guest.example", "sam@example.com"


@pytest.fixture
def company(make_gateway, oidc, echo):
    return Company(make_gateway(), oidc, echo)


def copy(company, wiki, address, role="viewer"):
    return link_in(company.share(wiki, address, role, notify=False)["message"])


def test_four_people_get_in_from_init_and_reach_nothing_more(make_gateway, new_page, tmp_path):
    gateway = make_gateway()
    gateway.config.unlink()
    gateway.env |= {"OTTERGATE_OTTERWIKI_PYTHON": str(gateway.python)}
    gateway.cli("init", "--public-url", gateway.url, "--operator", OPERATOR)
    gateway.start()
    notes, handbook = Wiki(gateway, "notes"), Wiki(gateway, "handbook")

    def arrive(link, name):
        plug_in(page := new_page())
        page.goto(link)
        page.get_by_label("Your name").fill(name)
        browser.look_at(page, tmp_path, f"{name}-welcome")
        page.get_by_role("button", name="Create a passkey").dblclick()
        expect(page).not_to_have_url(re.compile("/auth/"))
        return page

    def create(page, name, visibility):
        page.goto(f"{gateway.url}/app/new")
        page.get_by_label("Name").fill(name)
        page.get_by_label(visibility).check()
        page.get_by_role("button", name="Create").click()
        expect(page.locator("h1")).to_have_text(f"{name} is ready")

    def share(page, subject):
        page.goto(f"{gateway.url}/app/wikis/notes/sharing")
        page.get_by_label("Invite people").fill(subject)
        page.get_by_role("button", name="Invite", exact=True).click()
        expect(page.get_by_role("status").first).to_contain_text("Shared")

    def reach(page):
        places = {"notes": notes.url, "handbook": handbook.url}
        places |= {"manage": f"{gateway.url}/app/wikis/notes/sharing"}
        places |= {"operate": f"{gateway.url}/app/operator/users"}
        found = {name for name, url in places.items() if page.goto(url).ok}
        page.goto(f"{gateway.url}/app")
        return found | ({"create"} if page.get_by_role("link", name="New wiki").count() else set())

    operator = arrive(gateway.cli("user", "invite", OPERATOR), "Olga")
    create(operator, "Handbook", "Internal")
    operator.goto(f"{gateway.url}/app/operator/users")
    operator.locator("#email").fill(OWNER)
    operator.get_by_role("button", name="Make a link").click()
    owner = arrive(link_in(operator.locator("#to-copy").inner_text()), "Owen")
    create(owner, "Notes", "Private")

    share(owner, NEWCOMER)
    browser.look_at(owner, tmp_path, "copied")
    guest = arrive(link_in(owner.locator("#to-copy").inner_text()), "Gus")
    browser.write(guest, "Hello from Gus")
    browser.save(guest)
    expect(guest.locator(".page")).to_contain_text("Hello from Gus")

    gateway.cli("team", "create", "crew")
    gateway.cli("team", "add", "crew", "tess@guest.example")
    share(owner, "team:crew")
    teammate = arrive(gateway.cli("user", "invite", "tess@guest.example"), "Tess")
    expect(teammate.get_by_role("link", name="Notes", exact=True)).to_be_visible()

    assert reach(operator) == {"handbook", "manage", "operate", "create"}
    assert reach(owner) == {"handbook", "notes", "manage", "create"}
    assert reach(guest) == reach(teammate) == {"notes"}

    # The double click has left them one passkey, and it works.
    guest.context.clear_cookies()
    guest.goto(notes.url)
    guest.get_by_role("button", name="Sign in with a passkey").click()
    expect(guest.locator(".page")).to_contain_text("Hello from Gus")
    for page, path in (
        (guest, "account"),
        (teammate, ""),
        (owner, "wikis/notes/sharing"),
        (operator, "operator/users"),
    ):
        page.goto(f"{gateway.url}/app/{path}".rstrip("/"))
        browser.look_at(page, tmp_path, path.split("/")[-1] or "wikis")


def test_a_copied_invitation_gives_one_grant_and_proves_no_address(company):
    mine, other = company.new_wiki("mine"), company.new_wiki("other")
    internal = company.new_wiki("inner", "--visibility=internal")
    company.gateway.cli("grant", other.slug, NEWCOMER, "owner")
    company.share(internal, "domain:guest.example", "editor")

    # The owner keeps the link that was meant for someone whom the config goes on to list.
    keeper = as_manager(Key(company.gateway).accept(copy(company, mine, NEWCOMER)))
    company.reconfigure(WIDE.replace('"domain:', f'"{NEWCOMER}", "domain:guest.example", "domain:'))
    claimant = f"user:{keeper.me()['user']['id']}"
    assert at_the_gate(keeper, mine) == {"READ"}
    assert at_the_gate(keeper, other) == at_the_gate(keeper, internal) == set()
    assert "unconfirmed" in keeper.open("/app/account").text
    assert company.row(mine, claimant)["is_unconfirmed"]

    rightful = company.sign_in(NEWCOMER)
    assert rightful.me()["user"]["id"] != keeper.me()["user"]["id"]
    assert "ADMIN" in at_the_gate(rightful, other)
    assert at_the_gate(keeper, other) == set()
    assert "another account" in company.gateway.refused("user", "confirm", claimant)


def test_no_invitation_is_copied_for_someone_who_has_a_way_in(company):
    wiki = company.new_wiki("mine")
    link = copy(company, wiki, NEWCOMER)
    company.sign_in(NEWCOMER)
    assert not html(company.gateway.anonymous().open(link)).select("[name=code]")
    assert "/auth/invite" not in str(company.share(wiki, f"{NEWCOMER}, {STAFFER}"))
    script = company.gateway.cli("management-token", "create", "--user", OWNER, "--name", "CI")
    wanted, headers = {"subject": "x@guest.example"}, {"Authorization": f"Bearer {script}"}
    made = company.gateway.anonymous().post("/api/wikis/mine/grants", json=wanted, headers=headers)
    assert (made.status_code, made.json()["links"]) == (201, [])


@pytest.mark.parametrize("proof", ["operator", "provider", "mail"])
def test_a_claimed_address_is_proved_from_inside(make_gateway, oidc, echo, mailbox, proof):
    company = Company(make_gateway(), oidc, echo, mailbox.table())
    first, second = company.new_wiki("first"), company.new_wiki("second")
    company.gateway.cli("grant", second.slug, NEWCOMER, "viewer", "--no-mail")
    person = as_manager(Key(company.gateway).accept(copy(company, first, NEWCOMER)))
    assert at_the_gate(person, second) == set()
    account = person.open("/app/account")
    if proof == "operator":
        company.gateway.cli("user", "confirm", f"user:{person.me()['user']['id']}")
    elif proof == "provider":
        page = person.submit(account, "[action$=link]")
        oidc.walk(person, page, oidc.account("claimed", NEWCOMER)).raise_for_status()
    else:
        person.submit(account, "form:has([value=ConfirmAddress])").raise_for_status()
        link = mailbox.take(NEWCOMER).link
        assert not html(company.owner.open(link)).select("#as-me")
        person.submit(person.open(link), "#as-me").raise_for_status()
    assert person.me()["user"]["email"] == NEWCOMER
    assert at_the_gate(person, second) == {"READ"}


def test_a_second_wikis_invitation_joins_the_account_that_the_first_made(company):
    first, second = company.new_wiki("first"), company.new_wiki("second")
    links = [copy(company, wiki, NEWCOMER) for wiki in (first, second)]
    person = Key(company.gateway).accept(links[0])
    person.submit(person.open(links[1]), "#as-me").raise_for_status()
    assert [at_the_gate(person, wiki) for wiki in (first, second)] == [{"READ"}] * 2


def test_a_second_wikis_mailed_invitation_leads_to_that_wiki(make_gateway, oidc, echo, mailbox):
    company = Company(make_gateway(), oidc, echo, mailbox.table())
    letters = []
    for slug, role in (("first", "viewer"), ("second", "contributor")):
        company.gateway.cli("wiki", "create", slug, "--owner", OWNER)
        company.share(Wiki(company.gateway, slug), "twice@guest.example", role)
        letters.append(mailbox.take("twice@guest.example"))
    assert "propose" in letters[1]["Subject"]
    person = Key(company.gateway).accept(letters[0].link)
    page = person.open(letters[1].link)
    assert page.is_success
    assert "used up" not in page.text
    assert "second." in f"{page.url} {page.text}"


@pytest.mark.parametrize("how", ["removed", "deleted", "its maker left"])
def test_a_withdrawn_invitation_says_so_and_lets_nobody_in(company, how):
    wiki, cli = company.new_wiki("mine"), company.gateway.cli
    link = copy(company, wiki, NEWCOMER)
    if how == "removed":
        cli("revoke", wiki.slug, NEWCOMER)
        cli("grant", wiki.slug, NEWCOMER, "editor")
    elif how == "deleted":
        cli("wiki", "delete", wiki.slug)
    else:
        cli("user", "disable", OWNER)
    visitor = company.gateway.anonymous()
    page = visitor.open(link)
    assert "withdrawn" in page.text
    assert "signs you in" not in page.text
    assert visitor.send_form("/auth/invite", **query_of(link)).status_code == 410
    assert not visitor.me()["authenticated"]


def test_the_operator_invites_many_at_once(company):
    said = company.gateway.cli("user", "invite", "a@guest.example,", "B <b@guest.example>")
    links = dict(line.split("\t") for line in said.splitlines())
    assert list(links) == ["a@guest.example", "b@guest.example"]
    for address, link in links.items():
        assert Key(company.gateway).accept(link).me()["user"]["email"] == address
    assert "oops" in company.gateway.refused("user", "invite", "c@guest.example", "oops")
    assert "c@guest.example" not in company.gateway.cli("user", "list")


def test_a_mail_that_the_server_refused_is_shown_to_its_sender(make_gateway, oidc, echo):
    with Mailbox().serving() as mailbox:
        company = Company(make_gateway(), oidc, echo, mailbox.table())
        wiki = company.new_wiki("mine")
        mailbox.refusals.append("550 No such mailbox")
        company.share(wiki, NEWCOMER)
        wait_for(lambda: company.row(wiki, NEWCOMER)["mail_failure"], "the refusal")
        page = company.owner.open("/app/wikis/mine/sharing")
        assert "No such mailbox" in page.text
        copied = company.owner.submit(page, "form:has([value=InviteAgain]):has([name=notify])")
        link = link_in(html(copied).select_one("#to-copy code").text)
        assert at_the_gate(Key(company.gateway).accept(link), wiki) == {"READ"}


def test_a_passkey_that_moved_to_a_manager_with_no_counter_still_works(company):
    key = Key(company.gateway)
    key.accept(company.gateway.cli("user", "invite", STAFFER))
    assert key.sign_in().me()["authenticated"]
    for _ in range(2):
        key.counter = -1
        assert key.sign_in().me()["authenticated"]


def test_disabling_someone_who_came_by_a_copied_invitation_keeps_them_out(company):
    first, second = company.new_wiki("first"), company.new_wiki("second")
    links = [copy(company, wiki, NEWCOMER) for wiki in (first, second)]
    Key(company.gateway).accept(links[0])
    company.gateway.cli("user", "disable", NEWCOMER)
    assert company.gateway.anonymous().open(links[1]).status_code == 410
    assert company.share(first, NEWCOMER)["links"] == []


def test_a_guest_who_has_lost_their_passkey_stays_a_guest(company):
    wiki, gateway = company.new_wiki("mine"), company.gateway
    user = Key(gateway).accept(copy(company, wiki, NEWCOMER)).me()["user"]["id"]
    assert f"user confirm user:{user}" in gateway.refused("user", "invite", NEWCOMER)
    gateway.cli("user", "confirm", f"user:{user}")
    assert Key(gateway).accept(gateway.cli("user", "invite", NEWCOMER)).me()["user"]["id"] == user
    assert company.explain(wiki, NEWCOMER)["standing"] == "guest"
