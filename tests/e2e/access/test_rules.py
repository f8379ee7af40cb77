"""Who may read and change protected pages, and what becomes of a rule when its page moves."""

import pytest
from playwright.sync_api import expect

from harness.agents import Clone, tool
from harness.browser import pick, visit
from harness.gateway import EDITOR, OWNER, PEOPLE, VIEWER
from harness.oauth import App
from harness.visitor import html

INSIDER = PEOPLE[4]
FILES = {
    "hr.md": "# HR\npayroll",
    "hr/pay.md": "salaries of [[HR/Pay]]",
    "hr/pay/sheet.txt": "numbers",
    "hr notes.md": "open, see [[HR/Pay]]",
    "policy.md": "locked, see [[Open]]",
    "open.md": "for all",
}


@pytest.fixture
def wiki(gateway):
    wiki = gateway.new_wiki()
    wiki.commit(FILES)
    gateway.cli("grant", wiki.slug, INSIDER, "editor")
    gateway.cli("protect", wiki.slug, "HR", "--readers", INSIDER)
    gateway.cli("protect", wiki.slug, "Policy", "--writers", INSIDER)
    return wiki


def api(wiki, who):
    return wiki.api(wiki.token("--user", who))


def rules(wiki):
    return {row["path"].lower() for row in wiki.gateway.listing("protect", wiki.slug)}


def rename(client, old, new):
    return client.post(f"/pages/{old}/rename", json={"new_path": new})


def test_a_rule_only_takes_away_and_never_from_an_owner(gateway, wiki):
    gateway.cli("protect", wiki.slug, "hr", "--readers", INSIDER, PEOPLE[5], VIEWER)
    for who, reads, writes, unlocks in [
        (OWNER, 200, 201, 201),
        (INSIDER, 200, 201, 201),
        (VIEWER, 200, 403, 403),
        (EDITOR, 404, 403, 403),
    ]:
        client, new = api(wiki, who), {"content": "x"}
        assert client.get("/pages/HR/Pay").status_code == reads
        assert client.get("/pages/Policy").json()["protected"] == "writing"
        assert client.put(f"/pages/hR_/{who[:4]}", json=new).status_code == writes
        assert client.put(f"/pages/Policy/{who[:4]}", json=new).status_code == unlocks
        assert wiki.sign_in(who).get("/HR/Pay/a/sheet.txt").status_code == reads
    assert wiki.sign_in(PEOPLE[5]).get("/HR").status_code == 403
    said = gateway.cli("explain", wiki.slug, EDITOR, "HR/Pay")
    assert all(words in said for words in ("no access", "HR is protected", INSIDER))
    assert gateway.listing("explain", wiki.slug, EDITOR, "Policy")["permissions"] == ["READ"]
    assert "under that of HR" in gateway.refused("unprotect", wiki.slug, "HR/Pay")
    assert "Nothing is at" in gateway.run("protect", wiki.slug, "Typo").stderr
    assert "whole wiki" in gateway.refused("protect", wiki.slug, "/")


def test_a_rule_holds_from_the_next_request_and_so_does_its_end(gateway, wiki):
    editor, newcomer = wiki.sign_in(EDITOR), PEOPLE[9]
    for _ in range(2):
        assert "for all" in editor.get("/Open").text
    gateway.cli("protect", wiki.slug, "Open", "--readers", newcomer)
    assert editor.get("/Open").status_code == 404
    assert "/Open" not in str(html(editor.get("/Home")).select(".sidebar"))
    gateway.cli("grant", wiki.slug, newcomer, "viewer")
    assert html(wiki.sign_in(newcomer).get("/Open")).select("#ottergate-protected")
    gateway.cli("unprotect", wiki.slug, "open")
    assert not html(editor.get("/Open").raise_for_status()).select("#ottergate-protected")
    wiki.commit({"open.md": "by hand"})
    assert "by hand" in editor.get("/Open").text


