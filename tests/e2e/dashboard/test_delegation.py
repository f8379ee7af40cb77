"""Teams, collaborators' tokens, and management tokens."""

import pytest
from playwright.sync_api import expect

from harness import browser
from harness.agents import Clone
from harness.gateway import DEV_AUTH, EDITOR, OPERATOR, OWNER, PEOPLE, STRANGER, VIEWER, Wiki
from harness.peers import provider_table
from harness.standins import Issuer
from harness.upstreams import serving
from harness.visitor import Visitor, html


def test_a_team_gives_and_takes_access_at_once(gateway, wiki):
    stranger = wiki.sign_in(STRANGER)
    assert "no team" in gateway.refused("grant", wiki.slug, "team:crew", "viewer")
    gateway.cli("team", "create", "Crew", STRANGER.upper(), "later@example.com")
    assert "already" in gateway.refused("team", "create", "crew")
    assert gateway.listing("team", "list") == [
        {"name": "crew", "members": [STRANGER, "later@example.com"]}
    ]
    gateway.cli("grant", wiki.slug, "team:CREW", "editor")
    assert "team:crew" in gateway.cli("explain", wiki.slug, STRANGER)
    for command, status in [("remove", 403), ("add", 200)]:
        gateway.cli("team", command, "crew", STRANGER)
        assert stranger.get("/Home").status_code == status
    gateway.cli("team", "delete", "crew")
    gateway.cli("team", "create", "crew", STRANGER)
    assert stranger.get("/Home").status_code == 403
    gateway.cli("team", "delete", "crew")


def test_a_providers_group_is_no_team(make_gateway):
    gateway = make_gateway()
    with serving(Issuer) as issuer:
        Issuer.reset(issuer)
        issuer.claims["groups"] = ["crew", "team:crew"]
        table = provider_table(
            gateway.folder, "only", kind="oidc", client_id="wiki", issuer=issuer.url
        )
        gateway.configure(auth=f"{DEV_AUTH}\nopen_signup = true", tables=table)
        wiki, ann = gateway.start().new_wiki(), gateway.anonymous()
        gateway.cli("team", "create", "crew", STRANGER)
        gateway.cli("grant", wiki.slug, "team:crew", "viewer")
        ann.open("/auth/login?provider=only")
        assert ann.open(wiki.url).status_code == 403
        gateway.cli("revoke", wiki.slug, "team:crew")
        gateway.cli("grant", wiki.slug, "group:crew", "viewer")
        assert ann.open(wiki.url).status_code == 200
        assert wiki.sign_in(STRANGER).get("/Home").status_code == 403


def test_an_operator_keeps_a_team_in_chromium(gateway, page):
    page.goto(f"{gateway.url}/app/operator/teams")
    browser.pick(page, OPERATOR)
    page.get_by_label("New team").fill("Writers")
    page.get_by_role("button", name="Create team").click()
    page.get_by_label("People to add to writers").fill(f"{EDITOR}, {VIEWER}")
    page.get_by_role("button", name="Add: to writers").click()
    page.get_by_role("button", name=f"Remove: {VIEWER}").click()
    expect(page.get_by_role("status")).to_have_text("Removed.")
    page.screenshot(path=gateway.folder / "teams.png", full_page=True)
    assert gateway.listing("team", "list") == [{"name": "writers", "members": [EDITOR]}]


def test_an_editor_makes_a_token_in_chromium_and_pushes(gateway, wiki, page):
    page.goto(f"{gateway.url}/app")
    browser.pick(page, EDITOR)
    page.get_by_role("link", name=f"Connect: {wiki.slug}").click()
    expect(page.get_by_text(f"{wiki.url}/mcp", exact=True)).to_be_visible()
    page.screenshot(path=gateway.folder / "connect.png", full_page=True)
    page.get_by_role("button", name="Create token").click()
    expect(page.get_by_text("git clone")).to_be_visible()
    Clone(wiki, page.locator("#token code").inner_text()).commit({"a.md": "a"}).push()
    page.get_by_role("link", name="Done").click()
    page.get_by_role("button", name="Revoke").click()
    expect(page.get_by_text("You have none in this wiki.")).to_be_visible()


def test_a_collaborators_token_is_their_own_within_their_access_and_at_the_owners_pleasure(gateway):
    wiki = gateway.new_wiki("--visibility", "public")
    owner, editor, viewer, stranger = map(gateway.manager, (OWNER, EDITOR, VIEWER, STRANGER))
    route = f"/api/wikis/{wiki.slug}/tokens"
    assert stranger.post(route, json={}).status_code == 403
    assert viewer.post(route, json={"role": "editor"}).status_code == 403
    made = [one.post(route, json={}).json() for one in (owner, editor, viewer)]
    apis = [wiki.api(one["token"]) for one in made] + [wiki.api(wiki.token("--user", EDITOR))]
    assert apis[2].put("/pages/A", json={"content": "a"}).status_code == 403
    assert [len(one.get(route).json()["tokens"]) for one in (owner, editor, viewer)] == [4, 2, 1]
    for theirs in (made[0], made[2]):
        assert editor.delete(f"{route}/{theirs['token_id']}").status_code == 403
        assert editor.post(f"{route}/{theirs['token_id']}/regenerate").status_code == 403

    def statuses():
        return [one.get("/pages").status_code for one in apis]

    owner.patch(f"/api/wikis/{wiki.slug}/settings", json={"collaborator_tokens": False})
    assert statuses() == [200, 403, 403, 200]
    assert editor.post(route, json={}).status_code == 403
    gateway.cli("wiki", "set", wiki.slug, "--collaborator-tokens", "on")
    assert owner.delete(f"{route}/{made[1]['token_id']}").is_success
    assert statuses() == [200, 401, 200, 200]
    assert [viewer.post(route, json={}).status_code for _ in range(20)] == [201] * 19 + [409]


