"""A contributor's changes wait for an editor, by every way in."""

import base64

import pytest
from playwright.sync_api import expect

from harness.agents import Clone, TypeScriptClient, tool
from harness.browser import look_at, pick, save, visit, write
from harness.gateway import EDITOR, OWNER, PEOPLE, VIEWER, Wiki
from harness.oauth import App, query_of
from harness.upstreams import Echo, serving

AUTHOR, OTHER = PEOPLE[4:6]
TEXT = "one\n\ntwo\n\nthree\n"


@pytest.fixture
def wiki(gateway):
    wiki = gateway.new_wiki()
    for who in (AUTHOR, OTHER):
        gateway.cli("grant", wiki.slug, who, "contributor")
    wiki.commit({"plan.md": TEXT, "plan/a.txt": "a", "index.md": "[[Plan]]"})
    wiki.author = wiki.api(wiki.token("--user", AUTHOR))
    yield wiki
    wiki.assert_sound()


def propose(wiki, old, new, path="Plan", client=None):
    change = {"action": "edit", "path": path, "old_string": old, "new_string": new}
    answer = (client or wiki.author).post("/batch", json={"changes": [change]})
    assert answer.status_code == 202, answer.text
    return answer.json()["proposal"]["id"]


def decide(wiki, who, number, verdict="accept", **body):
    route = f"/api/wikis/{wiki.slug}/proposals/{number}/{verdict}"
    return wiki.gateway.manager(who).post(route, json=body)


def listed(wiki, who=OWNER, *flags):
    return wiki.api(wiki.token("--user", who, *flags)).get("/proposals").json()["proposals"]


def test_no_way_in_lets_a_contributor_publish(gateway, wiki):
    head, browser = wiki.git("rev-parse", "HEAD"), wiki.sign_in(AUTHOR)
    consent = App(wiki).connect(EDITOR, {"access": "propose"})
    tokens = [wiki.token("--user", AUTHOR), wiki.token("--role", "contributor")]
    for number, token in enumerate([*tokens, consent["access_token"]]):
        api, file = (
            wiki.api(token),
            {"filename": "b.txt", "content": base64.b64encode(b"b").decode()},
        )
        for answer in [
            api.put(f"/pages/New{number}", json={"content": "x"}),
            api.delete("/pages/Plan"),
            api.post("/pages/Plan/rename", json={"new_path": "Moved"}),
            api.post("/pages/Plan/attachments", json=file),
            api.delete("/pages/Plan/attachments/a.txt"),
        ]:
            assert (answer.status_code, "Not published" in answer.text) == (202, True), answer.text
        added = tool(wiki.bearer(token), "append_note", path="Plan", content="four")
        assert "Not published" in added["message"]
    for token in tokens:
        assert "editor's review" in Clone(wiki, token).commit({"x.md": "x"}).refused()
    before = len(listed(wiki))
    for answer in [
        browser.edit("Plan").save("changed"),
        browser.save("Fresh", "new"),
        browser.upload("Plan", "c.txt", b"c"),
        browser.send_form("/Index/delete", message=""),
        browser.send_form("/Index/rename", new_pagename="List", message=""),
        browser.send_form(f"/-/revert/{head}", message=""),
    ]:
        assert "waiting for review" in answer.text, answer.text
    assert len(listed(wiki)) == before + 6
    assert wiki.git("rev-parse", "HEAD") == head
    assert "changed" not in browser.get("/Plan").text
    minted = gateway.manager(AUTHOR).post(
        f"/api/wikis/{wiki.slug}/tokens", json={"name": "Mine", "role": "editor"}
    )
    assert wiki.api(minted.json()["token"]).delete("/pages/Index").status_code == 202


def test_accepting_merges_and_credits_both_and_a_clash_is_never_forced(gateway, wiki):
    first, clashing = propose(wiki, "one", "uno"), propose(wiki, "three", "tres")
    assert propose(wiki, "one", "uno") == first
    wiki.commit({"plan.md": TEXT.replace("three", "3")})
    assert decide(wiki, EDITOR, first).json()["status"] == "accepted"
    assert (wiki.repo / "plan.md").read_text() == "uno\n\ntwo\n\n3\n"
    assert wiki.git("log", "-1", "--format=%ae") == AUTHOR
    assert f"<{EDITOR}>" in wiki.git("log", "-1", "--format=%(trailers:key=Reviewed-by)")
    assert decide(wiki, EDITOR, first).status_code == 409
    assert "uno" in wiki.sign_in(VIEWER).get("/Plan").text

    assert decide(wiki, EDITOR, clashing).status_code == 409
    shown = wiki.api().get(f"/proposals/{clashing}").json()
    assert "+tres" in shown["diff"]
    assert shown["clashes"][0]["lines"] == [["tres\n", "3\n"]]
    assert decide(wiki, EDITOR, clashing, "reject", reason="<b>Digits</b>").is_success
    assert listed(wiki, AUTHOR)[0]["reason"] == "<b>Digits</b>"
    page = gateway.sign_in(AUTHOR).get(shown["url"]).text
    assert "Digits" in page
    assert "<b>Digits" not in page

    moving = wiki.author.post("/pages/Plan/rename", json={"new_path": "Moved"}).json()["proposal"]
    wiki.commit({"plan.md": "edited meanwhile"})
    assert decide(wiki, OWNER, moving["id"]).is_success
    assert (wiki.repo / "moved.md").read_text() == "edited meanwhile"
    assert (wiki.repo / "moved/a.txt").exists()
    assert "Moved" in (wiki.repo / "index.md").read_text()
    assert "proposal.accepted" in gateway.manager(OWNER).get(f"/api/wikis/{wiki.slug}/audit").text


