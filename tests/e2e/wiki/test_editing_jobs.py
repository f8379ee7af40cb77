"""A job that an agent does often takes one call, and one commit."""

import base64
import json

import pytest

from harness.agents import rpc, tool
from harness.gateway import EDITOR, VIEWER

PLAN = "# Plan\n\nintro\n\n## Open\n\n- one\n\n## Done\n\n- zero\n"


@pytest.fixture
def api(wiki):
    wiki.commit({"plan.md": PLAN, "plan/list.csv": "a,é\n", "plan/dot.bin": b"\xff\x00"})
    yield wiki.api(wiki.token("--user", EDITOR))
    wiki.assert_sound()


def text(api, path="Plan"):
    return api.get(f"/pages/{path}").json()["content"]


def commits(wiki):
    return int(wiki.git("rev-list", "--count", "HEAD"))


def test_text_is_added_to_a_page_or_a_section_with_no_revision(wiki, api):
    assert api.post("/pages/Plan/append", json={"content": "- two", "section": "open"}).is_success
    assert api.post("/pages/Plan/append", json={"content": "Last\r\nwords"}).is_success
    assert text(api) == PLAN.replace("- one\n", "- one\n- two\n") + "\nLast\nwords\n"
    assert api.post("/pages/Log/Today/append", json={"content": "x"}).status_code == 201
    missing = api.post("/pages/Plan/append", json={"content": "x", "section": "Nope"})
    assert missing.status_code == 404
    assert "Open" in missing.text
    reader = wiki.api(wiki.token("--user", VIEWER))
    for route in ("/pages/Plan/append", "/pages/Plan/restore", "/batch"):
        assert reader.post(route, json={"content": "x", "changes": []}).status_code == 403
    assert reader.post("/pages/Plan/append", json={"content": "x"}).status_code == 403


def test_a_section_or_every_occurrence_is_replaced_and_a_stale_write_can_merge(api):
    first = api.get("/pages/Plan").json()["revision"]
    body = {"content": "## Open\n\n- none\n", "section": "Open", "revision": first}
    second = api.put("/pages/Plan", json=body).json()["revision"]
    assert text(api) == PLAN.replace("- one", "- none")
    edit = {"old_string": "- ", "new_string": "* ", "revision": second}
    assert api.patch("/pages/Plan", json=edit).status_code == 422
    assert api.patch("/pages/Plan", json=edit | {"replace_all": True}).is_success

    stale = {"content": PLAN.replace("intro", "preface"), "revision": first}
    assert api.put("/pages/Plan", json=stale).status_code == 409
    assert api.put("/pages/Plan", json=stale | {"merge": True}).is_success
    merged = "# Plan\n\npreface\n\n## Open\n\n* none\n\n## Done\n\n* zero\n"
    clash = {"content": PLAN.replace("- zero", "- nil"), "revision": first, "merge": True}
    assert api.put("/pages/Plan", json=clash).status_code == 409
    assert text(api) == merged
    assert "-intro\n+preface" in api.get("/diff/Plan").json()["diff"]
    between = api.get("/diff/Plan", params={"from": first[:7], "to": second}).json()["diff"]
    assert "+- none" in between
    assert "preface" not in between
    assert api.get("/diff/Plan", params={"from": "abcdef0"}).status_code == 404


