"""One way to accept a change: what is forbidden is refused by every way in, and leaves nothing."""

import base64
import signal
from collections import namedtuple
from concurrent.futures import ThreadPoolExecutor

import pytest

from harness.agents import Clone, git_url, rpc
from harness.gateway import EDITOR, OWNER, STRANGER, VIEWER, Gateway
from harness.machine import is_gone, wait_for
from harness.plugins import plugin
from harness.repositories import git
from harness.visitor import html

MIB = 1 << 20
TABLES = """
[limits]
upload_mib = 20
[plans.pages]
pages = 2
[plans.file]
attachment_mib = 1
[plans.files]
attachments_mib = 1
[plans.disk]
disk_mib = 1
[plans.any]
"""
PLUGIN = "/-/plugin/misbehaving"

Case = namedtuple("Case", "flags plan path size words")
ALL = "read,write,upload"
FORBIDDEN = {
    "a viewer's page": Case("read", "any", "policy/new.md", 9, "not allowed|may not"),
    "a viewer's file": Case("read", "any", "policy/a.txt", 9, "not allowed|may not"),
    "an uploader's page": Case("read,upload", "any", "policy/pay.md", 9, "not allowed|is a page"),
    "hiding a page": Case("read,upload", "any", "policy/Pay", 9, "not allowed"),
    "a writer's file": Case("read,write", "any", "policy/a.txt", 9, "not allowed"),
    "a drive": Case(ALL, "any", "q: x.md", 9, "for a drive|git reserves"),
    "a drive's file": Case(ALL, "any", "q: x/a.txt", 9, "for a drive|git reserves|no page"),
    "no name": Case(ALL, "any", "policy/.md", 9, "must have a name|is a page|no letter"),
    "a name that git obeys": Case(ALL, "any", "policy/.gitignore", 9, "git obeys"),
    "too deep": Case(ALL, "any", "a/" * 32 + "b.md", 9, "32 folders"),
    "a large page": Case(ALL, "any", "policy/new.md", 16 * MIB + 1, "16 MiB|is a page"),
    "a large file": Case(ALL, "any", "policy/a.txt", 20 * MIB + 1, "20 MiB"),
    "a page too many": Case(ALL, "pages", "policy/new.md", 9, "allows 2 pages|is a page"),
    "the plan's file": Case(ALL, "file", "policy/a.txt", MIB + 1, "1 MiB for one attachment"),
    "the plan's files": Case(ALL, "files", "policy/a.txt", MIB + 1, "1 MiB of attachments"),
    "the plan's disk": Case(ALL, "disk", "policy/a.txt", MIB + 1, "1 MiB of disk"),
}
#: The status of each refusal in the browser, where that is not 403. REST answers these with 422.
INVALID = {
    "a drive": 400,
    "a drive's file": 400,
    "no name": 400,
    "a name that git obeys": 400,
    "too deep": 400,
    "a large page": 413,
    "a large file": 413,
}
#: The cases that REST's route for attachments refuses for a cause of its own: the name is a page's,
#: or the page to attach to does not exist.
NOT_ATTACHMENTS = {
    "an uploader's page": 422,
    "a page too many": 422,
    "a drive's file": 404,
    "too deep": 404,
}


@pytest.fixture(scope="module")
def gateway(tmp_path_factory):
    folder = tmp_path_factory.mktemp("gateway")
    gateway = Gateway(folder, 'default_plan = "any"', tables=TABLES, modules=plugin("misbehaving"))
    yield gateway.start()
    gateway.stop()


def state(wiki):
    wiki.assert_sound()
    files = sorted(path for path in wiki.repo.rglob("*") if ".git" not in path.parts)
    objects = wiki.git("cat-file", "--batch-all-objects", "--batch-check")
    return wiki.git("rev-parse", "HEAD"), objects, files