def test_an_outsiders_changes_land_under_their_name_and_harm_nothing_hidden(wiki):
    editor, token = wiki.sign_in(EDITOR), wiki.token("--user", EDITOR)
    hidden, start = wiki.git("rev-parse", "HEAD:hr"), wiki.git("rev-parse", "HEAD")
    assert editor.save("Open", "changed").status_code == 302
    assert editor.upload("Open", "a.txt", b"file").status_code == 302
    assert editor.send_form("/Open/rename", new_pagename="Moved").status_code == 302
    assert editor.save("Moved", "to be reverted").status_code == 302
    last = wiki.api(token).get("/pages/Moved").json()["revision"]
    assert editor.send_form(f"/-/revert/{last[:6]}", message="Back").status_code == 302
    assert (wiki.repo / "moved.md").read_text() == "changed\n"
    assert (wiki.repo / "moved/a.txt").exists()
    revision = tool(wiki.bearer(token), "write_note", path="Agent", content="1")["revision"]
    tool(wiki.bearer(token), "write_note", path="Agent", content="2", revision=revision)
    assert (wiki.repo / "agent.md").read_text() == "2"
    assert set(wiki.git("log", "--format=%ae", f"{start}..").split()) == {EDITOR}
    assert wiki.git("rev-parse", "HEAD:hr") == hidden

    head = wiki.git("rev-parse", "HEAD")
    for page in ("HR", "HR/New", "Policy"):
        refused = editor.save(page, "words to keep")
        assert (refused.status_code, "words to keep" in refused.text) == (403, True)
    assert editor.send_form("/Moved/rename", new_pagename="HR/Moved").status_code == 403
    assert editor.send_form("/Policy/delete", message="x").status_code == 403
    assert not html(editor.get("/Policy")).select("#edit-page-btn")
    assert wiki.git("rev-parse", "HEAD") == head
    assert "changed" in editor.get("/Moved").text
    wiki.assert_sound()


def test_an_outsiders_clone_pushes_merges_and_pulls_across_a_restart(gateway, wiki):
    clone, owner = Clone(wiki, wiki.token("--user", EDITOR)), wiki.sign_in(OWNER)
    clone.commit({"a.md": "one"}, "First").commit({}, "Empty").commit({"a.md": "two"})
    owner.save("HR/Pay", "raised", "Secretly")
    clone.push()
    clone.commit({"b.md": "mine"})
    wiki.commit({"hr/pay.md": "again", "open.md": "both"}, "Secretly and not")
    clone.git("pull", "--no-rebase", "--no-edit")
    owner.save("HR/Pay", "and again", "Secretly")
    clone.push()
    gateway.restart()
    pushed = clone.git("rev-parse", "HEAD")
    clone.git("pull", "--ff-only")
    assert clone.git("rev-parse", "origin/main") == pushed
    assert "Secretly" not in clone.git("log")
    assert "First" in wiki.git("log")
    assert (wiki.repo / "hr/pay.md").read_text() == "and again\n"
    assert (wiki.repo / "b.md").exists()
    assert owner.get("/-/changelog").is_success

    blob = wiki.git("rev-parse", "HEAD:hr.md")
    assert "protected" in clone.commit({"hr/x.md": "x"}).refused()
    clone.git("rm", "-r", "hr")
    assert "not yours" in clone.commit({"c.md": "c"}).refused()
    clone.git("reset", "--hard", pushed)
    gateway.cli("protect", wiki.slug, "Deep/Secret")
    wiki.commit({"deep/secret.md": "kept"})
    assert "taken" in clone.commit({"deep": "a file"}).refused()
    with pytest.raises(AssertionError):
        clone.git("fetch", "origin", blob)
    assert (wiki.repo / "deep/secret.md").exists()
    wiki.assert_sound()


@pytest.mark.parametrize("way", ["rest", "browser", "git"])
def test_a_rule_follows_its_page_and_keeps_its_history_hidden(wiki, way):
    editor = api(wiki, EDITOR)
    assert editor.get("/pages/HR").status_code == 404
    if way == "rest":
        assert "not told" in rename(api(wiki, INSIDER), "HR", "People").json()["warnings"][0]
    elif way == "browser":
        fields = {"new_pagename": "People", "update_backlinks": "1"}
        assert wiki.sign_in(INSIDER).send_form("/HR/rename", **fields).status_code == 302
    else:
        clone = Clone(wiki, wiki.token("--user", INSIDER))
        for old, new in (("hr", "step"), ("step", "people")):
            clone.git("mv", old, new)
            clone.git("mv", f"{old}.md", f"{new}.md")
            clone.commit({})
        clone.commit({"people.md": "all new payroll"}).push()
    assert rules(wiki) - {"step"} == {"hr", "people", "policy"}
    assert ("People" in (wiki.repo / "people/pay.md").read_text()) == (way != "git")
    assert editor.get("/pages/People/Pay").status_code == 404
    assert editor.put("/pages/HR", json={"content": "not yet"}).status_code == 403
    wiki.gateway.cli("unprotect", wiki.slug, "HR")
    assert editor.put("/pages/HR", json={"content": "the name is free"}).status_code == 201
    everything = Clone(wiki, wiki.token("--user", EDITOR)).git("log", "--patch").lower()
    assert "is free" in everything
    assert not any(word in everything for word in ("payroll", "salaries", "people", "step"))
    assert wiki.gateway.sql("SELECT 1 FROM audit WHERE action = 'protection.follow'")