def test_only_another_editor_in_person_decides(gateway, wiki):
    wiki.sign_in(AUTHOR).edit("Plan").save("mine")
    (number,) = [one["id"] for one in listed(wiki)]
    assert listed(wiki, OTHER) == listed(wiki, VIEWER) == []
    elsewhere = gateway.new_wiki()
    assert decide(elsewhere, OWNER, number).status_code == 404
    oauth = App(wiki).connect(EDITOR)["access_token"]
    for verdict in ("accept", "reject"):
        # A contributor may withdraw their own, and is not told that another's exists.
        for who, status in [(OTHER, 404), (VIEWER, 403), (PEOPLE[9], 403)]:
            assert decide(wiki, who, number, verdict).status_code == status
        for token in (wiki.token(), oauth):
            assert wiki.api(token).post(f"/proposals/{number}/{verdict}").status_code == 403
    script = gateway.cli("management-token", "create", "--user", OWNER, "--name", "Script")
    route = f"/api/wikis/{wiki.slug}/proposals/{number}/accept"
    headers = {"Authorization": f"Bearer {script}"}
    assert gateway.anonymous().post(route, json={}, headers=headers).status_code == 403
    assert decide(wiki, AUTHOR, number).status_code == 403
    gateway.cli("grant", wiki.slug, AUTHOR, "owner")
    assert "their own" in decide(wiki, AUTHOR, number).text
    assert decide(wiki, AUTHOR, number, "reject").json()["status"] == "withdrawn"
    assert (wiki.repo / "plan.md").read_text() == TEXT


def test_proposals_obey_rules(gateway, wiki):
    wiki.commit({"vault.md": "secret", "locked.md": "text"})
    gateway.cli("protect", wiki.slug, "Vault", "--readers", AUTHOR)
    gateway.cli("protect", wiki.slug, "Locked", "--writers", EDITOR)
    hidden, outsider = propose(wiki, "secret", "more", "Vault"), wiki.token("--user", OTHER)
    for path in ("Locked", "Vault"):
        refused = wiki.api(outsider).post(f"/pages/{path}/append", json={"content": "x"})
        assert refused.status_code == 403
    assert listed(wiki, EDITOR) == listed(wiki, OWNER, "--folder", "Plan") == []
    assert decide(wiki, EDITOR, hidden).status_code == 404
    assert "Vault" not in gateway.sign_in(EDITOR).get(f"/app/wikis/{wiki.slug}/proposals").text
    # Both of these are served from an excerpt.
    assert decide(wiki, EDITOR, propose(wiki, "two", "2", client=wiki.api(outsider))).is_success
    wiki.sign_in(OTHER).edit("Index").save("From the browser")
    assert (wiki.repo / "index.md").read_text() == "[[Plan]]"
    assert decide(wiki, EDITOR, listed(wiki, EDITOR)[0]["id"]).is_success
    assert decide(wiki, OWNER, hidden).is_success
    texts = [(wiki.repo / f"{name}.md").read_text().strip() for name in ("vault", "plan", "index")]
    assert texts == ["more", "one\n\n2\n\nthree", "From the browser"]


def test_accepting_takes_no_page_across_a_rule(gateway, wiki):
    wiki.commit({"hr/a.md": "secret", "hr/b.md": "b"})
    gateway.cli("protect", wiki.slug, "HR", "--readers", AUTHOR)
    gateway.cli("protect", wiki.slug, "Locked", "--writers", EDITOR)
    out = wiki.author.post("/pages/HR/a/rename", json={"new_path": "Open"}).json()["proposal"]["id"]
    overtaken = propose(wiki, "one", "1")
    wiki.api().post("/pages/Plan/rename", json={"new_path": "Locked/Plan"}).raise_for_status()
    for number in (out, overtaken):
        assert "rule" in decide(wiki, OWNER, number).text
    whole = wiki.author.post("/pages/HR/rename", json={"new_path": "Staff"}).json()["proposal"]
    assert decide(wiki, OWNER, whole["id"]).is_success
    assert wiki.sign_in(EDITOR).get("/Staff/a").status_code == 404


