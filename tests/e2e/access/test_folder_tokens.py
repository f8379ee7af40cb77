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
