"""Members, guests and those who are out: what each gets, and what the screens say of them."""

import pytest

from harness.gateway import OPERATOR, OWNER
from harness.people import GUESTS, REST, STAFF, Company, at_the_gate
from harness.visitor import html

GUEST, STAFFER = "gus@guest.example", "sam@example.com"


@pytest.fixture
def company(make_gateway, oidc, echo):
    return Company(make_gateway(), oidc, echo)


def test_a_guest_has_their_grant_and_nothing_else(company):
    shared, internal = (
        company.new_wiki("shared"),
        company.new_wiki("inner", "--visibility=internal"),
    )
    for subject in ("everyone", "domain:guest.example"):
        company.share(internal, subject, "editor")
    assert not company.try_to_sign_in(GUEST).me()["authenticated"]
    company.share(shared, GUEST)
    guest = company.sign_in(GUEST)
    assert (at_the_gate(guest, shared), at_the_gate(guest, internal)) == ({"READ"}, set())
    assert guest.post("/api/wikis", json={"slug": "mine"}).status_code == 403
    assert "inner" not in guest.get("/api/wikis").text
    assert "/app/new" not in guest.open("/app").text
    assert company.explain(internal, GUEST)["standing"] == "guest"

    operator = company.sign_in(OPERATOR)
    button = f'form:has([aria-label="Make a member: {GUEST}"])'
    assert operator.submit(operator.open("/app/operator/users"), button, member="true").is_success
    assert "WRITE" in at_the_gate(guest, internal)
    assert guest.post("/api/wikis", json={"slug": "mine"}).status_code == 201


def test_a_teams_grant_admits_its_members_as_guests(company):
    wiki, cli = company.new_wiki("plans"), company.gateway.cli
    cli("team", "create", "crew")
    cli("team", "add", "crew", GUEST)
    assert not company.try_to_sign_in(GUEST).me()["authenticated"]
    company.share(wiki, "team:crew", "editor")
    guest = company.sign_in(GUEST)
    assert "WRITE" in at_the_gate(guest, wiki)
    cli("team", "remove", "crew", GUEST)
    assert not guest.me()["authenticated"]


def test_an_owner_who_deletes_their_only_wiki_can_sign_in_and_restore_it(company):
    company.gateway.cli("wiki", "create", "theirs", "--owner", GUEST)
    guest = company.sign_in(GUEST)
    page = guest.open("/app/wikis/theirs/settings")
    assert "share links" in html(page).select_one("form:has([value=DeleteWiki])").text
    guest.submit(page, "form:has([value=DeleteWiki])", confirm="theirs")
    operator = company.sign_in(OPERATOR)
    assert html(operator.open("/app/operator")).select("form:has([value=RestoreWiki])")
    guest = company.sign_in(GUEST)
    assert guest.submit(guest.open("/app"), "form:has([value=RestoreWiki])").is_success
    assert guest.get("/api/wikis/theirs").is_success


def test_an_operator_restores_anyones_wiki_from_their_pages(company):
    company.new_wiki("gone")
    company.gateway.cli("wiki", "delete", "gone")
    operator = company.sign_in(OPERATOR)
    operator.submit(operator.open("/app/operator"), "form:has([value=RestoreWiki])")
    assert company.owner.get("/api/wikis/gone").is_success


def test_no_screen_claims_access_for_someone_who_would_be_turned_away(company):
    wiki = company.new_wiki("plans")
    assert "admits nobody" in company.share(wiki, "domain:guest.example")["notes"][0]
    assert not company.row(wiki, "domain:guest.example")["can_sign_in"]
    assert company.explain(wiki, GUEST)["permissions"] == []
    assert "not admitted" in company.gateway.cli("explain", wiki.slug, GUEST)

    company.share(wiki, STAFFER, "editor")
    company.sign_in(STAFFER)
    company.gateway.cli("user", "disable", STAFFER)
    page = html(company.owner.open("/app/wikis/plans/sharing"))
    assert [tag.text for tag in page.select("summary .tag.bad")] == ["disabled"]
    assert "disabled" in company.try_to_sign_in(STAFFER).last.text

    company.reconfigure(STAFF + REST)
    assert "cannot sign in" in company.share(wiki, GUEST)["notes"][0]
    company.reconfigure(STAFF + GUESTS + REST)
    assert company.row(wiki, GUEST)["can_sign_in"]


def test_approving_someone_who_is_suspended_lets_them_in_and_names_them(company):
    wiki = company.new_wiki("plans")
    company.gateway.cli("grant", wiki.slug, STAFFER, "viewer", "--unapproved")
    staffer = company.sign_in(STAFFER)
    staffer.post("/api/me/requests", json={"wiki": wiki.slug}).raise_for_status()
    page = company.owner.open("/app/wikis/plans/sharing")
    done = company.owner.submit(page, "li form:has([value=Invite])", role="viewer")
    assert at_the_gate(staffer, wiki) == {"READ"}
    assert "user:" not in " ".join(one.text for one in html(done).select("[role=status]"))


def test_levels_are_shown_only_where_a_wiki_uses_them(company):
    wiki = company.new_wiki("plans")
    assert "Suspended editors" not in company.owner.open("/app/wikis/plans/sharing").text
    company.gateway.cli("wiki", "set", wiki.slug, "--write-level", "registered")
    assert "Suspended editors" in company.owner.open("/app/wikis/plans/sharing").text


def test_someone_with_no_wiki_first_sees_those_shared_with_them(company):
    company.share(company.new_wiki("plans"), STAFFER)
    text = html(company.sign_in(STAFFER).open("/app")).main.text
    assert "Shared with me" in text
    assert "no wiki of your own" not in text


def test_people_change_their_own_name_and_their_provider_leaves_it(company):
    staffer = company.sign_in(STAFFER, name="Samuel")
    staffer.submit(staffer.open("/app/account"), "form:has([value=ChangeAccount])", name="Sam Ö")
    assert company.sign_in(STAFFER, name="Samuel").me()["user"]["name"] == "Sam Ö"
    assert staffer.patch("/api/me", json={"name": " "}).status_code == 422


def test_a_pasted_address_may_have_invisible_marks(company):
    wiki = company.new_wiki("plans")
    pasted = f"\u202a{STAFFER}\u202c, \u200e{GUEST}\u200f"
    assert company.share(wiki, pasted)["added"] == [STAFFER, GUEST]
    # A provider's word is taken exactly, or an account could pass for another's.
    assert not company.try_to_sign_in(f"\u200e{OWNER}").me()["authenticated"]


def test_a_suspended_guest_does_not_read_an_internal_wiki(company):
    internal = company.new_wiki("inner", "--visibility=internal")
    company.share(company.new_wiki("plans"), GUEST)
    company.gateway.cli("grant", internal.slug, GUEST, "viewer", "--unapproved")
    assert at_the_gate(company.sign_in(GUEST), internal) == set()
