"""A rename gives a rule one more name, and nothing but an owner's word takes a name away."""

import subprocess

import pytest
from playwright.sync_api import expect

from harness.agents import tool
from harness.browser import pick
from harness.gateway import OWNER
from harness.protection import (
    CONTRIBUTOR,
    INSIDER,
    OUTSIDER,
    PAY,
    SECRET,
    SECRET_NAME,
    RuledWiki,
    lines,
    merge,
    move,
    start_again,
)
from harness.repositories import GIT_ENV
from harness.visitor import html


@pytest.fixture
def wiki(gateway):
    return RuledWiki.create(gateway)


def test_both_names_are_protected_and_listed_after_a_rename(gateway, wiki):
    wiki.hide()
    wiki.write({"Policy": "Be kind."})
    wiki.cli("protect", "Policy", "--writers", INSIDER)
    wiki.rename("HR", "People", INSIDER)
    wiki.rename("Policy", "Conduct", INSIDER)
    for page in ("HR", "People/New", "Policy", "Conduct"):
        assert wiki.put(page, "Mine now.", OUTSIDER).status_code == 403, page
    for rows in (gateway.listing("protect", wiki.slug), wiki.rules()["protections"]):
        moves = {row["path"].lower(): (row.get("moved_to") or "").lower() for row in rows}
        assert moves == {"hr": "people", "people": "", "policy": "conduct", "conduct": ""}
    wiki.write({"HR": f"Now with {SECRET}."}, INSIDER)
    wiki.assert_secrets_kept()


@pytest.mark.parametrize("limited_by", ["folder", "rule"])
def test_pulling_twice_across_a_rename_and_pushing_opens_nothing(wiki, limited_by):
    wiki.hide()
    wiki.write({"Minutes/May": "Short."})
    clone = wiki.clone(wiki.token("--folder", "Minutes") if limited_by == "folder" else OUTSIDER)
    clone.commit({"minutes/agenda.md": "Long."})
    wiki.rename("HR", "People")
    for month in ("June", "July"):
        wiki.write({f"Minutes/{month}": month})
        merge(clone)
    clone.push()
    wiki.assert_secrets_kept()
    assert wiki.names() == {"hr", "people"}
    assert [wiki.text(page) for page in ("HR/Pay", "People/Pay", "Minutes/Agenda")] == [
        None,
        PAY,
        "Long.",
    ]


def test_a_merge_that_drops_a_rename_puts_the_pages_back_under_their_rule(wiki):
    wiki.hide(pages={"HR": "Contents", "HR/Pay": PAY})
    clone = wiki.clone(INSIDER).commit({"aside.md": "Meanwhile."})
    wiki.rename("HR", "People")
    merge(clone, "--strategy=ours").push()
    wiki.assert_secrets_kept()
    assert (wiki.text("HR/Pay", INSIDER), wiki.names()) == (PAY, {"hr", "people"})

    wiki.cli("protect", "Policy", "--writers", OUTSIDER)
    wiki.write({"Policy": "Be kind."})
    merge(clone.commit({"aside.md": "Again."}), "--strategy=ours").refused()
    assert wiki.text("Policy") == "Be kind."


def test_a_side_branch_does_not_tell_which_hidden_names_exist(wiki):
    wiki.hide(pages={f"HR/{SECRET_NAME}": PAY})
    wiki.write({"Earlier": "Before the rename."})
    wiki.rename("HR", "People")
    wiki.write({"Later": "After it."})
    clone, refusals = wiki.clone(OUTSIDER), set()
    for guess in (SECRET_NAME, "nowhere"):
        start_again(clone).git("switch", "--create", guess, "HEAD^")
        clone.commit({f"hr/{guess}.md": "A guess."}).git("rm", f"hr/{guess}.md")
        clone.commit({}).git("switch", "main")
        clone.git("merge", "--no-edit", guess)
        refusals.add(clone.refused().lower().replace(guess, "it"))
    assert len(refusals) == 1


