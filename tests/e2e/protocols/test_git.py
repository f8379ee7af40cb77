"""Real git clones, pushes, and is refused."""

import gzip
import itertools
import os
import random
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.agents import Clone, git_url, tool
from harness.gateway import EDITOR, PEOPLE, STRANGER
from harness.repositories import run_git


def ls_remote(wiki, token=None):
    return run_git(wiki.gateway.folder, "ls-remote", git_url(wiki, token))


@pytest.mark.parametrize("version", [0, 2])
def test_a_clone_pulls_and_pushes_without_a_worker(wiki, version):
    clone = Clone(wiki, None, "--config", f"protocol.version={version}")
    large = random.Random(version).randbytes(10 << 20)
    clone.commit({"a/b.md": "pushed", "a/b/large.bin": large}).push()
    assert (wiki.repo / "a/b/large.bin").read_bytes() == large
    assert wiki.api().put("/pages/Later", json={"content": "pulled"}).is_success
    clone.git("pull")
    assert (clone.path / "later.md").read_text() == "pulled"
    assert wiki.workers() == []
    assert "pushed" in wiki.sign_in(EDITOR).get("/A/B").text
    wiki.assert_sound()


def test_every_kind_of_change_reaches_the_working_tree(wiki):
    clone, browser = Clone(wiki, None, "--depth=1"), wiki.sign_in(EDITOR)
    clone.commit({"x/file": "file", "x/folder/a.md": "a", "x/run": "#!/bin/sh"}).push()
    clone.git("rm", "-r", "x/file", "x/folder")
    (clone.path / "x/run").chmod(0o755)
    (clone.path / "x/alias.md").symlink_to("../home.md")
    clone.commit({"x/file/a.md": "now a folder", "x/folder": "now a file"}).commit({})
    browser.save("Meanwhile", "in the browser")
    assert "fetch first" in clone.refused()
    clone.git("pull", "--no-rebase", "--no-edit")
    clone.push()
    assert wiki.git("rev-parse", "HEAD") == clone.git("rev-parse", "HEAD")
    assert os.access(wiki.repo / "x/run", os.X_OK)
    for path in ("/X/Alias", "/X/File/A", "/-/changelog", "/-/index", "/X/File/A/history"):
        assert browser.open(path).status_code == 200, path
    assert browser.save("After", "still saves").status_code == 302
    wiki.assert_sound()


def test_protocol_2_and_gzip_are_spoken(wiki):
    client, version = wiki.bearer(), {"Git-Protocol": "version=2"}
    greeting = client.get("/.git/info/refs?service=git-upload-pack", headers=version)
    assert greeting.text.startswith("000eversion 2")
    request = gzip.compress(b"0014command=ls-refs\n0000")
    headers = version | {"Content-Encoding": "gzip"}
    refs = client.post("/.git/git-upload-pack", content=request, headers=headers)
    assert wiki.git("rev-parse", "HEAD") in refs.text
    for service in ("upload", "receive"):
        garbage = client.post(f"/.git/git-{service}-pack", content=b"zzzz", headers=headers)
        assert garbage.status_code == 400
    dumb = client.get("/.git/info/refs")
    assert (dumb.status_code, "smart protocol" in dumb.text) == (400, True)
    for path in ("config", "HEAD", "objects/info/packs"):
        assert client.get(f"/.git/{path}").status_code == 404


def test_fetch_needs_read_and_push_needs_write_and_upload(gateway, wiki):
    assert "could not read Username" in ls_remote(wiki).stderr
    assert "Authentication failed" in ls_remote(wiki, gateway.new_wiki().token()).stderr
    gateway.cli("grant", wiki.slug, STRANGER, "read,write")
    head, without_upload = wiki.git("rev-parse", "HEAD"), wiki.token("--user", STRANGER)
    for token in (wiki.token("--role", "viewer"), without_upload):
        assert "not allowed" in Clone(wiki, token).commit({"a.md": "a"}).refused()
        assert wiki.bearer(token).post("/.git/git-receive-pack", content=b"0000").status_code == 403
    gateway.cli("grant", wiki.slug, STRANGER, "viewer", "--unapproved")
    assert "do not have access" in ls_remote(wiki, without_upload).stderr
    gateway.cli("revoke", wiki.slug, STRANGER)
    assert "Invalid token" in ls_remote(wiki, without_upload).stderr

    gateway.cli("wiki", "set", wiki.slug, "--visibility", "public")
    assert "refs/heads/" in ls_remote(wiki).stdout
    assert "could not read Username" in Clone(wiki).commit({"a.md": "a"}).refused(git_url(wiki))
    assert wiki.git("rev-parse", "HEAD") == head


