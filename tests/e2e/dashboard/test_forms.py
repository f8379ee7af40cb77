"""What holds for every form: it changes only what was changed in it, and it does that once."""

from concurrent.futures import ThreadPoolExecutor

import pytest
from playwright.sync_api import expect

from harness import browser
from harness.gateway import EDITOR, OPERATOR, OWNER, STRANGER, VIEWER
from harness.machine import free_port
from harness.visitor import form_fields, html


def form(operation):
    return f"form:has([name=do][value={operation}])"


@pytest.fixture
def owner(gateway):
    return gateway.manager(OWNER)


def test_a_stale_tab_does_not_make_a_wiki_public_again(gateway, owner):
    wiki = gateway.new_wiki("--visibility=public", "--write-level=registered")
    first, second = (owner.open(f"/app/wikis/{wiki.slug}/sharing") for _ in range(2))
    owner.submit(first, form("ChangeSettings"), visibility="private").raise_for_status()
    owner.submit(second, form("ChangeSettings"), write_level="APPROVED").raise_for_status()
    settings = owner.get(f"/api/wikis/{wiki.slug}/settings").json()
    assert (settings["visibility"], settings["write_level"]) == ("private", "APPROVED")


def test_a_stale_tab_does_not_put_a_reader_back_in_a_rule(gateway, wiki, owner):
    wiki.commit({"vault.md": "secret"})
    gateway.cli("protect", wiki.slug, "Vault", "--readers", f"{EDITOR},{VIEWER}")
    stale = owner.open(f"/app/wikis/{wiki.slug}/protection?path=Vault")
    gateway.cli("protect", wiki.slug, "Vault", "--readers", EDITOR)
    gateway.cli("grant", wiki.slug, STRANGER, "viewer")
    typed = form_fields(html(stale).select_one(form("Protect")))["readers"]
    owner.submit(stale, form("Protect"), readers=f"{typed}, {STRANGER}").raise_for_status()
    reads = [wiki.sign_in(who).get("/Vault").status_code for who in (EDITOR, VIEWER, STRANGER)]
    assert reads == [200, 404, 200]


def test_a_stale_tab_does_not_give_a_right_back(gateway, wiki, page):
    page.goto(f"{gateway.url}/app/wikis/{wiki.slug}/sharing")
    browser.pick(page, OWNER)
    page.locator("summary", has_text=EDITOR).click()
    gateway.cli("grant", wiki.slug, EDITOR, "READ,UPLOAD")
    page.locator("details[open]").get_by_label("Upload files").uncheck()
    page.locator("details[open]").get_by_role("button", name="Save rights").click()
    expect(page.locator("summary", has_text=EDITOR).locator(".strong")).to_have_text("viewer")


def test_a_stale_tab_of_otterwikis_preferences_changes_only_its_own_field(wiki):
    owner = wiki.sign_in(OWNER)
    menu = {"link": "/Home", "title": "The plan", "icon": ""}
    for path, theirs, mine in (
        ("", {"site_name": "New", "hide_logo": "True"}, {"site_description": "Mine"}),
        ("/sidebar_preferences", menu, {"sidebar_menutree_maxdepth": "2"}),
        ("/content_and_editing", {"wikilink_style": "LINKTITLE"}, {"commit_message": "OPTIONAL"}),
    ):
        selector = f'form[action$="/admin{path}"]'
        stale = owner.open(f"/-/admin{path}")
        owner.submit(stale, selector, **theirs).raise_for_status()
        saved = wiki.preferences()
        owner.submit(stale, selector, **mine).raise_for_status()
        assert wiki.preferences() == saved | {key.upper(): text for key, text in mine.items()}
    assert "The plan" in owner.open("/Home").text
    owner.submit(owner.open("/-/admin"), 'form[action$="/admin"]', site_name="Back")
    assert wiki.preferences()["SITE_NAME"] == "Back"


def test_a_double_click_reports_the_success_that_it_had(gateway, wiki, owner):
    def twice(path, operation, **fields):
        page = owner.open(path)
        with ThreadPoolExecutor(2) as pool:
            clicks = [pool.submit(owner.submit, page, operation, **fields) for _ in range(2)]
        for answer in [click.result() for click in clicks] + [
            owner.submit(page, operation, **fields)
        ]:
            assert answer.is_success, answer.text
            assert not html(answer).select("[role=alert]")

    twice(f"/app/wikis/{wiki.slug}/settings", form("RenameWiki"), new_slug="clicked")
    twice("/app/wikis/clicked/settings", form("DeleteWiki"), confirm="clicked")
    twice("/app", form("RestoreWiki") + ":has([value=clicked])")
    assert owner.get("/api/wikis/clicked").is_success


def test_a_reload_shows_the_same_token_and_makes_no_second(gateway, wiki, owner):
    page = owner.open(f"/app/wikis/{wiki.slug}/tokens")
    answers = [owner.submit(page, form("CreateToken"), name="Once") for _ in range(2)]
    (token,) = {html(answer).select_one("#token code").text for answer in answers}
    assert len(gateway.listing("token", "list", wiki.slug)) == 1
    assert token.split("_")[-1].encode() not in gateway.database_bytes()
    owner.submit(owner.open(str(page.url)), form("CreateToken"), name="Once")
    assert len(gateway.listing("token", "list", wiki.slug)) == 2


