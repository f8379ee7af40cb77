"""A token or a consent for one folder opens exactly that folder, wherever it goes."""

import pytest

from harness.gateway import OWNER
from harness.oauth import App
from harness.protection import OUTSIDER, SECRET, RuledWiki, move


@pytest.fixture
def wiki(gateway):
    wiki = RuledWiki.create(gateway, "private")
    wiki.write({"Drafts/Essay": "To be finished."})
    return wiki


def credentials(wiki, folder):
    consent = App(wiki).connect(OWNER, {"folder": folder})
    return [wiki.token("--folder", folder), consent["access_token"]]


def test_a_name_that_only_looks_like_the_folder_is_not_opened(wiki):
    alike = ["_drafts", "drafts!", "-drafts", "ｄrafts"]
    wiki.commit({f"{folder}/diary.md": SECRET for folder in alike})
    tokens = credentials(wiki, "DRAFTS")
    for token in tokens:
        assert wiki.pages(token) == {"drafts/essay"}
        assert wiki.put("_Drafts/New", "Astray.", token).status_code == 403
    assert wiki.clone(tokens[0]).git("ls-files") == "drafts/essay.md"


def test_letter_case_counts_where_the_wiki_retains_it(wiki):
    wiki.prefer(retain_page_name_case="True")
    wiki.commit({"Notes/Mine.md": "Shown.", "notes/Diary.md": SECRET, "NOTES/Diary.md": SECRET})
    for token in credentials(wiki, "Notes"):
        assert wiki.pages(token) == {"notes/mine"}
        assert wiki.put("notes/New", "Astray.", token).status_code == 403


def test_it_follows_its_folder_there_and_back_and_leaves_the_old_name(wiki):
    tokens = credentials(wiki, "Drafts")
    wiki.rename("Drafts", "Writing", OUTSIDER)
    assert [wiki.pages(token) for token in tokens] == [{"writing/essay"}] * 2
    # To git, a folder's only file could as well have been moved out of it.
    clone = wiki.clone(OUTSIDER).commit({"writing/notes.txt": "A second file."})
    move(clone, "writing", "drafts").commit({}).push()
    assert [wiki.pages(token) for token in tokens] == [{"drafts/essay"}] * 2
    wiki.rename("Drafts", "Final", OUTSIDER)
    wiki.write({"Drafts/Diary": SECRET})
    assert [wiki.pages(token) for token in tokens] == [{"final/essay"}] * 2
    assert wiki.put("Final/More", "Added.", tokens[0]).status_code == 201
    (listed,) = [one for one in wiki.gateway.listing("token", "list", wiki.slug) if one["folder"]]
    assert listed["folder"].lower() == "final"


@pytest.mark.parametrize("how", ["onto pages", "onto a history", "pages onto it"])
def test_it_ends_when_a_rename_would_show_it_other_pages(wiki, how):
    wiki.write({"Private/Diary": SECRET})
    tokens, whole = credentials(wiki, "Drafts"), wiki.token()
    gone = {"onto a history": "Private/Diary", "pages onto it": "Drafts/Essay"}.get(how)
    if gone:
        wiki.rest().delete(f"/pages/{gone}").raise_for_status()
    assert all(wiki.rest(token).get("/pages").is_success for token in tokens)
    names = ("Private", "Drafts") if how == "pages onto it" else ("Drafts", "Private")
    wiki.rename(*names, OUTSIDER)
    statuses = [wiki.rest(token).get("/pages").status_code for token in (*tokens, whole)]
    assert statuses == [401, 401, 200]
    events = wiki.manager(OWNER).get(f"{wiki.route}/audit").json()["events"]
    token_id = tokens[0].split("_")[1]
    assert [one for one in events if token_id in one["detail"] and one["action"] != "token.create"]


def test_it_does_not_go_back_to_a_name_that_has_been_used_since(wiki):
    token = wiki.token("--folder", "Drafts")
    wiki.rename("Drafts", "Writing", OUTSIDER)
    wiki.write({"Drafts/Diary": SECRET})
    wiki.rest().delete("/pages/Drafts/Diary").raise_for_status()
    wiki.rename("Writing", "Drafts", OUTSIDER)
    assert wiki.rest(token).get("/pages").status_code == 401
