"""One MCP address, and one search, for all of a person's wikis."""

import json

import pytest
from psutil import Process

from harness.agents import OFFICIAL_CLIENTS, TypeScriptClient, git_url, rpc, tool
from harness.browser import look_at, pick
from harness.embeddings import embedder
from harness.gateway import EDITOR, OWNER, PEOPLE
from harness.machine import wait_for
from harness.oauth import App, query_of
from harness.repositories import run_git
from harness.upstreams import Echo, serving

ALL = "/app/mcp"


def connect(wikis, who=EDITOR, access="write"):
    gateway = wikis[0].gateway
    ids = [gateway.sql("SELECT id FROM wikis WHERE slug = ?", one.slug)[0][0] for one in wikis]
    choices = {"wiki": [str(one) for one in ids], "access": access}
    return App(wikis[0]).connect(who, choices, resource=gateway.url + ALL)["access_token"]


def agent_of(gateway, token):
    client = gateway.anonymous()
    client.headers["Authorization"] = f"Bearer {token}"
    return client


@pytest.fixture
def wikis(gateway):
    made = [gateway.new_wiki() for _ in range(3)]
    for one in made:
        one.commit({"plan.md": f"The falcon of {one.slug}", "vault.md": "A falcon's secret"})
        gateway.cli("protect", one.slug, "Vault", "--readers", OWNER)
    return made


@pytest.mark.parametrize("client", OFFICIAL_CLIENTS)
def test_it_serves_the_picked_wikis_each_by_its_own_rules(gateway, wikis, client):
    first, second, unpicked = wikis
    gateway.cli("grant", second.slug, EDITOR, "contributor")
    with client(gateway.url + ALL, connect([first, second])) as (_, call):
        listed = call("list_wikis", {})["structuredContent"]["wikis"]
        assert {one["wiki"]: one["role"] for one in listed} == {
            first.slug: "editor",
            second.slug: "contributor",
        }
        hits = call("search_notes", {"query": "falcons"})["structuredContent"]["results"]
        assert {one["url"] for one in hits} == {f"{first.url}/Plan", f"{second.url}/Plan"}
        for hit in call("search", {"query": "falcons"})["structuredContent"]["results"]:
            assert "The falcon" in call("fetch", {"id": hit["id"]})["structuredContent"]["text"]
        line = {"path": "Plan", "content": "added"}
        assert not call("append_note", line | {"wiki": first.slug})["isError"]
        assert "proposal" in call("append_note", line | {"wiki": second.slug})["structuredContent"]
        for arguments in [
            {"path": "Plan"},
            {"path": "Plan", "wiki": unpicked.slug},
            {"path": f"{unpicked.url}/Plan"},
            {"path": "Vault", "wiki": first.slug},
        ]:
            assert call("read_note", arguments)["isError"], arguments
        gateway.cli("revoke", first.slug, EDITOR)
        gateway.cli("wiki", "disable", second.slug)
        assert call("read_note", {"path": "Plan", "wiki": first.slug})["isError"]
        assert call("search_notes", {"query": "falcon"})["structuredContent"]["total"] == 0
    assert ["added" in (one.repo / "plan.md").read_text() for one in wikis] == [True, False, False]


def test_its_token_is_good_nowhere_else_and_no_other_is_good_there(gateway, wikis):
    wiki, token = wikis[0], connect(wikis[:1], access="read")
    assert tool(agent_of(gateway, token), "read_note", at=ALL, path="Plan")["path"] == "Plan"
    write = {"name": "write_note", "arguments": {"path": "New", "content": "x"}}
    assert rpc(agent_of(gateway, token), "tools/call", write, ALL).status_code == 403
    for answer in [
        rpc(wiki.bearer(token), "tools/list"),
        rpc(wiki.bearer(token), "tools/list", path=ALL),
        wiki.api(token).get("/pages"),
        wiki.bearer(token).get("/Plan"),
        agent_of(gateway, token).get("/api/wikis"),
        agent_of(gateway, token).get("/api/me/search?q=falcon"),
    ]:
        assert answer.status_code == 401, answer.url
    assert run_git(gateway.folder, "ls-remote", git_url(wiki, token)).returncode != 0
    person = gateway.manager(EDITOR)
    script = gateway.cli("management-token", "create", "--user", EDITOR, "--name", "Script")
    others = [wiki.token(), App(wiki).connect()["access_token"], script, person.session_token()]
    for client in [gateway.anonymous(), person, *(agent_of(gateway, one) for one in others)]:
        assert rpc(client, "tools/list", path=ALL).status_code == 401
    with pytest.raises(AssertionError):
        connect(wikis, PEOPLE[9])
    gateway.cli("user", "sign-out", EDITOR)
    assert rpc(agent_of(gateway, token), "tools/list", path=ALL).status_code == 401


def test_a_client_signs_in_from_the_bare_address(gateway, wikis, page):
    for one in wikis:
        gateway.cli("grant", one.slug, PEOPLE[5], "editor")
    with serving(Echo) as app, TypeScriptClient(gateway.url + ALL) as agent:
        page.goto(agent.connect(f"{app.url}/back")["authorize"])
        pick(page, PEOPLE[5])
        for one in wikis[1:]:
            page.get_by_label(one.host).check()
        look_at(page, gateway.folder, "all-consent")
        page.get_by_role("button", name="Allow").click()
        page.wait_for_url(f"{app.url}/back?*")
        agent.finishAuth(query_of(page.url)["code"])
        agent.connect()
        listed = agent.callTool({"name": "list_wikis", "arguments": {}})["structuredContent"]
    assert {one["wiki"] for one in listed["wikis"]} == {one.slug for one in wikis[1:]}
    page.goto(f"{gateway.url}/app")
    look_at(page, gateway.folder, "my-wikis")
    page.get_by_label("Search my wikis").fill("falcons")
    page.keyboard.press("Enter")
    page.wait_for_url("**/app/search?*")
    look_at(page, gateway.folder, "search")
    assert page.locator("main li").count() == 3
    assert "secret" not in page.content()


def test_a_search_of_many_wikis_opens_few(make_gateway):
    gateway = make_gateway().start()
    owner = gateway.manager(OWNER)
    wikis = [gateway.new_wiki() for _ in range(40)]
    wikis[37].commit({"birds.md": "An albatross"})

    def search(query):
        return owner.get("/api/me/search", params={"q": query}).json()

    wait_for(lambda: "warnings" not in search("albatrosses"), "every wiki's sketch")
    gateway.restart()
    assert [hit["wiki"] for hit in search("albatrosses")["results"]] == [wikis[37].slug]
    files = Process(gateway.process.pid).open_files()
    assert 1 <= len({one.path.split("/")[-2] for one in files if "/index/" in one.path}) <= 3
    wikis[2].commit({"birds.md": "Another albatross"})
    assert search("albatross")["total"] == 2
    assert "8 more wikis" in search("home")["warnings"][0]


def test_a_tool_list_with_everything_on_is_under_28_kb(make_gateway):
    tables = '[mcp]\nwidget = true\n[embeddings]\nmodel = "wordllama"\n'
    with embedder() as endpoint:
        gateway = make_gateway(tables=tables, env=endpoint.env).start()
        wiki = gateway.new_wiki("--semantic-search", "on")
        for client, path in [(wiki.bearer(), "/mcp"), (agent_of(gateway, connect([wiki])), ALL)]:
            tools = rpc(client, "tools/list", path=path).json()["result"]["tools"]
            assert len(tools) == 25
            assert len(json.dumps(tools, separators=(",", ":"))) < 28_000, path