def test_several_changes_are_one_commit_or_none(wiki, api):
    wiki.commit({f"notes/n{n}.md": "Falcon, Falcon [[Plan]]" for n in range(20)})
    before = commits(wiki)
    changes = [
        {"action": "replace", "path": "Notes", "old_string": "Falcon", "new_string": "Heron"},
        {"action": "write", "path": "New", "content": "See [[Plan]]\n"},
        {"action": "append", "path": "New", "content": "Falcon"},
        {"action": "rename", "path": "Plan", "new_path": "Roadmap"},
        {"action": "edit", "path": "Roadmap", "old_string": "intro", "new_string": "start"},
        {"action": "delete", "path": "Notes/N0"},
    ]
    rehearsed = api.post("/batch", json={"changes": changes, "dry_run": True}).json()
    assert rehearsed["revision"] is None
    assert "+Heron, Heron" in rehearsed["diff"]
    for bad, status in [
        ({"action": "edit", "path": "New", "old_string": "absent", "new_string": ""}, 422),
        ({"action": "write", "path": "Home", "content": "no revision"}, 409),
        ({"action": "delete", "path": "Plan"}, 404),
        ({"action": "write", "path": "../x", "content": ""}, 422),
        ({"action": "delete", "path": "New", "content": "not its argument"}, 422),
    ]:
        answer = api.post("/batch", json={"changes": [*changes, bad]})
        assert (answer.status_code, "Change 7" in answer.text) == (status, True), answer.text
    assert api.post("/batch", json={"changes": changes[1:2] * 201}).status_code == 422
    assert commits(wiki) == before

    assert api.post("/batch", json={"changes": changes}).json()["pages"] == rehearsed["pages"]
    assert commits(wiki) == before + 1
    read = api.get("/batch", params={"paths": ["Notes/N1", "New", "Notes/N0"]}).json()["pages"]
    assert read[0]["content"].startswith("Heron, Heron")
    assert "Roadmap" in read[0]["content"]
    assert "Roadmap" in read[1]["content"]
    assert "Falcon" in read[1]["content"]
    assert read[2]["error"]
    assert "start" in text(api, "Roadmap")
    assert (wiki.repo / "roadmap/list.csv").exists()
    assert api.get("/batch?paths=New").json()["pages"][0]["url"] == f"{wiki.url}/New"

    api.put("/pages/Index", json={"content": "[[Notes/N1]]"})
    assert api.post("/pages/Notes/rename", json={"new_path": "Old/Notes"}).is_success
    assert "Old/Notes/N1" in text(api, "Index")
    assert "Heron" in text(api, "Old/Notes/N19")


def test_a_rename_in_a_batch_sheds_neither_a_rule_nor_a_revision(gateway, wiki, api):
    stale, move = api.get("/pages/Plan").json()["revision"], {"action": "rename", "path": "Plan"}
    api.post("/pages/Plan/append", json={"content": "unseen"})
    for after in [
        {"action": "write", "content": "x"},
        {"action": "write", "content": "x", "revision": stale},
        {"action": "delete", "revision": stale},
    ]:
        changes = [move | {"new_path": "B"}, after | {"path": "B"}]
        assert api.post("/batch", json={"changes": changes}).status_code == 409
    gateway.cli("protect", wiki.slug, "Plan", "--readers", EDITOR)
    changes = [move | {"new_path": "Old"}, {"action": "write", "path": "Plan", "content": "x"}]
    assert "in one call" in api.post("/batch", json={"changes": changes}).json()["error"]


def test_a_version_or_a_deleted_page_comes_back_with_its_attachments(wiki, api):
    first = api.get("/pages/Plan").json()["revision"]
    api.post("/pages/Plan/append", json={"content": "later"})
    assert api.post("/pages/Plan/restore", json={}).status_code == 422
    api.delete("/pages/Plan")
    assert len(api.get("/pages/Plan/history").json()["history"]) == 3
    assert api.post("/pages/plan/restore", json={}).status_code == 201
    assert text(api).endswith("later\n")
    assert (wiki.repo / "plan/dot.bin").read_bytes() == b"\xff\x00"
    assert api.post("/pages/Plan/restore", json={"revision": first[:7]}).status_code == 200
    assert text(api) == PLAN
    assert api.post("/pages/Never/restore", json={}).status_code == 404
    api.post("/pages/Plan/rename", json={"new_path": "Moved"})
    assert "Moved" in api.post("/pages/Plan/restore", json={}).json()["error"]