def ways_in(wiki, kind, data):
    """Each tries to store the file, and returns the words of the refusal."""
    path = FORBIDDEN[kind].path
    page_status = 422 if kind in INVALID else 403
    file_status = NOT_ATTACHMENTS.get(kind, page_status)
    token = wiki.token("--user", STRANGER)
    browser, agent = wiki.sign_in(STRANGER), wiki.bearer(token)
    folder, _, name = path.rpartition("/")
    page, is_page = path.removesuffix(".md"), path.endswith(".md") and name != ".md"
    file = {"filename": name, "content": base64.b64encode(data).decode()}

    def refusal(response, status=None):
        assert response.status_code == (status or INVALID.get(kind, 403)), response.text
        return response.text

    def mcp(name, **arguments):
        reply = rpc(agent, "tools/call", {"name": name, "arguments": arguments})
        assert (reply.status_code, reply.json()["result"]["isError"]) == (200, True)
        return reply.text

    def push():
        return Clone(wiki, token).commit({path: data}).refused()

    def worker(verb):
        return refusal(browser.send_form(f"{PLUGIN}/{verb}", files={path: ("f", data)}))

    yield "push", push
    yield "a plugin's commit", lambda: worker("commit")
    yield "a plugin's file", lambda: worker("write")
    if folder:
        yield "upload", lambda: refusal(browser.upload(folder, name, data))
        attachments = f"/api/v1/pages/{folder}/attachments"
        yield "REST file", lambda: refusal(agent.post(attachments, json=file), file_status)
        yield "MCP file", lambda: mcp("upload_attachment", path=folder, **file)
    if is_page:
        text = {"content": data.decode()}
        yield "save", lambda: refusal(browser.save(page, data.decode()))
        yield (
            "REST page",
            lambda: refusal(agent.put(f"/api/v1/pages/{page}", json=text), page_status),
        )
        yield "MCP page", lambda: mcp("write_note", path=page, **text)


@pytest.mark.parametrize("kind", FORBIDDEN)
def test_a_forbidden_change_is_refused_by_every_way_in(gateway, wiki, kind):
    case = FORBIDDEN[kind]
    wiki.commit({"policy.md": "# Policy", "policy/pay.md": "# Pay"})
    gateway.cli("grant", wiki.slug, STRANGER, case.flags)
    gateway.cli("user", "add", OWNER, "--plan", case.plan)
    before, data = state(wiki), b"x" * case.size
    for way, attempt in ways_in(wiki, kind, data):
        said = attempt()
        has_no_page = "file" in way and "no page" in said
        assert has_no_page or any(words in said for words in case.words.split("|")), (way, said)
        assert state(wiki) == before, way

    # Someone once stored it, and deleted it again.
    if not case.path.startswith("q:"):
        wiki.commit({case.path: data})
        wiki.git("revert", "--no-edit", "HEAD")
        before = state(wiki)
        reverted = wiki.sign_in(STRANGER).send_form(f"/-/revert/{before[0]}")
        assert (reverted.status_code, state(wiki)) == (INVALID.get(kind, 403), before)
    gateway.cli("user", "add", OWNER, "--plan", "any")
    assert wiki.sign_in(EDITOR).save("After", "text").status_code == 302


def test_each_flag_is_enough_for_its_own_changes(gateway, wiki):
    wiki.commit({"policy.md": "# Policy", "policy/old.txt": "old"})
    gateway.cli("grant", wiki.slug, STRANGER, "read,upload")
    person = wiki.sign_in(STRANGER)
    assert person.upload("Policy", "a.txt", b"1").status_code == 302
    assert person.upload("Policy", "a.txt", b"2").status_code == 302
    assert person.send_form(f"{PLUGIN}/write", git="rm policy/old.txt").status_code == 403
    gateway.cli("grant", wiki.slug, STRANGER, "read,write")
    assert person.send_form("/Policy/rename", new_pagename="Rules").status_code == 302
    assert person.send_form("/Rules/attachment/old.txt", delete="1").status_code == 302
    assert person.send_form(f"{PLUGIN}/write", files={"b.md": ("f", b"b")}).text == "done"
    assert wiki.git("ls-files").split() == ["b.md", "home.md", "rules.md", "rules/a.txt"]
    assert wiki.git("log", "-1", "--format=%ae") == STRANGER
    wiki.assert_sound()


