"""A save is on disk before it is acknowledged, and a wiki that was damaged or broken comes back."""

import re
import subprocess

import pytest

from harness.agents import Clone
from harness.gateway import EDITOR, OWNER
from harness.machine import wait_for
from harness.repositories import git, run_git

pytestmark = pytest.mark.one_machine


def loose(wiki):
    return set(wiki.repo.glob(".git/objects/??/*"))


def test_a_browser_save_is_on_disk_before_it_is_acknowledged(gateway, wiki, tmp_path):
    editor, trace = wiki.sign_in(EDITOR), tmp_path / "trace"
    editor.get("/")
    before = loose(wiki)
    calls = "trace=fsync,unlink,unlinkat,write,writev,sendto"
    command = ["strace", "-f", "-y", "-e", calls, "-o", trace, "-p", str(gateway.process.pid)]
    with subprocess.Popen(command, stderr=subprocess.PIPE) as tracer:
        assert b"attached" in tracer.stderr.readline()
        assert editor.save("Folder/Page", "text").status_code == 302
        wait_for(lambda: "HTTP/1.1 302" in trace.read_text(), "the trace")
        tracer.terminate()
    begun, _, rest = trace.read_text().partition("POST /Folder/Page/save")
    judged, _, rest = rest.partition(f'{wiki.folder}/transaction"')
    ended = rest.partition("HTTP/1.1 302")[0]

    def flushed(part):
        return set(re.findall(r"fsync\(\d+<(.*?)>", part))

    objects = loose(wiki) - before
    files = ["folder/page.md", "folder", "", ".git/index", ".git/refs/heads/main", ".git/objects"]
    files = {*objects, *(one.parent for one in objects), *(wiki.repo / name for name in files)}
    assert len(objects) == 4
    assert flushed(begun) >= {str(wiki.folder), f"{wiki.folder}/transaction"}
    assert flushed(judged) >= set(map(str, files))
    assert flushed(ended) == {str(wiki.folder)}