def script_of(gateway, who):
    made = gateway.manager(who).post("/api/me/management-tokens", json={"name": "Deploy"}).json()
    script = Visitor(gateway.url, headers={"Authorization": f"Bearer {made['token']}"})
    script.id, script.token = made["token_id"], made["token"]
    return script


def test_a_management_token_creates_and_shares_wikis_as_its_user(gateway, wiki):
    script = script_of(gateway, PEOPLE[4])
    made = script.post("/api/wikis", json={"slug": "scripted"})
    assert (made.status_code, "token" in made.json()) == (201, False)
    assert script.post("/api/wikis/scripted/grants", json={"subject": VIEWER}).status_code == 201
    assert Wiki(gateway, "scripted").sign_in(VIEWER).get("/Home").is_success
    actors = {one["actor"] for one in script.get("/api/wikis/scripted/audit").json()["events"]}
    assert f"{PEOPLE[4]}, by the token Deploy" in actors
    for route in (f"/api/wikis/{wiki.slug}/grants", "/api/operator/users"):
        assert script.get(route).status_code == 403
    stored = gateway.database_bytes()
    assert script.token[-40:] not in gateway.log() + stored.decode(errors="replace")


def test_a_management_token_opens_no_page_and_gets_no_credential(make_gateway):
    gateway = make_gateway(top='root_wiki = "main"', auth=f"{DEV_AUTH}\npasskeys = true").start()
    wiki, script = gateway.new_wiki(slug="main"), script_of(gateway, OPERATOR)
    gateway.cli("grant", "main", OPERATOR, "owner")
    pages = [
        "/Home",
        "/api/v1/pages",
        "/api/Home",
        "/.git/info/refs?service=git-upload-pack",
        "/mcp",
        "/auth/me",
    ]
    for url in [
        *pages,
        *(wiki.url + page for page in pages),
        "/app",
        "/app/account",
        "/oauth/authorize",
    ]:
        assert script.get(url).status_code == 401, url
    body = {
        "name": "More",
        "email": OPERATOR,
        "url": "https://localhost/a.git",
        "confirm": OPERATOR,
    }
    for method, route in [
        ("POST", "/api/me/management-tokens"),
        ("POST", "/api/operator/invitations"),
        ("POST", "/api/wikis/main/tokens"),
        ("POST", "/api/wikis/main/tokens/1/regenerate"),
        ("PUT", "/api/wikis/main/mirror"),
        ("GET", "/api/wikis/main/archive"),
        ("DELETE", "/api/me"),
    ]:
        assert (
            script.request(method, route, json=body).json()["error"]
            == "A management token cannot do that"
        )
    assert script.get("/api/operator/users").is_success


@pytest.mark.parametrize("end", ["revoke", "cli", "expire", "disable"])
def test_a_management_token_ends_on_the_next_request(gateway, end):
    script, person = script_of(gateway, PEOPLE[5]), gateway.manager(PEOPLE[5])
    route = f"/api/me/management-tokens/{script.id}"
    assert gateway.manager(OWNER).delete(route).status_code == 404
    assert (
        person.post(
            "/api/me/management-tokens", json={"name": "x", "expires_in_days": 367}
        ).status_code
        == 422
    )
    assert script.id in [one["id"] for one in gateway.listing("management-token", "list")]
    assert script.get("/api/wikis").is_success
    {
        "revoke": lambda: person.delete(route),
        "cli": lambda: gateway.cli("management-token", "revoke", script.token),
        "expire": lambda: gateway.sql("UPDATE management_tokens SET expires_at = 1"),
        "disable": lambda: gateway.cli("user", "disable", PEOPLE[5]),
    }[end]()
    assert script.get("/api/wikis").status_code == 401


def test_a_plans_refusal_carries_the_upgrade_link_by_every_way_in(make_gateway):
    link = "https://example.com/pricing?from=free"
    plan = f'[plans.free]\nwikis = 1\npages = 1\nupgrade_url = "{link}"'
    gateway = make_gateway(top='default_plan = "free"', tables=plan).start()
    wiki, owner = gateway.new_wiki(), gateway.manager(OWNER)
    assert owner.post("/api/wikis", json={"slug": "second"}).json()["upgrade_url"] == link
    page = owner.submit(owner.open("/app/new"), "main form", slug="second")
    assert html(page).select_one("[role=alert] a")["href"] == link
    assert link in wiki.api().put("/pages/Two", json={"content": "2"}).text
    assert link in wiki.sign_in(EDITOR).save("Two", "2").text
    assert link in Clone(wiki).commit({"two.md": "2"}).refused()
    gateway.configure(tables=plan.replace(link, "javascript:alert(1)"))
    assert "upgrade_url" in gateway.refused("check")