@pytest.mark.parametrize(
    ("fields", "status"),
    [
        ({"git": "reset --hard HEAD^"}, 400),
        ({"git": "commit --amend --allow-empty --message Rewritten"}, 400),
        ({"git": "update-ref -d HEAD"}, 400),
        ({"git": "commit --allow-empty --message Late --date '@999999999999 +0000'"}, 400),
        ({"link": "../wiki.db"}, 400),
        # These two are faults of the plugin's, with no change to judge.
        ({"git": ["checkout -b other", "commit --allow-empty --message Elsewhere"]}, 500),
        ({"git": "rm home.md", "fail": "1"}, 500),
    ],
    ids=str,
)
def test_nothing_else_that_a_worker_does_to_the_history_stays(wiki, fields, status):
    owner = wiki.sign_in(OWNER)
    owner.save("Page", "text")
    before = state(wiki)[0]
    assert owner.send_form(f"{PLUGIN}/run", **fields).status_code == status
    assert (state(wiki)[0], wiki.git("branch", "--show-current")) == (before, "main")
    assert wiki.git("ls-files").split() == ["home.md", "page.md"]
    assert owner.save("Page", "more").status_code == 302


def test_no_refused_file_can_stop_its_own_rollback(wiki):
    wiki.commit({"home/a.txt": "kept"})
    editor, before = wiki.sign_in(EDITOR), state(wiki)
    files = [("file", (".gitattributes", b"* working-tree-encoding")), ("file", ("a.txt", b"lost"))]
    assert editor.send_form("/Home/attachments", files=files).status_code == 400
    too_deep = editor.save("a/" * 900 + "b", "text")
    assert (state(wiki), editor.get("/Home/a.txt").text) == (before, "kept")
    if too_deep.status_code == 500:
        pytest.xfail("libgit2 fails past 100 folders, before the limit of 32 is applied")
    assert (too_deep.status_code, "32 folders" in too_deep.text) == (400, True)


def test_a_request_that_only_reads_cannot_be_made_to_write(wiki):
    owner, before = wiki.sign_in(OWNER), state(wiki)
    for refused in [
        owner.get(f"{PLUGIN}/store"),
        owner.get(f"{PLUGIN}/run?git=rm+home.md"),
        owner.get(f"{PLUGIN}/run?link=home.md"),
        wiki.sign_in(VIEWER).send_form(f"{PLUGIN}/store"),
    ]:
        assert (refused.status_code, "may not change" in refused.text) == (403, True)
    assert state(wiki) == before
    assert owner.get(f"{PLUGIN}/run?git=log").text == "done"
    assert owner.send_form(f"{PLUGIN}/store").text == "done"
    assert wiki.git("show", "HEAD:stored.md") == "text"


def overreach(gateway, wiki, pool):
    """An uploader's worker has committed a page and a file, and has yet to be judged."""
    gateway.cli("grant", wiki.slug, STRANGER, "read,upload")
    files = dict.fromkeys(("home.md", "home/a.txt"), ("f", b"forbidden"))
    uploader, mark = wiki.sign_in(STRANGER), wiki.folder / "tmp/mark"
    answer = pool.submit(uploader.send_form, f"{PLUGIN}/commit", files=files, wait=str(mark))
    wait_for(mark.exists, "the worker to commit")
    assert git(wiki.folder / "repo", "show", "HEAD:home.md") == "forbidden"
    return answer, mark


def test_no_reader_sees_a_change_that_is_then_refused(gateway, wiki):
    head, token = wiki.git("rev-parse", "HEAD"), wiki.token()
    early, reader = wiki.bearer(token), wiki.bearer(token)
    early_mark = wiki.folder / "tmp/early"
    with ThreadPoolExecutor(8) as pool:
        # This one is under way before the write begins, and ends while the write waits.
        slow = pool.submit(early.get, f"{PLUGIN}/show?wait={early_mark}")
        wait_for(early_mark.exists, "the read to begin")
        answer, mark = overreach(gateway, wiki, pool)
        early_mark.unlink()
        assert "Welcome" in reader.get("/api/v1/pages/Home").text
        assert "Misbehave" not in reader.get("/api/v1/changelog").text
        assert reader.get("/api/v1/search?q=forbidden").json()["total"] == 0
        reads = [pool.submit(reader.get, path) for path in ("/Home", "/Home/a.txt", "/-/log")]
        listings = [
            pool.submit(git, wiki.folder, "-c", version, "ls-remote", git_url(wiki, token))
            for version in ("protocol.version=0", "protocol.version=2")
        ]
        wait_for((wiki.folder / "tmp/shown").exists, "the read to end")
        mark.unlink()
        assert answer.result().status_code == 403
        for read in [slow, *reads]:
            assert "forbidden" not in read.result().text
            assert "Misbehave" not in read.result().text
        assert "Welcome" in slow.result().text
        assert [set(one.result().split()[::2]) for one in listings] == [{head}, {head}]


