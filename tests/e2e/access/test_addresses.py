"""In a public wiki, someone with no grant gets the authors' names, and no email address."""

import pytest

from harness.gateway import EDITOR, OWNER, STRANGER, VIEWER
from harness.repositories import git, run_git

SECRETS = ("@example.com", "@elsewhere.example")


@pytest.fixture(scope="module", params=["open", "with a rule"])
def wiki(gateway, request):
    wiki = gateway.new_wiki("--visibility=public")
    editor = wiki.sign_in(EDITOR)
    editor.save("Plan", "one")
    editor.upload("Plan", "notes.txt", b"text")
    (wiki.repo / "plan.md").write_text("two")
    message = "Thanks to @zed@elsewhere.example for logo@2x.png\n\n"
    message += "Reviewed-by: Rita <rita@elsewhere.example>"
    wiki.git(
        "commit", "-a", "--author", "pat@elsewhere.example <pat@elsewhere.example>", "-m", message
    )
    if request.param == "with a rule":
        editor.save("Vault", "secret")
        gateway.cli("protect", wiki.slug, "Vault", "--readers", f"{EDITOR},{VIEWER}")
    return wiki


def everything_shown(visitor):
    revisions = [one["revision"] for one in visitor.get("/api/v1/changelog").json()["entries"]]
    paths = ["/Plan", "/Plan/history", "/Plan/blame", "/Plan/source", "/Plan/attachments"]
    paths += ["/Plan/attachment/notes.txt", "/-/changelog", "/sitemap.xml"]
    paths += ["/-/changelog/feed.rss", "/-/changelog/feed.atom"]
    paths += [f"/-/commit/{revision[:6]}" for revision in revisions]
    paths += [f"/Plan/diff/{revisions[-2][:6]}/{revisions[0][:6]}"]
    paths += ["/api/v1/changelog", "/api/v1/pages/Plan", "/api/v1/pages/Plan/history"]
    return {path: visitor.get(path).raise_for_status().text for path in paths}


def test_no_page_feed_or_api_has_an_address_for_someone_with_no_grant(gateway, wiki):
    gateway.cli("grant", wiki.slug, "person0@example.org", "editor", "--unapproved")
    readers = [wiki.anonymous(), wiki.sign_in(STRANGER), wiki.sign_in("person0@example.org")]
    # A viewer has the same rights, and goes first, so that the cache holds their pages.
    seen = everything_shown(wiki.sign_in(VIEWER))
    for path in ("/Plan/history", "/-/changelog", "/-/changelog/feed.atom"):
        assert EDITOR in seen[path], path
    for reader in readers:
        seen = everything_shown(reader)
        for path, text in seen.items():
            assert not any(secret in text.replace(STRANGER, "") for secret in SECRETS), path
        assert "editor" in seen["/Plan/history"]
        assert "Thanks to zed for logo@2x.png" in seen["/-/changelog"]


def test_a_public_clone_has_names_and_no_address_and_goes_on_pulling(wiki, tmp_path):
    cloned = run_git(tmp_path, "clone", f"{wiki.url}/.git", "clone")
    assert f"To push, clone {wiki.url}/signed-in.git" in cloned.stderr
    wiki.sign_in(OWNER).save("Later", "three")
    git(tmp_path / "clone", "pull", "--ff-only")
    git(tmp_path / "clone", "fsck", "--strict")
    objects = git(tmp_path / "clone", "log", "--format=raw")
    assert "@" not in objects.replace("logo@2x.png", "")
    assert {"editor", "owner", "pat"} <= set(git(tmp_path / "clone", "log", "--format=%an").split())
    assert (tmp_path / "clone/later.md").read_text().strip() == "three"


def test_an_editor_clones_the_real_commits_and_pushes(wiki, tmp_path):
    token = wiki.token("--user", EDITOR)
    git(tmp_path, "clone", f"{wiki.url}/signed-in.git".replace("://", f"://me:{token}@"), "clone")
    clone = tmp_path / "clone"
    assert EDITOR in git(clone, "log", "--format=%ae")
    git(clone, "commit", "--allow-empty", "--message", "Pushed")
    git(clone, "push")
    assert wiki.git("rev-parse", "HEAD") == git(clone, "rev-parse", "HEAD")


def test_the_members_of_an_internal_wiki_get_addresses(gateway):
    wiki = gateway.new_wiki("--visibility=internal")
    wiki.sign_in(EDITOR).save("Plan", "one")
    assert EDITOR in wiki.sign_in(STRANGER).get("/Plan/history").text
