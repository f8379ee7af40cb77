"""A person's decision ends credentials for good. A config or a restore only holds them."""

import pytest

from harness.agents import rpc
from harness.gateway import EDITOR, OPERATOR, OWNER, VIEWER
from harness.oauth import App
from harness.people import (
    REST,
    WIDE,
    Company,
    as_manager,
    at_the_gate,
    new_token,
    script_of,
    works,
)
from harness.visitor import html, is_allowed

STAFFER = "sam@example.com"
DAY = 86_400
SCIM_KEY = "a-scim-key-for-tests"


@pytest.fixture
def company(make_gateway, oidc, echo):
    return Company(make_gateway(), oidc, echo)


@pytest.mark.parametrize("comeback", ["grant", "internal", "public", "team"])
def test_what_a_removed_person_held_is_dead_for_good(gateway, wiki, comeback):
    token, app = wiki.token("--user", EDITOR), App(wiki)
    tokens = app.connect()
    others = wiki.token("--user", VIEWER, "--role", "viewer")
    gateway.cli("revoke", wiki.slug, EDITOR)
    if comeback == "team":
        gateway.cli("team", "create", wiki.slug)
        gateway.cli("team", "add", wiki.slug, EDITOR)
        gateway.cli("grant", wiki.slug, f"team:{wiki.slug}", "editor")
    elif comeback == "grant":
        gateway.cli("grant", wiki.slug, EDITOR, "editor")
    else:
        gateway.cli("wiki", "set", wiki.slug, "--visibility", comeback)
    assert wiki.sign_in(EDITOR).get("/Home").is_success
    assert wiki.api(token).get("/pages").status_code == 401
    assert rpc(wiki.bearer(tokens["access_token"]), "ping").status_code == 401
    assert app.refresh(tokens).json()["error"] == "invalid_grant"
    assert wiki.api(others).get("/pages").is_success


def test_a_suspension_only_holds_a_token(gateway, wiki):
    api = wiki.api(wiki.token("--user", EDITOR))
    gateway.cli("grant", wiki.slug, EDITOR, "editor", "--unapproved")
    assert api.get("/pages").status_code == 403
    gateway.cli("grant", wiki.slug, EDITOR, "editor")
    assert api.get("/pages").is_success


@pytest.mark.one_machine
def test_a_restore_ends_sessions_and_holds_every_other_credential(make_gateway, tmp_path):
    gateway = make_gateway().start()
    wiki = gateway.new_wiki()
    kept, revoked = wiki.token("--name", "Kept"), wiki.token("--name", "Revoked")
    app, script, session = App(wiki), script_of(gateway, OWNER), gateway.sign_in(OWNER)
    tokens, link = app.connect(OWNER), gateway.cli("share", wiki.slug, "Home")
    gateway.cli("backup", tmp_path / "backup")
    gateway.cli("token", "revoke", revoked.split("_")[1])

    def working():
        return {
            "kept": is_allowed(wiki.api(kept).get("/pages"), 401),
            "revoked": is_allowed(wiki.api(revoked).get("/pages"), 401),
            "client": is_allowed(rpc(wiki.bearer(tokens["access_token"]), "ping"), 401),
            "script": is_allowed(script.get("/api/wikis"), 401),
            "link": wiki.anonymous().open(link).text.count("page-wrapper") > 0,
            "session": session.me()["authenticated"],
        }

    def restore(*flags):
        gateway.stop()
        gateway.data.rename(tmp_path / f"data{len(flags)}")
        said = gateway.cli("restore", tmp_path / "backup", *flags)
        gateway.start()
        return said

    assert "cannot know" in restore()
    assert not any(working().values())
    assert "restore" in wiki.api(kept).get("/pages").text
    refused = app.refresh(tokens)
    assert (refused.status_code, refused.json()["error"]) == (400, "invalid_grant")
    assert "held after a restore" in refused.text

    held = {one["name"]: one["id"] for one in gateway.listing("held", "list")}
    assert gateway.manager(EDITOR).post(f"/api/me/held/{held['Kept']}/confirm").status_code == 404
    owner = gateway.sign_in(OWNER)
    assert "restored from a backup" in owner.open("/app").text
    for operation, name in (("ConfirmHeld", "Kept"), ("EndHeld", "Revoked")):
        form = f'form:has([value={operation}]):has([value="{held[name]}"])'
        assert owner.submit(owner.open("/app/account"), form).is_success
    assert [name for name, is_on in working().items() if is_on] == ["kept"]
    gateway.cli("held", "confirm", "--all")
    assert [name for name, is_on in working().items() if not is_on] == ["revoked", "session"]
    assert app.refresh(tokens).is_success

    assert "cannot know" not in restore("--keep-credentials")
    assert all(working().values())