@pytest.mark.parametrize(
    "first",
    [
        "browser",
        "attachment",
        "git",
        "rest",
        "export",
        pytest.param("backup", marks=pytest.mark.one_machine),
    ],
)
def test_a_crash_does_not_let_in_what_would_have_been_refused(make_gateway, first):
    gateway = make_gateway(modules=plugin("misbehaving")).start()
    wiki = gateway.new_wiki()
    before, token = state(wiki), wiki.token()
    with ThreadPoolExecutor() as pool:
        overreach(gateway, wiki, pool)
        children = gateway.descendants()
        gateway.stop(signal.SIGKILL)
        wait_for(lambda: all(map(is_gone, children)), "its children")
    if first == "export":
        gateway.cli("wiki", "export", wiki.slug, gateway.folder / "out")
        assert git(gateway.folder / "out/repository", "rev-parse", "HEAD") == before[0]
    if first == "backup":
        gateway.cli("backup", gateway.folder / "backup.tar.gz")
        gateway.data.rename(gateway.folder / "old")
        gateway.cli("restore", gateway.folder / "backup.tar.gz", "--keep-credentials")
    gateway.start()
    reader = wiki.bearer(token)
    if first == "git":
        assert before[0] in git(wiki.folder, "ls-remote", git_url(wiki, token))
    path = {"attachment": "/Home/a.txt", "rest": "/api/v1/pages/Home"}.get(first, "/Home")
    assert "forbidden" not in reader.get(path).text
    assert "Welcome" in reader.get("/Home").text
    assert state(wiki) == before
    rescued = [file.read_text() for file in wiki.folder.glob("rescued/**/*.*")]
    assert rescued == ([] if wiki.stored else ["forbidden"] * 2)


def test_a_refused_save_keeps_its_draft_and_what_the_operator_had_not_committed(gateway, wiki):
    editor = wiki.sign_in(EDITOR)
    editor.get("/")
    (wiki.repo / "home.md").write_text("by hand")
    (wiki.repo / "new.md").write_text("new by hand")
    editor.send_form("/" + "a/" * 32 + "b/draft", content="An hour")
    refused = editor.save("a/" * 32 + "b", "An hour's work")
    assert [text for _, text in wiki.drafts()] == ["An hour"]
    assert (refused.status_code, html(refused).textarea.text.strip()) == (400, "An hour's work")
    if not wiki.stored:
        texts = [wiki.git("show", f"HEAD:{name}.md") for name in ("home", "new")]
        assert texts == ["by hand", "new by hand"]


@pytest.mark.parametrize("name", [None, "Zoë's bot"])
def test_a_commit_by_a_token_names_the_token(wiki, name):
    wiki.prefer(commit_message="DISABLED", default_commit_message="Saved %P")
    token = wiki.token(*["--name", name] * bool(name))
    agent, short = wiki.bearer(token), f"token {token.split('_')[1]}"
    for write, subject in [
        (lambda: agent.put("/api/v1/pages/Page", json={"content": "a"}), "Create Page"),
        (lambda: agent.save("Page", "b"), "Saved Page"),
        (lambda: agent.upload("Page", "a.txt", b"a"), "Added attachment(s): a.txt."),
        (lambda: agent.send_form("/Page/rename", new_pagename="Moved"), "Renamed Page to Moved."),
    ]:
        assert write().status_code == (201 if subject == "Create Page" else 302)
        via = f"{name} ({short})" if name else short
        assert wiki.git("log", "-1", "--format=%B") == f"{subject}\n\nVia: {via}"
    assert wiki.sign_in(EDITOR).save("Page", "text").status_code == 302
    assert wiki.git("log", "-1", "--format=%B") == "Saved Page"
    wiki.assert_sound()