def spoil(files, how):
    for file in files:
        data = file.read_bytes()
        file.unlink()
        if how != "lost":
            left = {"emptied": b"", "cut": data[: len(data) // 2], "zeroed": bytes(len(data))}
            file.write_bytes(left[how])


@pytest.mark.parametrize(
    ("how", "which", "first"),
    [
        ("emptied", "all", "browser"),
        ("emptied", "all", "rest"),
        ("emptied", "all and the logs", "rest write"),
        ("emptied", "all and the branch", "browser"),
        ("emptied", "the earlier blob", "rest"),
        ("cut", "all", "browser"),
        ("zeroed", "all", "browser"),
        ("lost", "all", "rest"),
        ("lost", "the last blob", "browser"),
    ],
)
def test_a_wiki_whose_last_commits_are_damaged_comes_back(gateway, wiki, how, which, first):
    editor, api = wiki.sign_in(EDITOR), wiki.api()
    editor.save("Whole", "whole")
    wiki.bearer().save("Whole", "whole again")
    whole, before = wiki.git("rev-parse", "HEAD"), loose(wiki)
    editor.save("Home", "earliest")
    editor.save("Home", "earlier")
    editor.save("New", "last")
    gateway.stop()
    files = loose(wiki) - before
    if which.endswith("blob"):
        name = wiki.git("rev-parse", "HEAD:new.md" if "last" in which else "HEAD^^:home.md")
        files = [wiki.repo / ".git/objects" / name[:2] / name[2:]]
        whole = wiki.git("rev-parse", "HEAD^") if "last" in which else whole
    spoil(files, how)
    also = {"logs": ["logs/HEAD", "logs/refs/heads/main", "index"], "branch": ["refs/heads/main"]}
    spoil([wiki.repo / ".git" / name for name in also.get(which.split()[-1], [])], how)
    assert run_git(wiki.repo, "fsck").returncode != 0

    gateway.start()
    if first == "rest":
        assert api.get("/pages/New").json()["content"] == "last\n"
    elif first == "rest write":
        assert api.put("/pages/Rest", json={"content": "text"}).is_success
    assert editor.save("After", "text").status_code == 302
    assert [api.get(f"/pages/{page}").json()["content"] for page in ("Home", "New", "Whole")] == [
        "earlier\n",
        "last\n",
        "whole again\n",
    ]
    recovered = wiki.git("log", "--format=%P", "--grep", "Recover from damaged commits")
    assert wiki.git("rev-parse", f"{recovered}^{{tree}}") == wiki.git(
        "rev-parse", f"{whole}^{{tree}}"
    )
    assert "were damaged on disk" in editor.get("/-/changelog").text
    gateway.flush_log()
    assert any(str(wiki.repo) in line for line in gateway.log().split("\n") if "damaged:" in line)
    wiki.assert_sound()
    Clone(wiki).git("fsck")


def test_a_blob_that_the_working_tree_has_or_a_lost_branch_costs_no_history(gateway, wiki):
    owner = wiki.sign_in(OWNER)
    owner.save("Old", "old"), owner.save("New", "new")
    head, blob = wiki.git("rev-parse", "HEAD", "HEAD:old.md").split()
    gateway.stop()
    spoil([wiki.repo / ".git/objects" / blob[:2] / blob[2:]], "zeroed")
    gateway.start()
    assert owner.send_form("/-/housekeeping", task="gitgc", gc="1").is_success
    assert wiki.git("rev-parse", "HEAD") == head
    wiki.git("pack-refs", "--all")
    gateway.stop()
    spoil([wiki.repo / ".git/packed-refs"], "emptied")
    gateway.start()
    assert owner.get("/").is_success
    assert wiki.git("rev-parse", "HEAD^") == head
    wiki.assert_sound()


def test_damage_beyond_repair_does_not_keep_a_crashed_write_open(wiki):
    first = wiki.git("rev-parse", "HEAD:home.md")
    wiki.commit({"home.md": "second"})
    wiki.commit({"home.md": "intact"})
    spoil([wiki.repo / ".git/objects" / first[:2] / first[2:]], "emptied")
    (wiki.folder / "transaction").write_text(f"{wiki.git('rev-parse', 'HEAD')} refs/heads/main\n")
    assert "intact" in wiki.bearer().get("/Home").text


def test_damage_that_no_commit_needs_costs_no_history(wiki):
    wiki.commit({"a.md": "a"})
    head, blob = wiki.git("rev-parse", "HEAD"), "8e27be7d6154a1f68ea9160ef0e18691d20560dc"
    (wiki.repo / ".git/objects" / blob[:2]).mkdir(exist_ok=True)
    (wiki.repo / ".git/objects" / blob[:2] / blob[2:]).touch()
    # git takes an empty file for the object, and would not write it again.
    assert wiki.sign_in(EDITOR).save("Page", "text").status_code == 302
    assert wiki.git("rev-parse", "HEAD^", "HEAD:page.md").split() == [head, blob]
    wiki.assert_sound()


BROKEN = {"q: x.md": "question", "q: x/a.txt": "file", "q - x.md": "in the way", ".md": "nameless"}
MENDED = {"q - x 2.md": "question", "q - x 2/a.txt": "file", "unnamed.md": "nameless"}


@pytest.mark.parametrize("when", ["asleep", "awake", "imported"])
def test_a_wiki_that_a_name_has_broken_is_mended_with_the_text_kept(gateway, wiki, when):
    if when == "awake":
        wiki.bearer().get("/")
    wiki.commit(BROKEN)
    if when == "imported":
        said = gateway.cli("wiki", "import", "mended", wiki.repo, "--owner", OWNER)
        assert '"q: x" to "q - x 2"' in said
        wiki = type(wiki)(gateway, "mended")
    owner = wiki.sign_in(OWNER)
    assert owner.save("Page", "text").status_code == 302
    assert {name: git(wiki.repo, "show", f"HEAD:{name}") for name in MENDED} == MENDED
    assert "question" in owner.get("/Q - x 2").text
    assert "which Otterwiki fails on" in owner.get("/-/changelog").text
    wiki.assert_sound()


def test_a_rename_to_a_path_that_git_cannot_reach_is_rolled_back(wiki):
    files = {"p.md": "text", f"p/{'f' * 240}.txt": "file"}
    wiki.commit(files)
    head, editor = wiki.git("rev-parse", "HEAD"), wiki.sign_in(EDITOR)
    room = 4050 - len(str(wiki.repo))
    name = (("d" * 199 + "/") * 21)[:room].strip("/")
    refused = editor.send_form("/P/rename", new_pagename=name)
    assert (refused.status_code, "That cannot be stored" in refused.text) == (400, True)
    assert wiki.git("rev-parse", "HEAD") == head
    assert {name: (wiki.repo / name).read_text() for name in files} == files
    assert editor.save("P", "more").status_code == 302
    wiki.assert_sound()


def test_a_refused_revert_that_put_folders_in_a_files_place_is_rolled_back(wiki):
    wiki.commit({"a/b/.gitignore": "x"})
    wiki.git("rm", "-r", "a")
    wiki.commit({"a": "file"})
    head, editor = wiki.git("rev-parse", "HEAD"), wiki.sign_in(EDITOR)
    assert editor.send_form(f"/-/revert/{head}").status_code == 400
    assert (wiki.repo / "a").read_text() == "file"
    assert editor.save("P", "more").status_code == 302
    wiki.assert_sound()


def test_a_name_that_cannot_be_saved_is_refused_before_anything_is_typed(wiki):
    editor = wiki.sign_in(EDITOR)
    for refused, status in [
        (editor.send_form("/-/create", follow=True, pagename="Q: x"), 400),
        (editor.send_form("/Home/rename", new_pagename="Q: x"), 400),
        (wiki.api().post("/pages/Home/rename", json={"new_path": "Q: x"}), 422),
    ]:
        assert (refused.status_code, "for a drive" in refused.text) == (status, True)
    assert editor.save("FAQ/Q: x", "text").status_code == 302


@pytest.mark.parametrize("others", [[], ["team/other.md"]])
def test_folders_that_a_rename_left_empty_are_not_in_a_pushed_files_way(wiki, others):
    wiki.commit(dict.fromkeys(["team/old/plan.md", *others], "Some text."))
    wiki.sign_in(EDITOR).send_form("/Team/Old/Plan/rename", new_pagename="Plan")
    clone = Clone(wiki)
    clone.git("rm", "-r", "--ignore-unmatch", "team")
    clone.commit({"team": "A file."}).push()
    assert (wiki.repo / "team").read_text() == "A file."
    wiki.assert_sound()