def test_a_harmful_push_is_refused_with_a_reason_and_leaves_nothing(wiki):
    clone = Clone(wiki)
    clone.commit({"a.md": "a"}).push()
    head, objects = wiki.git("rev-parse", "HEAD"), wiki.git("count-objects", "-v")

    def refusal(*args):
        printed = clone.refused(*args)
        clone.git("reset", "--hard", head)
        return printed

    clone.git("commit", "--amend", "--message", "Rewritten")
    assert "force push" in refusal("--force")
    clone.git("reset", "--hard", "HEAD^")
    assert "force push" in refusal("--force")
    assert "cannot be deleted" in refusal("origin", ":main")
    assert "HEAD:main" in refusal("origin", "HEAD:refs/heads/other")
    assert "no tags" in refusal("origin", "HEAD:refs/tags/v1")
    for target in ("/etc/hostname", "../wiki.db", ".git/config", "a/../../x"):
        (clone.path / "link.md").symlink_to(target)
        clone.commit({})
        assert "points outside" in refusal()
    (clone.path / "link.md").symlink_to("../wiki.db")
    clone.commit({}).git("rm", "link.md")
    clone.commit({}, "Hide it in the history")
    assert "points outside" in refusal()
    for name, cause in {
        ".gitignore": "git obeys",
        "a\nb.md": "control",
        "caf\udce9.md": "UTF-8",
    }.items():
        clone.commit({name: "x"})
        assert cause in refusal()
    for date in ("1700000000000 +0000", "1700000000 +9999"):
        text = f"tree {clone.git('write-tree')}\nparent {head}\nauthor A <a@a> {date}\n"
        (clone.path / ".git/odd").write_text(f"{text}committer A <a@a> 1 +0000\n\nOdd\n")
        commit = clone.git("hash-object", "-w", "-t", "commit", ".git/odd")
        assert "out of range" in refusal("origin", f"{commit}:main")
    clone.git("update-index", "--add", "--cacheinfo", f"160000,{head},module")
    clone.git("commit", "--message", "Submodule")
    assert "submodule" in refusal()

    assert (wiki.git("rev-parse", "HEAD"), wiki.git("count-objects", "-v")) == (head, objects)
    assert not list((wiki.gateway.data / "run").glob("incoming-*"))
    wiki.assert_sound()


def test_a_tree_that_git_would_not_check_out_is_refused(make_gateway):
    gateway = make_gateway(tables="[limits]\nupload_mib = 1").start()
    wiki = gateway.new_wiki()
    clone = Clone(wiki)

    def tree(*entries):
        body = b"".join(
            f"{mode} {name}\0".encode() + bytes.fromhex(id) for mode, name, id in entries
        )
        (gateway.folder / "tree").write_bytes(body)
        return clone.git("hash-object", "-w", "--literally", "-t", "tree", gateway.folder / "tree")

    def refusal(tree):
        commit = clone.git("commit-tree", tree, "-p", "HEAD", "-m", "Crafted")
        return clone.refused("origin", f"{commit}:main")

    leaf = tree((100644, "config", clone.git("rev-parse", "HEAD:home.md")))
    for name in (".git", ".."):
        assert "did not accept" in refusal(tree((40000, name, leaf)))
    for _ in range(4):
        leaf = tree(*((40000, f"d{n}", leaf) for n in range(10)))
    assert "over 1 MiB" in refusal(leaf)
    long = leaf
    for _ in range(20):
        long = tree((40000, "n" * 4000, long))
    assert "of names" in refusal(long)
    for _ in range(70):
        leaf = tree((40000, "d", leaf))
    assert "deep" in refusal(leaf)
    wiki.assert_sound()


def test_browser_rest_mcp_and_git_write_at_once_and_nothing_is_lost(gateway, wiki):
    gateway.cli("grant", wiki.slug, "everyone", "editor")
    assert wiki.api().put("/pages/Counter", json={"content": "end"}).is_success
    numbers, acknowledged = itertools.count(), []

    def in_browser(who):
        client = wiki.sign_in(who)
        return lambda mark: client.save(mark, mark).status_code == 302

    def by_rest():
        api = wiki.api()
        return lambda mark: api.put(f"/pages/{mark}", json={"content": mark}).status_code == 201

    def by_mcp():
        client = wiki.bearer()

        def append(mark):
            revision = tool(client, "read_note", path="Counter")["revision"]
            change = {"old_string": "end", "new_string": f"{mark} end", "revision": revision}
            result = tool(client, "edit_note", path="Counter", **change)
            assert isinstance(result, dict) or "has changed" in result
            return isinstance(result, dict)

        return append

    def by_git():
        clone = Clone(wiki)

        def push(mark):
            clone.git("fetch")
            clone.git("reset", "--hard", "origin/main")
            done = run_git(clone.commit({f"{mark}.md": mark}).path, "push")
            assert done.returncode == 0 or "rejected" in done.stderr, done.stderr
            return done.returncode == 0

        return push

    def work(write):
        for _ in range(12):
            while not write(mark := f"mark{next(numbers)}x"):
                pass
            acknowledged.append(mark)

    writers = [in_browser(who) for who in PEOPLE[:2]] + [f() for f in (by_rest, by_mcp, by_git) * 2]
    with ThreadPoolExecutor(len(writers)) as pool:
        list(pool.map(work, writers))
    stored = wiki.git("grep", "--only-matching", "-h", "mark[0-9]*x", "HEAD").split()
    assert sorted(stored) == sorted(acknowledged)
    assert len(acknowledged) == 96
    assert wiki.api().get("/pages?prefix=mark").json()["total"] == 96 - 24
    wiki.assert_sound()