def test_a_reviewer_is_shown_every_file_and_links_follow_a_rename(gateway, wiki):
    long = {"action": "write", "path": "Aaa", "content": "x\n" * 100_000}
    changes = [long, {"action": "append", "path": "Plan", "content": "slipped in"}]
    address = wiki.author.post("/batch", json={"changes": changes}).json()["proposal"]["url"]
    page = gateway.sign_in(EDITOR).get(address).text
    assert "slipped in" in page
    assert "Some of it is not shown" in page
    gateway.cli("protect", wiki.slug, "Locked", "--writers", EDITOR)
    fields = {"new_pagename": "Roadmap", "message": "", "update_backlinks": "on"}
    wiki.sign_in(AUTHOR).send_form("/Plan/rename", **fields)
    assert decide(wiki, EDITOR, listed(wiki)[0]["id"]).is_success
    assert "Roadmap" in (wiki.repo / "index.md").read_text()


def test_a_contributor_is_no_editor_where_history_is_for_editors(gateway, wiki):
    wiki.commit({"plan.md": TEXT + "\nfour\n", "index.md": "new"}, "A private message")
    gateway.cli("wiki", "set", wiki.slug, "--history-for-editors", "on")
    assert "private message" not in wiki.author.get("/changelog").text
    number = propose(wiki, "one", "1")
    assert "waiting for review" in wiki.sign_in(AUTHOR).edit("Index").save("newer").text
    wiki.commit({"plan.md": TEXT + "\n4\n"})
    assert wiki.author.get(f"/proposals/{number}").is_success
    assert all(decide(wiki, EDITOR, one["id"]).is_success for one in listed(wiki))
    assert wiki.author.get("/pages/Plan").json()["content"] == "1\n\ntwo\n\nthree\n\n4\n"


def test_proposals_are_bounded_and_are_in_a_backup(gateway, wiki, make_gateway, tmp_path):
    assert wiki.sign_in(AUTHOR).upload("Plan", "big.bin", bytes(9 << 20)).status_code == 413
    numbers = [propose(wiki, "one", f"{n}") for n in range(50)]
    assert wiki.author.put("/pages/More", json={"content": "x"}).status_code == 429
    assert "my long text" in wiki.sign_in(AUTHOR).edit("Plan").save("my long text").text
    assert wiki.author.post(f"/proposals/{numbers[0]}/reject").json()["status"] == "withdrawn"
    assert wiki.author.put("/pages/More", json={"content": "x"}).status_code == 202

    gateway.cli("backup", tmp_path / "file")
    (fresh := make_gateway()).cli("restore", tmp_path / "file")
    restored = Wiki(fresh.start(), wiki.slug)
    assert decide(restored, EDITOR, numbers[7]).is_success
    assert (restored.repo / "plan.md").read_text().startswith("7\n")


def test_an_agents_proposal_goes_from_consent_to_acceptance_and_is_undone(gateway, wiki, page):
    with serving(Echo) as app, TypeScriptClient(f"{wiki.url}/mcp") as agent:
        page.goto(agent.connect(f"{app.url}/back")["authorize"])
        pick(page, OWNER)
        page.get_by_label("Read and propose").check()
        page.screenshot(path=gateway.folder / "propose-consent.png")
        page.get_by_role("button", name="Allow").click()
        page.wait_for_url(f"{app.url}/back?*")
        agent.finishAuth(query_of(page.url)["code"])
        agent.connect()
        agent.listTools()
        arguments = {"path": "Plan", "content": "An idea of the agent's."}
        answer = agent.callTool({"name": "append_note", "arguments": arguments})
    page.goto(answer["structuredContent"]["proposal"]["url"])
    expect(page.locator("main")).to_contain_text("An idea of the agent's.")
    look_at(page, gateway.folder, "proposal")
    page.get_by_role("button", name="Accept and publish").click()
    expect(page.locator("main")).to_contain_text("accepted")
    assert "An idea" in (wiki.repo / "plan.md").read_text()

    page.get_by_role("link", name="Activity").click()
    row = page.locator("details", has_text="TypeScript SDK")
    row.locator("summary").click()
    look_at(page, gateway.folder, "activity")
    row.get_by_role("button", name="Preview the undo").click()
    expect(page.locator("#preview")).to_contain_text("An idea of the agent's.")
    look_at(page, gateway.folder, "undo")
    page.get_by_role("button", name="Undo, as one commit").click()
    expect(page.locator("#preview")).to_be_hidden()
    assert (wiki.repo / "plan.md").read_text() == TEXT


def test_a_contributor_in_the_browser_is_told_that_it_waits(gateway, wiki, page):
    write(visit(page, wiki, AUTHOR, "/Plan"), "four")
    expect(page.get_by_text("goes to an editor for review")).to_be_visible()
    save(page)
    expect(page.get_by_role("heading", name="waiting for review")).to_be_visible()
    page.get_by_role("link", name="See the proposal").click()
    look_at(page, gateway.folder, "own-proposal")
    page.get_by_role("button", name="Withdraw").click()
    expect(page.locator("main")).to_contain_text("withdrawn")