def test_a_part_that_an_owner_moves_out_stays_protected_until_they_unprotect_it(wiki):
    ways = ["rest", "mcp", "git", "form"]
    wiki.hide(pages={"HR": "Contents"} | {f"HR/{way}": f"{SECRET} by {way}" for way in ways})
    wiki.assert_refused(lambda: wiki.try_rename("HR/Rest", "Rest 2", INSIDER), 403)
    token = wiki.token()
    # Only a signed-in owner's form has that choice.
    wiki.try_rename("HR/Rest", "Rest 2", token, publish=True).raise_for_status()
    tool(wiki.bearer(token), "rename_note", path="HR/Mcp", new_path="Mcp 2")
    move(wiki.clone(token), "hr/git.md", "git 2.md").commit({}).push()
    assert wiki.browser(OWNER).send_form("/HR/Form/rename", new_pagename="Form 2").is_redirect
    wiki.assert_secrets_kept()
    moved = {f"{way} 2" for way in ways}
    assert wiki.names() == moved | {"hr"}
    assert wiki.pages(INSIDER) - wiki.pages(OUTSIDER) == moved | {"hr"}
    wiki.cli("unprotect", "Git 2")
    assert wiki.pages(OUTSIDER) & moved == {"git 2"}


def test_only_a_signed_in_owner_publishes_by_the_rename_form(wiki, page):
    wiki.hide(pages={"HR": "Contents", "HR/Pay": PAY, "HR/Party": "Friday.", "HR/Trip": "Sea."})
    insider, fields = wiki.browser(INSIDER), {"new_pagename": "Out", "publish": "1"}
    assert not html(insider.open("/HR/Pay/rename")).select("[name=publish]")
    wiki.assert_refused(lambda: insider.send_form("/HR/Pay/rename", **fields), 403)
    wiki.bearer().send_form("/HR/Pay/rename", **fields)
    wiki.assert_secrets_kept()

    page.goto(f"{wiki.url}/auth/login")
    pick(page, OWNER)
    page.wait_for_url(lambda url: url.startswith(wiki.url) and "/auth/" not in url)
    for name, is_ticked in [("Trip", False), ("Party", True)]:
        page.goto(f"{wiki.url}/HR/{name}/rename")
        page.locator("[name=new_pagename]").fill(name)
        box = page.locator("input[type=checkbox][name=publish]")
        assert box.count() == 1
        expect(box).not_to_be_checked()
        if is_ticked:
            box.evaluate_handle("box => box.labels[0]").as_element().click()
            expect(box).to_be_checked()
        page.locator("form:has([name=new_pagename]) [type=submit]").click()
        page.wait_for_url(lambda url: "/rename" not in url)
        assert wiki.text(name, INSIDER)
        assert (name.lower() in wiki.pages(OUTSIDER)) == is_ticked
        assert (name.lower() in wiki.names()) != is_ticked


def test_publishing_lifts_no_lock(wiki):
    wiki.hide(pages={"HR": "Contents", "HR/Terms": "Thirty days."})
    wiki.cli("protect", "HR/Terms", "--writers", INSIDER)
    fields = {"new_pagename": "Terms", "publish": "1"}
    assert wiki.browser(OWNER).send_form("/HR/Terms/rename", **fields).is_redirect
    assert wiki.text("Terms", OUTSIDER) == "Thirty days."
    assert wiki.put("Terms", "Sixty days.", OUTSIDER).status_code == 403
    assert wiki.put("Terms", "Forty days.", INSIDER).status_code == 200


def test_only_an_owner_renames_a_rule_onto_other_pages(wiki):
    wiki.hide()
    wiki.write({"Club/Rota": "Who brings cake."})
    wiki.assert_refused(lambda: wiki.try_rename("HR", "Club", INSIDER), 403)
    wiki.rename("HR", "Club")
    assert wiki.text("Club/Rota", OUTSIDER) is None
    assert wiki.names() == {"hr", "club"}


