"""Who changed what, and taking it back."""

import time
from datetime import UTC, datetime

from harness.agents import Clone
from harness.gateway import EDITOR, OWNER

TEXT = "one\n\ntwo\n\nthree\n"


def actors(wiki):
    found = wiki.gateway.manager(OWNER).get(f"/api/wikis/{wiki.slug}/activity").json()["actors"]
    return {(one["who"], one["via"]): one for one in found}


def undo(wiki, via, as_=OWNER, **more):
    body = {"who": EDITOR, "via": via, "since": "2020-01-01"} | more
    return wiki.gateway.manager(as_).post(f"/api/wikis/{wiki.slug}/undo", json=body)


def files(wiki):
    return {name: (wiki.repo / name).read_text() for name in wiki.git("ls-files").split("\n")}


def test_an_undo_keeps_others_edits_and_names_what_it_leaves(gateway, wiki):
    wiki.commit({f"{name}.md": TEXT for name in "abcde"} | {"d/file.txt": "attached"})
    before, token = files(wiki), wiki.token("--user", EDITOR, "--name", "Bot")
    bot = wiki.api(token)
    for path in "AB":
        edit = {"action": "edit", "path": path, "old_string": "one", "new_string": "bot"}
        bot.post("/batch", json={"changes": [edit]}).raise_for_status()
    bot.post("/pages/C/rename", json={"new_path": "Moved"}).raise_for_status()
    bot.delete("/pages/D").raise_for_status()
    bot.put("/pages/Spam", json={"content": "spam"}).raise_for_status()
    clone = Clone(wiki, token).commit({"e.md": "pushed under another name"})
    clone.git("commit", "--amend", "--no-edit", "--date=2001-01-01T00:00:00Z")
    clone.push()
    wiki.sign_in(EDITOR).save("Own", "By hand")
    later = {
        "a.md": "bot\n\ntwo\n\n3\n",
        "b.md": "mine\n\ntwo\n\nthree\n",
        "moved.md": TEXT + "4\n",
    }
    wiki.commit(later)

    ((via, listed),) = [(via, one) for (_, via), one in actors(wiki).items() if via]
    assert "Bot" in via
    assert listed["changes"] == sum(listed["by_day"]) == 6
    assert actors(wiki)[EDITOR, None]["latest"][0]["pages_affected"] == ["Own"]
    head, preview = wiki.git("rev-parse", "HEAD"), undo(wiki, via, dry_run=True).json()
    assert "-spam" in preview["diff"]
    assert wiki.git("rev-parse", "HEAD") == head
    done = undo(wiki, via).json()
    assert list(done["not_undone"]) == list(preview["not_undone"]) == ["b.md"]
    assert wiki.git("rev-parse", "HEAD^") == head
    assert "b.md" in wiki.git("log", "-1")
    kept = {"a.md": "one\n\ntwo\n\n3\n", "b.md": later["b.md"], "c.md": TEXT + "4\n"}
    assert files(wiki) == before | kept | {"own.md": "By hand\n"}
    assert "wiki.undo" in gateway.manager(OWNER).get(f"/api/wikis/{wiki.slug}/audit").text
    wiki.assert_sound()


def test_only_an_owner_undoes_and_only_since_the_time(wiki):
    bot = wiki.api(wiki.token("--user", EDITOR))
    bot.put("/pages/Early", json={"content": "x"})
    time.sleep(1.1)
    since = datetime.now(UTC).isoformat(timespec="seconds")
    bot.put("/pages/Late", json={"content": "x"})
    assert undo(wiki, None, EDITOR).status_code == 403
    assert wiki.api().get("/activity").status_code == 403
    assert wiki.api().post("/undo", json={"who": EDITOR, "since": since}).status_code == 403
    assert undo(wiki, None, since="lately").status_code == 422
    assert undo(wiki, "another client").json()["revision"] is None
    assert undo(wiki, None, since=since).json()["changes"] == 1
    assert set(files(wiki)) == {"home.md", "early.md"}


def test_neither_an_undo_nor_a_restore_publishes_protected_text(gateway, wiki):
    wiki.commit({"hr/a.md": TEXT + "\nsecret\n", "hr/b.md": "b", "drafts/c.md": "c"})
    first, bot = wiki.git("rev-parse", "HEAD"), wiki.api(wiki.token("--user", EDITOR))
    gateway.cli("protect", wiki.slug, "HR", "--readers", EDITOR)
    bot.put("/pages/HR/a", json={"content": TEXT, "revision": first}).raise_for_status()
    bot.post("/pages/Drafts/rename", json={"new_path": "Vault"}).raise_for_status()
    gateway.cli("protect", wiki.slug, "Vault", "--readers", EDITOR)
    wiki.api().post("/pages/HR/a/rename", json={"new_path": "Open"}).raise_for_status()
    gateway.cli("unprotect", wiki.slug, "Open")
    before = files(wiki)
    assert list(undo(wiki, None).json()["not_undone"]) == ["hr/a.md", "vault/c.md"]
    assert bot.post("/pages/Open/restore", json={"revision": first}).status_code == 422
    assert files(wiki) == before
