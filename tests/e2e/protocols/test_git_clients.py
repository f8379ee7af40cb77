"""git as people really run it, and libgit2."""

import pygit2
import pytest

from harness.agents import Clone, git_url
from harness.gateway import EDITOR
from harness.repositories import git, run_git


def test_libgit2_clones_and_pushes(make_gateway, tmp_path):
    # libgit2 does not resolve NAME.localhost.
    gateway = make_gateway(top='root_wiki = "main"').start()
    wiki = gateway.new_wiki(slug="main")
    keys = pygit2.RemoteCallbacks(pygit2.UserPass("any", wiki.token()))
    keys.push_update_reference = lambda _, refusal: outcomes.append(refusal)
    repo, outcomes = pygit2.clone_repository(f"{gateway.url}/.git", tmp_path, callbacks=keys), []
    for name in ("first.md", "Second.md", ".gitignore"):
        (tmp_path / name).write_text("by libgit2")
        git(tmp_path, "add", "--all")
        git(tmp_path, "commit", "--message", name)
        repo.remotes["origin"].push(["refs/heads/main"], callbacks=keys)
    assert (outcomes[:2], "git obeys" in outcomes[2]) == ([None, None], True)
    assert (wiki.repo / "first.md").read_text() == "by libgit2"
    wiki.assert_sound()


def existing(wiki, folder, branch):
    clone = Clone.__new__(Clone)
    clone.path = folder
    clone.git("init", f"--initial-branch={branch}")
    clone.git("remote", "add", "origin", git_url(wiki, wiki.token()))
    return clone.commit({"home.md": "my own home"}).commit({"notes.md": "my notes"})


@pytest.mark.parametrize("branch", ["main", "master"])
def test_an_untouched_wiki_takes_an_existing_repository(wiki, tmp_path, branch):
    editor, earlier = wiki.sign_in(EDITOR), Clone(wiki)
    assert "my own home" not in editor.get("/Home").text
    assert "HEAD:main" in earlier.commit({"a.md": "a"}).refused("origin", "HEAD:other")
    mine = existing(wiki, tmp_path, branch)
    mine.push("--set-upstream", "origin", branch)
    assert wiki.git("log", "--format=%H") == mine.git("log", "--format=%H")
    assert wiki.git("branch", "--format=%(refname:short)") == branch
    assert "my own home" in editor.get("/Home").text
    assert wiki.api().get("/changelog").json()["total"] == 2
    assert editor.save("Later", "text").status_code == 302
    mine.git("pull")
    mine.commit({"more.md": "more"}).push()
    assert "rejected" in earlier.refused("--force", "origin", f"HEAD:{branch}")
    wiki.assert_sound()


def test_a_wiki_that_has_been_written_to_keeps_its_history(wiki, tmp_path):
    assert wiki.sign_in(EDITOR).save("Page", "text").status_code == 302
    assert "force push" in existing(wiki, tmp_path, "main").refused("--force", "origin", "main")


def test_a_first_commit_that_was_amended_is_kept_too(wiki, tmp_path):
    clone = Clone(wiki)
    (clone.path / "notes.md").write_text("notes")
    clone.git("add", "--all")
    clone.git("commit", "--amend", "--no-edit")
    clone.push("--force")
    assert "force push" in existing(wiki, tmp_path, "main").refused("--force", "origin", "main")


def test_any_address_of_a_wiki_is_its_remote(wiki, tmp_path):
    for number, end in enumerate(["", "/", "/Some/Page", f"/{wiki.slug}.git"]):
        url = git_url(wiki, wiki.token()).removesuffix("/.git") + end
        git(tmp_path, "clone", url, clone := tmp_path / str(number))
        git(clone, "commit", "--allow-empty", "--message", f"At {end}.")
        git(clone, "push")
        assert wiki.git("log", "-1", "--format=%s") == f"At {end}."
    assert "could not read Username" in run_git(tmp_path, "ls-remote", wiki.url).stderr
    viewer = wiki.bearer(wiki.token("--role", "viewer"))
    assert viewer.post("/git-receive-pack", content=b"0000").status_code == 403
    assert wiki.sign_in(EDITOR).save("info/refs", "a page").status_code == 302
    assert "a page" in viewer.get("/info/refs").text


def test_follow_tags_pushes_the_branch_and_says_what_became_of_the_tag(wiki):
    clone = Clone(wiki).commit({"a.md": "a"})
    clone.git("tag", "--message", "One", "v1")
    assert "--no-follow-tags" in clone.refused("--follow-tags", "--atomic")
    assert not (wiki.repo / "a.md").exists()
    assert "the branch was pushed, but a wiki has no tags" in clone.refused("--follow-tags")
    assert (wiki.git("rev-parse", "HEAD"), wiki.git("tag")) == (clone.git("rev-parse", "HEAD"), "")


@pytest.mark.parametrize("kind", ["blob:none", "tree:0"])
def test_a_filtered_clone_works_on_protocol_0(wiki, kind):
    wiki.commit({"a.md": "old"})
    wiki.commit({"a.md": "new"})
    clone = Clone(wiki, None, f"--filter={kind}", "--config", "protocol.version=0")
    assert ((clone.path / "a.md").read_text(), clone.git("show", "HEAD^:a.md")) == ("new", "old")


def test_a_push_warns_of_files_that_will_not_show(wiki):
    pointer = "version https://git-lfs.github.com/spec/v1\noid sha256:0\nsize 1\n"
    clone = Clone(wiki).commit({"Daily/My Note.md": "a", "fine.md": "b", "fine/a.png": pointer})
    said = run_git(clone.path, "push").stderr
    assert 'does not show "Daily/My Note.md": it looks for that page in "daily/my note.md"' in said
    assert all(words in said for words in ("LFS pointer", "Retain page name case"))
    assert "fine.md" not in said
    wiki.prefer(retain_page_name_case="True")
    assert "warning" not in run_git(clone.commit({"Guide.md": "c"}).path, "push").stderr
    assert wiki.sign_in(EDITOR).get("/Daily/My Note").status_code == 200