def test_a_narrower_config_refuses_credentials_and_keeps_them_for_30_days(company):
    gateway, wiki = company.gateway, company.new_wiki("plans")
    company.share(wiki, STAFFER)
    staffer = company.sign_in(STAFFER)
    token, script = new_token(staffer, wiki), script_of(gateway, STAFFER)

    def working():
        script_works = is_allowed(script.get("/api/me"), 401)
        return {works(wiki, token), script_works, staffer.me()["authenticated"]}

    for days, is_kept in ((29, True), (30, False)):
        gateway.configure(auth=REST, tables=company.tables)
        gateway.restart()
        assert working() == {False}
        gateway.sql("UPDATE users SET unadmitted_since = unadmitted_since - ?", days * DAY)
        gateway.restart()
        company.reconfigure(WIDE)
        assert working() == {is_kept}


def test_a_start_without_the_scim_key_keeps_its_groups_for_30_days(make_gateway, oidc, echo):
    gateway = make_gateway(env={"OTTERGATE_SCIM_KEY": SCIM_KEY})
    company = Company(gateway, oidc, echo)
    wiki, staffer = company.new_wiki("plans"), company.sign_in(STAFFER)
    scim = gateway.anonymous()
    scim.headers["Authorization"] = f"Bearer {SCIM_KEY}"
    user = scim.post("/scim/v2/Users", json={"userName": STAFFER}).raise_for_status().json()
    group = {"displayName": "staff", "members": [{"value": user["id"]}]}
    scim.post("/scim/v2/Groups", json=group).raise_for_status()
    company.share(wiki, "group:staff")
    assert at_the_gate(staffer, wiki) == {"READ"}
    token = new_token(staffer, wiki)

    for days, is_kept in ((29, True), (30, False)):
        del gateway.env["OTTERGATE_SCIM_KEY"]
        gateway.restart()
        assert not works(wiki, token)
        gateway.sql("UPDATE absent_group_sources SET since = since - ?", days * DAY)
        gateway.restart()
        gateway.env["OTTERGATE_SCIM_KEY"] = SCIM_KEY
        gateway.restart()
        assert works(wiki, token) == is_kept


def test_sessions_end_and_tokens_pause_by_default(company):
    gateway, wiki = company.gateway, company.new_wiki("plans")
    token = new_token(company.owner, wiki)
    for days, is_live in ((29, True), (1, False)):
        gateway.sql("UPDATE sessions SET created_at = created_at - ?", days * DAY)
        assert company.owner.me()["authenticated"] == is_live
    for days, is_live in ((89, True), (1, False)):
        gateway.sql("UPDATE identities SET proved_at = proved_at - ?", days * DAY)
        assert works(wiki, token) == is_live
    operator = company.sign_in(OPERATOR)
    assert "paused" in html(operator.open("/app/operator/users")).main.text
    as_manager(company.sign_in(OWNER))
    assert works(wiki, token)


def test_the_default_limits_count_from_the_upgrade_for_those_who_were_there(company):
    gateway, wiki = company.gateway, company.new_wiki("plans")
    token = new_token(company.owner, wiki)
    gateway.sql("UPDATE users SET upgraded_at = created_at")
    gateway.sql("UPDATE identities SET proved_at = 1")
    gateway.sql("UPDATE sessions SET created_at = 1")
    for days, expected in ((29, (True, True)), (1, (False, True)), (60, (False, False))):
        gateway.sql("UPDATE users SET upgraded_at = upgraded_at - ?", days * DAY)
        assert (company.owner.me()["authenticated"], works(wiki, token)) == expected


def test_a_guest_who_is_suspended_and_then_removed_keeps_nothing(company):
    gateway, wiki, address = company.gateway, company.new_wiki("plans"), "gus@guest.example"
    company.share(wiki, address)
    guest, script = company.sign_in(address), script_of(gateway, address)
    gateway.cli("grant", wiki.slug, address, "viewer", "--unapproved")
    gateway.cli("revoke", wiki.slug, address)
    company.share(wiki, address)
    assert (guest.me()["authenticated"], script.get("/api/me").status_code) == (False, 401)
