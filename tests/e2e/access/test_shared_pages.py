"""A share link shows its page whole, under any name, and never another page in its place."""

import pytest

from harness.gateway import OWNER
from harness.protection import INSIDER, OUTSIDER, PAY, SECRET, RuledWiki, merge, move
from harness.visitor import html


@pytest.fixture
def wiki(gateway):
    return RuledWiki.create(gateway, "private")


def opened(wiki, link):
    return wiki.anonymous().open(link)


def test_a_page_that_is_named_like_a_route_can_be_shared(wiki):
    pages = ["Company/History", "Budget/Draft", "MCP"]
    wiki.commit({f"{page.lower()}.md": f"All about {page}." for page in pages})
    for page in pages:
        link = wiki.cli("share", page)
        assert f"All about {page}." in opened(wiki, link).text
        # Earlier releases gave out this address.
        address = f"/{page.lower()}?{link.partition('?')[2]}"
        assert f"All about {page}." in opened(wiki, address).text


def test_pictures_from_other_folders_load_and_nothing_else_of_those_folders(wiki):
    pictures = ["Media/logo.png", "Media/a/map.png", "HR/chart.png"]
    flyer = "".join(f"![](/{one})\n\n" for one in pictures) + "[A file](/Media/linked.png)\n"
    names = ["logo", "map", "linked", "unused", "poster", "below"]
    files = {f"media/{name}.png": name for name in names} | {"hr/chart.png": "chart"}
    files |= {"media.md": SECRET, "media/notes.md": SECRET, "flyer.md": flyer}
    files |= {"flyer/back.md": "![](/Media/below.png)", "hr/brief.md": "![](/HR/chart.png)"}
    wiki.commit(files | {"poster.md": "![](/Media/poster.png)"})
    wiki.cli("protect", "HR")
    guest = wiki.anonymous()

    def loading():
        answers = {name: guest.get(f"/Media/a/{name}.png") for name in names}
        answers["chart"] = guest.get("/HR/a/chart.png")
        return {name for name, answer in answers.items() if answer.text == name}

    sources = [
        one["src"] for one in html(guest.open(wiki.cli("share", "Flyer"))).select("article img")
    ]
    assert [guest.get(one).status_code for one in sources] == [200, 200, 401]
    assert loading() == {"logo", "map"}
    for path in ("/Media", "/Media/Notes", "/Media/attachments", "/Media/history", "/-/index"):
        answer = guest.get(path)
        assert answer.status_code == 401, path
        assert not any(word in answer.text for word in (SECRET, "unused"))

    # Each link that the guest holds brings its own, and takes none away.
    poster = wiki.cli("share", "Poster")
    guest.open(poster)
    assert loading() == {"logo", "map", "poster"}
    guest.open(wiki.cli("share", "HR/Brief"))
    guest.open(wiki.cli("share", "Flyer", "--subpages"))
    assert loading() == {"logo", "map", "poster", "chart", "below"}
    wiki.cli("unshare", poster)
    wiki.write({"Flyer": "![](/Media/a/map.png)"})
    assert loading() == {"map", "chart", "below"}


def test_a_link_to_a_page_that_was_protected_later_answers_as_an_ended_one(wiki):
    wiki.write({"Flyer": "Come along."})
    link, ended = wiki.cli("share", "Flyer", "--subpages"), wiki.cli("share", "Open")
    wiki.cli("unshare", ended)
    guest = wiki.anonymous()
    assert "Come along." in guest.open(link).text
    missing = guest.open("/Flyer/Nothing")

    wiki.cli("protect", "Flyer")
    assert [one["works"] for one in wiki.links()] == [False]
    answers = [opened(wiki, one) for one in (link, ended)]
    assert len({(one.status_code, html(one).title.text) for one in answers}) == 1
    for answer in (missing, answers[0]):
        assert answer.status_code == 404
        assert "create it" not in html(answer).text.lower()
    wiki.cli("unprotect", "Flyer")
    assert [one["works"] for one in wiki.links()] == [True]
    assert "Come along." in opened(wiki, link).text


def test_a_link_ends_when_a_merge_drops_its_page(wiki):
    clone = wiki.clone(INSIDER).commit({"aside.md": "Meanwhile."})
    wiki.write({"Flyer": "Come along."})
    link = wiki.cli("share", "Flyer")
    merge(clone, "--strategy=ours").push()
    assert wiki.put("Flyer", SECRET).status_code == 201
    assert opened(wiki, link).status_code == 404
    assert wiki.links() == []


def test_a_link_follows_the_renames_that_land_and_none_that_a_merge_drops(wiki):
    wiki.write({"Flyer": "Come along."})
    link, clone = wiki.cli("share", "Flyer"), wiki.clone(INSIDER)
    move(clone, "flyer.md", "leaflet.md").commit({})
    move(clone, "leaflet.md", "handout.md").commit({}).push()
    assert [one["page"].lower() for one in wiki.links()] == ["handout"]

    clone.git("switch", "--create", "side")
    move(clone, "handout.md", "poster.md").commit({}).git("switch", "main")
    clone.commit({"poster.md": SECRET}).git("merge", "--strategy=ours", "--no-edit", "side")
    clone.push()
    assert "Come along." in opened(wiki, link).text


def test_a_protected_page_is_moved_under_a_link_only_by_an_owner_who_publishes_it(wiki):
    wiki.hide(pages={"HR/Brief": "For applicants.", "HR/Pay": PAY})
    guest, owner = wiki.anonymous(), wiki.browser(OWNER)
    guest.open(wiki.cli("share", "HR/Brief", "--subpages")).raise_for_status()
    for who in (INSIDER, OWNER):
        wiki.assert_refused(lambda who=who: wiki.try_rename("HR/Pay", "HR/Brief/Pay", who), 403)
    move(wiki.clone(INSIDER), "hr/pay.md", "hr/brief/pay.md").commit({}).refused()
    wiki.rename("HR/Pay", "HR/Wages", INSIDER)
    fields = {"new_pagename": "HR/Brief/Wages"}
    wiki.assert_refused(lambda: owner.send_form("/HR/Wages/rename", **fields), 403)
    assert owner.send_form("/HR/Wages/rename", publish="1", **fields).is_redirect
    assert SECRET in guest.get("/HR/Brief/Wages").text
    assert wiki.text("HR/Brief/Wages", OUTSIDER) is None
