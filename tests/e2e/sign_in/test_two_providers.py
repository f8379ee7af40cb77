"""A second provider gets neither the accounts nor the groups of the first."""

import re

import pytest

from harness.gateway import OWNER
from harness.gitea import gitea
from harness.machine import ROOT
from harness.passkeys import Key
from harness.peers import oidc_provider
from harness.people import WIDE, Company, at_the_gate, new_token, works
from harness.visitor import html

STAFFER, OUTSIDER = "sam@example.com", "out@example.com"
GROUPS = {"groups_claim": "groups"}


@pytest.fixture(scope="module")
def forge():
    with oidc_provider() as provider:
        yield provider


@pytest.fixture
def company(make_gateway, oidc, echo):
    return Company(make_gateway(), oidc, echo, **GROUPS)


def add(company, forge, **keys):
    company.reconfigure(WIDE, company.tables + forge.table(company.gateway, "forge", **keys))


@pytest.mark.conda_forge
def test_typing_the_owners_address_into_gitea_does_not_make_anyone_the_owner(company):
    gateway, wiki = company.gateway, company.new_wiki("plans")
    company.share(wiki, "group:staff", "editor")
    with gitea() as server:
        mallory = server.register("mallory", OWNER)
        recipe = {"scopes": ["openid", "email", "profile", "groups"]} | GROUPS
        company.reconfigure(WIDE, company.tables + server.table(gateway, mallory, **recipe))

        def sign_in(name):
            client = gateway.anonymous()
            page = client.open("/auth/login?provider=gitea&return_to=/auth/me")
            client.last = server.walk(client, page, name)
            return client

        refused = sign_in("mallory")
        assert "signs in another way" in refused.last.text
        assert not refused.me()["authenticated"]

        founder = server.register("founder", OUTSIDER)
        founder.post("/orgs", json={"username": "staff"}).raise_for_status()
        outsider = sign_in("founder")
        assert at_the_gate(outsider, wiki) == set()
        company.share(wiki, "group.gitea:staff")
        assert at_the_gate(outsider, wiki) == {"READ"}

        server.register("owen", "owen@private.example")
        del company.owner.headers["X-CSRF-Token"]
        page = company.owner.submit(company.owner.open("/app/account"), "form:has([value=gitea])")
        server.walk(company.owner, page, "owen").raise_for_status()
        assert "ADMIN" in at_the_gate(sign_in("owen"), wiki)


def test_an_account_that_has_signed_in_is_joined_only_from_inside(company, forge):
    add(company, forge)
    Key(company.gateway).accept(company.gateway.cli("user", "invite", STAFFER))
    for address in (OWNER, STAFFER):
        tried = company.try_to_sign_in(address, "forge", forge)
        assert (tried.last.status_code, tried.me()["authenticated"]) == (403, False)
    company.gateway.cli("user", "add", OUTSIDER)
    company.sign_in(OUTSIDER, provider="forge", oidc=forge)


def test_an_operators_link_joins_a_new_provider_to_the_account(company, forge):
    add(company, forge)
    client, link = company.gateway.anonymous(), company.gateway.cli("user", "invite", OWNER)
    page = client.submit(client.open(link), "form:has([value=forge])")
    forge.walk(client, page, forge.account("linked", "owen@private.example"))
    assert client.me()["user"]["id"] == company.owner.me()["user"]["id"]
    assert not html(company.gateway.anonymous().open(link)).select("[name=code]")


def test_the_operator_can_let_one_providers_addresses_join(company, forge):
    add(company, forge, join_by_email=True)
    joined = company.sign_in(OWNER, provider="forge", oidc=forge)
    assert joined.me()["user"]["id"] == company.owner.me()["user"]["id"]


def test_a_bare_group_stays_with_the_provider_that_it_meant(company, forge):
    wiki, later = company.new_wiki("plans"), company.new_wiki("later")
    company.share(wiki, "group:staff")
    staffer = company.sign_in(STAFFER, groups=["staff", "board"])
    add(company, forge, **GROUPS)
    outsider = company.sign_in(OUTSIDER, provider="forge", oidc=forge, groups=["staff", "board"])
    assert (at_the_gate(staffer, wiki), at_the_gate(outsider, wiki)) == ({"READ"}, set())

    assert "group.company:board" in company.gateway.refused(
        "grant", "later", "group:board", "viewer"
    )
    assert "nope" in company.gateway.refused("grant", "later", "group.nope:board", "viewer")
    company.share(later, "group.forge:board")
    assert (at_the_gate(staffer, later), at_the_gate(outsider, later)) == (set(), {"READ"})


def test_a_bare_group_in_the_config_admits_nobody_once_it_is_in_doubt(make_gateway, oidc, forge):
    gateway = make_gateway()
    tables = oidc.table(gateway, **GROUPS) + forge.table(gateway, "forge", **GROUPS)
    gateway.configure(auth='allow = ["group:staff"]', tables=tables)
    assert "group.company:staff" in gateway.start().cli("check")
    client = gateway.anonymous()
    page = client.open("/auth/login?provider=forge")
    assert forge.walk(client, page, forge.account("founder", groups=["staff"])).status_code == 403


def test_a_config_that_loses_a_provider_does_not_give_its_groups_to_another(company, forge):
    wiki = company.new_wiki("plans")
    company.share(wiki, "group:staff")
    only_forge = forge.table(company.gateway, "forge", **GROUPS)
    company.reconfigure(WIDE, only_forge)
    outsider = company.sign_in(OUTSIDER, provider="forge", oidc=forge, groups=["staff"])
    assert at_the_gate(outsider, wiki) == set()
    assert "no longer has" in company.gateway.cli("check")
    company.reconfigure(WIDE, f"{only_forge}join_by_email = true\n")
    assert at_the_gate(outsider, wiki) == {"READ"}


def test_an_upgrade_ties_to_a_provider_only_the_names_that_are_in_use(company, forge):
    gateway, wiki = company.gateway, company.new_wiki("plans")
    company.share(wiki, "group:staff")
    add(company, forge, **GROUPS)
    staffer = company.sign_in(STAFFER, groups=["staff"])
    company.sign_in(OUTSIDER, provider="forge", oidc=forge, groups=["board"])
    gateway.stop()
    folder = "migrations/postgres" if gateway.platform else "migrations"
    (migration,) = ROOT.glob(f"{folder}/*_admission.sql")
    gateway.sql("DELETE FROM group_pins")
    gateway.sql(re.search("INSERT INTO group_pins[^;]*", migration.read_text())[0])
    gateway.start()
    assert at_the_gate(staffer, wiki) == {"READ"}
    assert "more than one provider" in gateway.refused("grant", wiki.slug, "group:board", "viewer")


@pytest.mark.parametrize("cause", ["the provider", "the config"])
def test_a_lost_group_ends_tokens_only_if_the_provider_took_it(company, cause):
    wiki = company.new_wiki("plans")
    company.share(wiki, "group:staff")
    token = new_token(company.sign_in(STAFFER, groups=["staff"]), wiki)
    if cause == "the config":
        company.reconfigure(WIDE, company.tables.replace('= "groups"', '= "mistyped"'))
    company.sign_in(STAFFER, groups=["staff"] if cause == "the config" else [])
    assert not works(wiki, token)
    company.reconfigure(WIDE)
    company.sign_in(STAFFER, groups=["staff"])
    assert works(wiki, token) == (cause == "the config")