def test_a_reload_undoes_no_more(wiki, owner):
    editor = wiki.sign_in(EDITOR)
    editor.save("First", "one")
    preview = owner.open(f"/app/wikis/{wiki.slug}/activity?who={EDITOR}&hours=1")
    confirm = form("Undo")
    owner.submit(preview, confirm).raise_for_status()
    editor.save("Second", "two")
    owner.submit(preview, confirm).raise_for_status()
    assert [editor.get(page).status_code for page in ("/First", "/Second")] == [404, 200]


def test_a_refused_form_keeps_all_that_was_chosen(wiki, owner):
    for path, operation, chosen in (
        ("tokens", "CreateToken", {"folder": "/", "role": "viewer", "expires_in_days": "30"}),
        ("sharing", "Invite", {"subject": "oops", "role": "contributor"}),
        ("protection", "CreateShare", {"page": "No", "subpages": "true", "expires_in_days": "7"}),
    ):
        page = owner.open(f"/app/wikis/{wiki.slug}/{path}")
        refused = html(owner.submit(page, form(operation), **chosen))
        assert refused.select("[role=alert]"), path
        assert chosen.items() <= form_fields(refused.select_one(form(operation))).items()


def test_deleting_a_team_asks_first(gateway):
    gateway.cli("team", "create", "crew")
    operator = gateway.sign_in(OPERATOR)
    question = operator.submit(operator.open("/app/operator/teams"), form("DeleteTeam"))
    assert html(question).h1.text == "Delete the team crew?"
    assert len(gateway.listing("team", "list")) == 1
    operator.submit(question, "#question").raise_for_status()
    assert gateway.listing("team", "list") == []


def test_removing_a_webhook_asks_first(make_gateway, echo):
    gateway = make_gateway(tables='[outbound]\nallow = ["127.0.0.1"]').start()
    wiki, owner = gateway.new_wiki(), gateway.manager(OWNER)
    hooks = f"/wikis/{wiki.slug}/webhooks"
    owner.post(f"/api{hooks}", json={"url": echo.url}).raise_for_status()
    question = owner.submit(owner.open(f"/app{hooks}"), form("RemoveWebhook"))
    assert echo.url in html(question).h1.text
    assert len(owner.get(f"/api{hooks}").json()["webhooks"]) == 1
    owner.submit(question, "#question").raise_for_status()
    assert owner.get(f"/api{hooks}").json()["webhooks"] == []


def test_a_form_sent_after_its_session_ended_keeps_what_was_typed(gateway, wiki):
    owner = gateway.sign_in(OWNER)
    page = owner.open(f"/app/wikis/{wiki.slug}/sharing")
    owner.cookies.clear()
    ended = owner.submit(page, form("Invite"), subject=STRANGER)
    assert (ended.status_code, html(ended).h1.text) == (401, "Your session has ended")
    assert "bearer" not in ended.text.lower()
    back = owner.sign_in(OWNER).submit(ended)
    assert form_fields(html(back).select_one(form("Invite")))["subject"] == STRANGER
    assert wiki.sign_in(STRANGER).get("/Home").status_code == 403
    owner.submit(back, form("Invite")).raise_for_status()
    assert wiki.sign_in(STRANGER).get("/Home").is_success


def test_a_blank_field_does_not_open_a_page_that_is_protected_already(gateway, wiki, owner):
    wiki.commit({"vault.md": "secret"})
    blank = owner.open(f"/app/wikis/{wiki.slug}/protection")
    gateway.cli("protect", wiki.slug, "Vault", "--readers", EDITOR)
    owner.submit(blank, form("Protect"), path="Vault", writers="owners").raise_for_status()
    assert wiki.sign_in(VIEWER).get("/Vault").status_code == 404
    assert wiki.sign_in(EDITOR).save("Vault", "changed").status_code == 403


def test_a_stale_tab_does_not_send_a_token_to_another_host(make_gateway):
    gateway = make_gateway(tables='[outbound]\nallow = ["127.0.0.1"]').start()
    wiki, owner = gateway.new_wiki(), gateway.manager(OWNER)
    path = f"/wikis/{wiki.slug}/mirror"
    first, second = ({"url": f"https://127.0.0.1:{free_port()}/a.git", "token": "t"} for _ in "12")
    owner.put(f"/api{path}", json=first).raise_for_status()
    stale = owner.open(f"/app{path}")
    owner.put(f"/api{path}", json=second).raise_for_status()
    assert owner.submit(stale, form("SetMirror"), token="for-the-first").status_code == 409


def test_stale_tabs_merge_the_sidebars_shortcuts(wiki):
    owner, path = wiki.sign_in(OWNER), "/-/admin/sidebar_preferences"
    stale = owner.open(path)
    for shortcut in ("home", "pageindex"):
        owner.submit(stale, f'form[action="{path}"]', **{f"sidebar_shortcut_{shortcut}": "False"})
    assert wiki.preferences()["SIDEBAR_SHORTCUTS"] == "createpage"


def test_an_import_that_is_sent_twice_reports_its_success_twice(wiki, owner):
    archive = owner.get(f"/api/wikis/{wiki.slug}/archive").content
    importer = wiki.gateway.manager(STRANGER)
    fields = form_fields(html(importer.open("/app/import")).select_one(form("ImportWiki")))
    fields |= {"slug": "twice", "name": "Twice"}
    for _ in range(2):
        answer = importer.send_form("/app/import", files={"archive": ("a.tgz", archive)}, **fields)
        assert "Twice is here" in answer.text
    # The account that the download has for its owner gives them no place in the copy.
    assert OWNER not in importer.get("/api/wikis/twice/grants").text