def test_only_an_owner_moves_something_out_and_moving_in_says_what_stays(wiki):
    insider, owner = api(wiki, INSIDER), api(wiki, OWNER)
    wiki.commit({"crowd/a.md": "others'"})
    assert "Only an owner" in rename(insider, "HR/Pay", "Elsewhere/Pay").json()["error"]
    assert "Only an owner" in rename(insider, "HR", "Crowd").json()["error"]
    assert wiki.sign_in(INSIDER).send_form("/HR/Pay/rename", new_pagename="Out").status_code == 403
    clone = Clone(wiki, wiki.token("--user", INSIDER))
    clone.git("mv", "hr/pay/sheet.txt", "sheet.txt")
    assert "Only an owner" in clone.commit({}).refused()
    assert rename(insider, "HR/Pay", "HR/Wages").is_success
    assert "earlier history" in str(rename(insider, "Open", "HR/Open").json()["warnings"])
    assert "stays protected" in str(rename(owner, "HR/Wages", "Elsewhere/Wages").json()["warnings"])
    assert api(wiki, EDITOR).get("/pages/Elsewhere/Wages").status_code == 404
    wiki.gateway.cli("unprotect", wiki.slug, "Elsewhere/Wages")
    assert api(wiki, EDITOR).get("/pages/Elsewhere/Wages").is_success
    assert rules(wiki) == {"hr", "policy"}
    warnings = rename(api(wiki, EDITOR), "Crowd/A", "Crowd/B").json()["warnings"]
    assert "cannot read were not updated" in str(warnings)


def test_a_merge_from_before_a_rename_brings_nothing_back_under_the_old_name(wiki):
    token, insider = wiki.token("--user", EDITOR), api(wiki, INSIDER)
    clone = Clone(wiki, token).commit({"mine.md": "x"})
    assert rename(insider, "HR", "People").is_success
    for page in ("one", "two"):
        wiki.commit({f"{page}.md": "open"})
        clone.git("pull", "--no-rebase", "--no-edit")
    clone.push()
    assert "payroll" not in Clone(wiki, token).git("log", "--patch", "-m")
    assert "has moved to people" in insider.put("/pages/HR/Late", json={"content": "x"}).text
    for page in ("HR", "HR/Late"):
        assert insider.put(f"/pages/{page}", json={"content": "x"}).status_code == 201


def test_commits_that_undo_each_other_move_no_lock(wiki):
    wiki.gateway.cli("unprotect", wiki.slug, "HR")
    clone = Clone(wiki, wiki.token("--user", EDITOR))
    clone.git("mv", "policy.md", "x.md")
    assert "protected" in clone.commit({}).commit({"policy.md": FILES["policy.md"]}).refused()
    assert rules(wiki) == {"policy"}


def test_a_locked_page_keeps_its_links_through_a_rename(wiki):
    assert "Policy is protected" in str(rename(api(wiki, EDITOR), "Open", "Ajar").json())
    assert (wiki.repo / "policy.md").read_text() == FILES["policy.md"]


def test_a_token_or_a_consent_can_be_for_one_folder(gateway, wiki):
    made = gateway.manager(OWNER).post(f"/api/wikis/{wiki.slug}/tokens", json={"folder": "HR/Pay"})
    address = f"/api/wikis/{wiki.slug}/tokens/{made.json()['token_id']}/regenerate"
    for token in [
        wiki.token("--folder", "hr/pay"),
        gateway.manager(OWNER).post(address, json={}).json()["token"],
        App(wiki).connect(INSIDER, {"folder": "HR/Pay"})["access_token"],
    ]:
        client = wiki.api(token)
        assert {one["path"].lower() for one in client.get("/pages").json()["pages"]} == {"hr/pay"}
        assert "only for the folder" in client.put("/pages/Open", json={"content": ""}).text
        assert client.put("/pages/HR/Pay/New", json={"content": "x"}).status_code == 201
        assert client.delete("/pages/HR/Pay/New").is_success
    clone = Clone(wiki, wiki.token("--folder", "hr/pay"))
    assert clone.git("ls-files").split() == ["hr/pay.md", "hr/pay/sheet.txt"]
    outsiders = wiki.api(wiki.token("--user", EDITOR, "--folder", "HR"))
    assert outsiders.get("/pages").json()["pages"] == []


def test_history_can_be_for_editors_only(gateway):
    wiki = gateway.new_wiki("--visibility", "public", "--history-for-editors", "on")
    editor, visitor = wiki.sign_in(EDITOR), wiki.anonymous()
    editor.save("Page", "regretted")
    old = visitor.get("/api/v1/pages/Page").json()["revision"]
    editor.save("Page", "considered")
    assert "considered" in visitor.get("/Page").text
    assert visitor.get("/api/v1/search?q=considered").json()["results"]
    for path in ("/-/changelog", "/Page/history", "/Page/blame", f"/Page?revision={old[:6]}"):
        assert not any(word in visitor.get(path).text for word in ("regretted", "editor")), path
    clone = Clone(wiki, wiki.token("--user", VIEWER))
    assert clone.git("log", "--format=%an") == "Ottergate"
    with pytest.raises(AssertionError):
        clone.git("fetch", "origin", old)
    whole = Clone(wiki, wiki.token("--user", EDITOR), path="signed-in.git")
    assert "regretted" in whole.git("log", "--patch")
    whole.commit({"more.md": "x"}).push()