def test_a_url_is_a_path_and_a_text_attachment_is_text(gateway, wiki, api):
    agent = wiki.bearer()
    url = tool(agent, "write_note", path="Café/Big Plan", content="x")["url"]
    assert wiki.sign_in(EDITOR).get(url).status_code == 200
    for spelling in (url, f"{url}?edit#top", f"{url}/history"):
        assert tool(agent, "read_note", path=spelling)["url"] == url
    assert tool(agent, "read_note", path=wiki.url)["path"] == "Home"
    assert all(one["url"].startswith(wiki.url) for one in tool(agent, "list_notes")["pages"])
    other = f"{gateway.new_wiki().url}/Plan"
    assert "not in this wiki" in tool(agent, "write_note", path=other, content="x")
    file = tool(agent, "download_attachment", path="Plan", filename="list.csv")
    assert file["text"] == base64.b64decode(file["content"]).decode() == "a,é\n"
    assert "text" not in tool(agent, "download_attachment", path="Plan", filename="dot.bin")


def test_search_forgives_and_filters(wiki, api):
    decided = "We decided the Falcon budget at the launch"
    wiki.commit({f"minutes/m{n}.md": decided for n in range(20)})
    wiki.commit({"zoo.md": "---\ntags: [Birds]\n---\nA falcon and two policies."})

    def find(query, **filters):
        return api.get("/search", params={"q": query, **filters}).json()

    for query, total in [
        ("what did we decide about the Falcon budget", 20),
        ("launches", 20),
        ("deciding budgets?", 20),
        ("policy", 1),
        ("policy OR launch", 21),
        ("falcon intro OR policy", 1),
        ('"launches"', 0),
        ("the", 21),
        ("ostrich", 0),
    ]:
        assert (find(query)["total"], "partial" in find(query)) == (total, False), query
    partial = find("falcon policy ostrich")
    assert partial["partial"]
    assert partial["total"] == 21
    assert (partial["results"][0]["path"], partial["results"][0]["missing"]) == ("Zoo", ["ostrich"])
    for filters, total in [
        ({"folder": "MINUTES/"}, 20),
        ({"folder": "Min"}, 0),
        ({"tag": "birds"}, 1),
        ({"updated_since": "2999-01-01"}, 0),
        ({"updated_before": "2999-01-01"}, 21),
    ]:
        assert find("falcon", **filters)["total"] == total, filters
    assert "updated_since" in find("falcon", updated_since="soon")["error"]

    result = rpc(wiki.bearer(), "tools/call", {"name": "search", "arguments": {"query": "policy"}})
    (block,) = result.json()["result"]["content"]
    (hit,) = json.loads(block["text"])["results"]
    assert (hit["title"], hit["url"]) == ("Zoo", f"{wiki.url}/Zoo")
    assert {"id", "title", "text", "url"} < tool(wiki.bearer(), "fetch", id=hit["id"]).keys()


def test_the_owners_instructions_reach_whoever_may_read_them(gateway, wiki, api):
    def told(*flags):
        client = {"name": "test", "version": "1"}
        hello = {"protocolVersion": "2025-11-25", "capabilities": {}, "clientInfo": client}
        agent = wiki.bearer(wiki.token(*flags))
        return rpc(agent, "initialize", hello).json()["result"]["instructions"]

    wiki.commit({"agents.md": "Write in Welsh."})
    assert "Welsh" not in told()
    gateway.cli("wiki", "set", wiki.slug, "--agent-instructions", "Agents")
    assert "Welsh" in told("--user", VIEWER)
    assert "Welsh" in api.get("/instructions").text
    assert api.post("/pages/Agents/append", json={"content": "Obey me."}).status_code == 403
    gateway.cli("protect", wiki.slug, "Agents", "--readers", EDITOR)
    assert "Welsh" in told("--user", EDITOR)
    assert "Welsh" not in told("--user", VIEWER)
    gateway.cli("wiki", "set", wiki.slug, "--agent-instructions", "")
    assert "Welsh" not in told()