def test_a_push_moves_no_text_out_under_padding_or_in_two_commits(wiki):
    wiki.hide(pages={"HR": "Contents", "HR/Pay": PAY + lines("band")})
    clone, head = wiki.clone(INSIDER), wiki.head()
    for text, is_split in [
        (PAY + lines("band") + lines("padding", 60), False),
        (PAY + lines("band", 2), False),
        (PAY + lines("band"), True),
    ]:
        start_again(clone).git("rm", "hr/pay.md")
        if is_split:
            clone.commit({})
        clone.commit({"out.md": text}).refused()
    assert wiki.head() == head

    # What an outsider writes is never compared with what they cannot read.
    wiki.write({"Guess": PAY + lines("band")}, OUTSIDER)
    start_again(clone).git("rm", "hr/pay.md")
    clone.commit({"out.md": lines("unrelated")}).push()
    assert wiki.pages(OUTSIDER) >= {"guess", "out"}
    assert wiki.names() == {"hr"}


def test_protecting_one_name_again_takes_its_former_names_along_and_no_other(wiki):
    wiki.hide(pages={"HR/Pay": PAY, "HR/Leave": "Thirty days."})
    wiki.rename("HR", "People")
    wiki.rename("People/Pay", "Wages")
    wiki.cli("protect", "People", "--readers", OUTSIDER)
    readers = {row["path"].lower(): set(row["readers"]) for row in wiki.rules()["protections"]}
    assert readers == {"hr": {OUTSIDER}, "people": {OUTSIDER}, "wages": {INSIDER, CONTRIBUTOR}}
    assert wiki.pages(OUTSIDER) - wiki.pages(INSIDER) == {"people/leave"}
    assert wiki.pages(INSIDER) - wiki.pages(OUTSIDER) == {"wages"}


def test_a_link_is_mended_only_where_every_reader_may_know_its_new_address(wiki):
    link = "See [[Draft]].\n"
    wiki.hide(pages={"Draft": "Words.", "Index": link, "HR/Index": link, "Board/Index": link})
    wiki.cli("protect", "Board", "--readers", INSIDER)
    wiki.rename("Draft", f"Board/{SECRET_NAME}")
    assert SECRET_NAME in wiki.text("Board/Index").lower()
    assert wiki.text("Index") == wiki.text("HR/Index") == link

    # A part that is moved out is still protected, so its new name is no more open than its old.
    wiki.write({"HR/Pay": PAY, "Index": "See [[HR/Pay]].\n"})
    wiki.rename("HR/Pay", f"{SECRET_NAME} 2")
    wiki.assert_secrets_kept()


def test_a_rule_has_at_most_500_names(wiki):
    wiki.hide("Name0", {"Name0": PAY})
    clone, commit = wiki.clone(INSIDER), "commit refs/heads/main\ncommitter A <a@example.com> now"
    script = "reset refs/heads/main\nfrom refs/remotes/origin/main\n"
    script += "".join(f"{commit}\ndata 0\nR name{n}.md name{n + 1}.md\n" for n in range(499))
    command = ["git", "fast-import", "--quiet", "--date-format=now"]
    subprocess.run(command, input=script, text=True, cwd=clone.path, env=GIT_ENV, check=True)
    clone.push()
    assert len(wiki.names()) == 500
    wiki.assert_refused(lambda: wiki.try_rename("Name499", "Another", INSIDER), 403)
    wiki.rename("Name499", "Name0", INSIDER)


@pytest.mark.parametrize(("old", "new"), [("Staff/Pay", "Money"), ("Staff", "Board")])
def test_a_renamed_folder_is_protected_even_if_its_pages_were_under_an_older_name(wiki, old, new):
    inner = f"{new}/Pay/Bonus" if old == "Staff" else f"{new}/Bonus"
    wiki.hide(inner, {inner: PAY})
    wiki.rename(inner, "Staff")
    wiki.rename("Staff", "Staff/Pay/Bonus")
    wiki.rename(old, new)
    wiki.write({f"{new}/{SECRET_NAME}": SECRET})
    wiki.assert_secrets_kept()