def test_drafts_are_the_wikis_and_outlast_a_change_of_rules(gateway, wiki):
    editor = wiki.sign_in(EDITOR)
    draft = {"content": "half a thought", "revision": editor.edit("Open").revision}
    assert editor.send_form("/Open/draft", **draft).status_code == 200
    assert editor.send_form("/HR Notes/draft", content="soon hidden").status_code == 200
    gateway.cli("protect", wiki.slug, "HR Notes")
    assert "HR Notes" not in editor.get("/-/housekeeping").text
    opened = editor.edit("Open", draft="edit")
    assert opened.text.strip() == "half a thought"
    assert opened.save("a whole one").status_code == 302
    assert [text for _, text in wiki.drafts()] == ["soon hidden"]


def test_quotas_count_the_whole_wiki(make_gateway):
    gateway = make_gateway(top='default_plan = "small"', tables="[plans.small]\npages = 3").start()
    wiki = gateway.new_wiki()
    wiki.commit({"hidden.md": "x"})
    gateway.cli("protect", wiki.slug, "Hidden")
    editor = wiki.sign_in(EDITOR)
    assert editor.save("Third", "x").status_code == 302
    for refused in [
        editor.save("Fourth", "x"),
        api(wiki, EDITOR).put("/pages/Fourth", json={"content": "x"}),
    ]:
        assert (refused.status_code, "allows 3 pages" in refused.text) == (403, True)
    assert editor.get("/Fourth").status_code == 404
    wiki.assert_sound()


def test_an_upstream_has_none_of_it_and_an_export_warns(gateway, wiki, echo, tmp_path):
    other = gateway.new_wiki("--upstream", echo.url).slug
    for command in [
        ("protect", other, "A"),
        ("share", other, "A"),
        ("token", "create", other, "--folder", "A"),
        ("wiki", "set", other, "--history-for-editors", "on"),
        ("wiki", "set", wiki.slug, "--upstream", echo.url),
    ]:
        assert "upstream" in gateway.refused(*command)
    assert "will not keep" in gateway.cli("wiki", "export", wiki.slug, tmp_path / "out")
    assert (tmp_path / "out/repository/hr.md").exists()


def test_the_management_api_keeps_rules(gateway, wiki):
    owner, address = gateway.manager(OWNER), f"/api/wikis/{wiki.slug}/protections"
    assert owner.post(address, json={"path": "A/B", "writers": []}).status_code == 201
    assert owner.post(address, json={"path": "C", "readers": ["team:none"]}).status_code == 404
    assert owner.post(address, json={"path": "C", "readers": ["not one"]}).status_code == 422
    first = owner.get(address).json()["protections"][0]
    assert (first["path"], first["readers"], first["writers"]) == ("A/B", None, [])
    assert owner.delete(f"{address}/a/b").is_success
    assert rules(wiki) == {"hr", "policy"}


def test_an_owner_protects_and_shares_a_page_in_chromium(gateway, wiki, page, new_page):
    wiki.commit({"open.md": "# Open\n![dot](/Open/dot.svg)", "open/dot.svg": DOT})
    editor = visit(new_page(), wiki, EDITOR, "/Open")
    page.goto(f"{wiki.url}/Open")
    pick(page, OWNER)
    page.locator("#navbar-dropdown-toggle-btn-1").click()
    page.locator("#ottergate-protect").click()
    expect(page.get_by_label("Page or folder")).to_have_value("Open")
    page.get_by_label("Who else may read it?").fill(INSIDER)
    page.get_by_role("button", name="Protect", exact=True).click()
    expect(page.get_by_role("status")).to_contain_text("Open is protected")
    assert editor.reload().status == 404
    page.get_by_role("button", name="Create link").click()
    link = page.locator("#to-copy code").inner_text()

    guest = new_page()
    guest.goto(link)
    expect(guest.locator("article img")).to_have_js_property("naturalWidth", 9)
    expect(guest.locator("#search-query")).to_have_count(0)
    insider = visit(new_page(), wiki, INSIDER, "/Open")
    expect(insider.locator("#ottergate-protected")).to_contain_text("only some people can read")
    page.get_by_role("button", name="Revoke: open").click()
    expect(page.get_by_role("status")).to_contain_text("revoked")
    assert guest.goto(link).status == 404


DOT = '<svg xmlns="http://www.w3.org/2000/svg" width="9" height="9"><circle r="9"/></svg>'
